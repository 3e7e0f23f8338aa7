"""Loading what the settings name, and storing it with a recorded run."""

import io
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtcorr.analysis.registration import FEWEST_SLICES
from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.fieldmaps.images import map_from_array, map_from_nifti
from rtcorr.fieldmaps.pair_images import find_pairs
from rtcorr.fieldmaps.storage import pack_map, unpack_map
from rtcorr.fields.effects import EFFECTS
from rtcorr.fields.harmonics import MeasuredEffect
from rtcorr.formats import arrays, nifti, recording
from rtcorr.formats.girf import pack_girf, read_girf
from rtcorr.formats.images.reading import is_export
from rtcorr.formats.map_names import find_maps
from rtcorr.formats.probes import pack_probes, read_probes
from rtcorr.formats.raw import Scan
from rtcorr.formats.recording import Recording
from rtcorr.pipeline import compatibility
from rtcorr.pipeline.config import Given, validate
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import Warn
from rtcorr.trajectories.probes import dynamics_of
from rtcorr.workflows.mapping import map_from_raw
from rtcorr.workflows.pairs import map_from_export, map_from_files
from rtcorr.workflows.sequences import for_other_scan, open_sequenced

_OF_EFFECTS = {option: name for effect in EFFECTS for option, name in effect.FILES.items()}
FILES = {
    "fieldmap": recording.FIELDMAP,
    "trajectory": recording.TRAJECTORY,
    "realign_to": recording.REFERENCE,
    "girf": "girf.npz",
} | _OF_EFFECTS
"""The settings that name files, and the names of their copies in a recording."""

# The names that an array may have in a .mat with several, if not its option's.
_VARIABLES = {"trajectory": ("trajectory", "traj", "ktraj", "k"), "slice_profile": ("profile",)}


def load_map(path: Path, settings: Settings, warn: Warn) -> FieldMap:
    """Return the field map in any of the forms that ``--fieldmap`` takes."""
    if not path.exists():
        raise InputError(f"the field map {path} does not exist; check its name")
    if not (path.is_dir() and find_maps(path)) and is_export(path):
        return map_from_export(path, settings, warn)
    if path.is_dir() and not (path / recording.DESCRIPTION).exists():
        files = _files_of_map(path, warn)
        if len(files) == 2:
            return map_from_files(files[0], files[1], settings, warn)
        path = files[0]
    name = path.name.lower()
    if name.endswith(nifti.SUFFIXES):
        return map_from_nifti(path, settings.fieldmap_smoothing, warn)
    if name.endswith(arrays.SUFFIXES):
        return map_from_array(path, settings.fieldmap_smoothing)
    if name.endswith(".npz"):
        return unpack_map(path)
    # A side file holds the run's trajectory. It serves the mapping scan only if that has none.
    scan = open_sequenced(path, dict(settings), warn)
    try:
        return map_from_raw(scan, settings, None, warn)
    except InputError:
        if not settings.trajectory:
            raise
    return map_from_raw(scan, settings, _read("trajectory", settings.trajectory), warn)


def _files_of_map(folder: Path, warn: Warn) -> tuple[Path, ...]:
    """Return the file of a folder's one field map or, if it has none, the two of its one reversed pair."""
    faults: list[str] = []
    pairs = find_pairs(folder, faults.append)
    # A pair's own names may speak of a field map.
    maps = [path for path in find_maps(folder) if not any(path in pair for pair in pairs)]
    if len(maps) == 1:
        return (maps[0],)
    if faults and not pairs:
        raise InputError(f"{folder} holds {len(maps)} field maps and no reversed pair, but {faults[0]}")
    if maps:
        names = printable(", ".join(path.name for path in maps), 300)
        raise InputError(
            f"{folder} holds {len(maps)} field maps ({names}); name the file, or if they are a reversed "
            "pair, give opposite values of PhaseEncodingDirection in their sidecars"
        )
    if len(pairs) > 1:
        names = printable(", ".join(f"{a.name} with {b.name}" for a, b in pairs), 300)
        raise InputError(
            f"{folder} holds {len(pairs)} reversed pairs ({names}); "
            "choose one with rtcorr fieldmap A --reverse B"
        )
    if not pairs:
        raise InputError(
            f"{folder} holds 0 field maps, and no two images whose sidecars give one EchoTime and opposite "
            "values of PhaseEncodingDirection; name the file, or a pair with rtcorr fieldmap A --reverse B"
        )
    for fault in faults:
        warn(f"an image is passed over in the search for a reversed pair: {fault}")
    return pairs[0]


def _read(option: str, path: Path) -> Any:
    """Return the arrays of a probe file, a GIRF or a reference, or the one array of any other."""
    if option == "realign_to":
        return read_reference(path)
    if option == "probes":
        return read_probes(path)
    if option == "girf":
        return read_girf(path)
    return arrays.read_array(path, _VARIABLES.get(option, (option,)))


def read_reference(path: Path) -> dict[str, Any]:
    """Return the magnitude ``values`` and the ``affine`` of a volume to realign to."""
    if not path.is_file():
        raise InputError(f"the reference {path} is not a file; give --realign-to a NIfTI of one volume")
    values, affine = nifti.read_volume(path)
    values = np.nan_to_num(np.abs(values).astype(np.float32), posinf=0)
    if min(values.shape) < FEWEST_SLICES or not np.ptp(values):
        raise InputError(f"{path} is blank or has under {FEWEST_SLICES} slices; realign to a whole image")
    # As a recording's copy holds it.
    return {"values": values, "affine": affine.astype(np.float32).astype(np.float64)}


def live_settings(run: Recording) -> Settings:
    """Return the settings that give a recorded run's live images."""
    settings = validate(Settings, run.description["settings"], str(run.folder))
    if settings.jacobian == "none" or run.description.get(recording.SPIRAL_JACOBIAN):
        return settings
    return settings.model_copy(update={"jacobian": "epi"})


def load_setup(given: Mapping[str, Any], scan: Scan | None, warn: Warn) -> Setup:
    """Return the setup for the options that the user gave. A recorded run fills in the others."""
    stored: dict[str, Any] = {}
    if isinstance(scan, Recording):
        stored = live_settings(scan).model_dump()
        for key, name in FILES.items():
            stored[key] = stored[key] and scan.folder / name
        if stored["fieldmap"] and isinstance(given, Given):
            given = _without_todays_map(given, stored, warn)
        if "fieldmap" in given:  # The offset belonged to the other map.
            del stored["fieldmap_offset"]
        if given.get("realign") is False:
            del stored["realign_to"]
        if given.keys() & {"method", "tolerance"}:  # The levels belonged to the other choice.
            del stored["levels"]
    settings = validate(Settings, stored | dict(given))
    setup = load_without_map(settings, warn)
    fieldmap = load_map(settings.fieldmap, for_other_scan(settings), warn) if settings.fieldmap else None
    return replace(setup, fieldmap=fieldmap)


def load_without_map(settings: Settings, warn: Warn) -> Setup:
    """Return the setup with all files but the field map."""
    compatibility.refuse_conflicts(compatibility.of_settings(settings))
    files = {key: _read(key, path) for key in FILES if key != "fieldmap" and (path := getattr(settings, key))}
    probes, dynamics = settings.effect(MeasuredEffect), None
    if "probes" in files:
        dynamics = dynamics_of(
            files["probes"], probes.probe_order, probes.probe_delay_us, probes.probe_frames, warn
        )
    return Setup(settings, None, files, dynamics)


def _without_todays_map(given: Given, stored: Mapping[str, Any], warn: Warn) -> Given:
    """A site's config describes the map of whoever is scanned now, which is not a recording's."""
    if "fieldmap" in given.keys() - given.configured:
        return given
    ignored = given.configured & given.keys() & {"fieldmap", "fieldmap_sign", "fieldmap_offset"}
    if flags := sorted("--" + key.replace("_", "-") for key in ignored if given[key] != stored[key]):
        warn(
            f"the recording's own map is used as it was, not as the config says; "
            f"to override, give {', '.join(flags)}"
        )
    return given.select(lambda key: key not in ignored)


def pack_setup(setup: Setup) -> tuple[dict[str, Any], dict[str, bytes]]:
    """Return the settings to store with a run, and the files that they name."""
    contents = {"fieldmap": pack_map(setup.fieldmap)} if setup.fieldmap else {}
    for key, values in setup.files.items():
        if key == "realign_to":
            contents[key] = nifti.volume_bytes(values["values"], values["affine"], None, "rtcorr")
        elif key == "probes":
            contents[key] = pack_probes(values)
        elif key == "girf":
            contents[key] = pack_girf(values)
        else:
            np.save(buffer := io.BytesIO(), values)
            contents[key] = buffer.getvalue()
    names = {key: name if key in contents else None for key, name in FILES.items()}
    settings = setup.settings.model_dump(mode="json", exclude={"memory_gb"}) | names | {"threads": None}
    settings["sequence"] = None  # The recorded readouts hold all that it said.
    return settings, {FILES[key]: content for key, content in contents.items()}
