"""Loading what the settings name, and storing it with a recorded run."""

import io
import json
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import rtcorr
from rtcorr.fieldmaps.fieldmap import CoilImages, FieldMap
from rtcorr.fieldmaps.images import EXAMINATION_KEY, FINISHED_KEY, WRAP_KEY, map_from_array, map_from_nifti
from rtcorr.formats import arrays, nifti, recording
from rtcorr.formats.atomic import replacing
from rtcorr.formats.probes import pack_probes, read_probes
from rtcorr.formats.raw import Scan, open_raw
from rtcorr.formats.recording import Recording
from rtcorr.formats.sidecar import Sidecar, find_maps
from rtcorr.pipeline.measured import dynamics_of
from rtcorr.pipeline.raw_maps import map_from_raw
from rtcorr.pipeline.settings import Given, Settings, validate
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.arrays import Array
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import Warn

FILES = {
    "fieldmap": recording.FIELDMAP,
    "trajectory": recording.TRAJECTORY,
    "slice_profile": recording.SLICE_PROFILE,
    "probes": recording.PROBES,
}
"""The settings that name files, and the names of their copies in a recording."""

_MAP_VERSION = 1


def load_map(path: Path, settings: Settings, warn: Warn) -> FieldMap:
    """Return the field map in any of the forms that ``--fieldmap`` takes."""
    if not path.exists():
        raise InputError(f"the field map {path} does not exist; check its name")
    if path.is_dir() and not (path / recording.DESCRIPTION).exists():
        found = find_maps(path)
        if len(found) != 1:
            names = printable(", ".join(file.name for file in found), 300)
            raise InputError(
                f"{path} holds {len(found)} field maps" + f" ({names})" * bool(found) + "; name the file"
            )
        path = found[0]
    name = path.name.lower()
    if name.endswith(nifti.SUFFIXES):
        return map_from_nifti(path, settings.fieldmap_smoothing, warn)
    if name.endswith(arrays.SUFFIXES):
        return map_from_array(path)
    if name.endswith(".npz"):
        return unpack_map(path)
    # A side file holds the run's trajectory. It serves the mapping scan only if that has none.
    try:
        return map_from_raw(open_raw(path), settings, None, warn)
    except InputError:
        if not settings.trajectory:
            raise
    return map_from_raw(open_raw(path), settings, load_trajectory(settings.trajectory), warn)


def load_trajectory(path: Path) -> Array:
    """Return the array that ``--trajectory`` names."""
    return arrays.read_array(path, ("trajectory", "traj", "ktraj", "k"))


def load_setup(given: Mapping[str, Any], scan: Scan | None, warn: Warn) -> Setup:
    """Return the setup for the options that the user gave. A recorded run fills in the others."""
    stored: dict[str, Any] = {}
    if isinstance(scan, Recording):
        stored = validate(Settings, scan.description["settings"], str(scan.folder)).model_dump()
        for key, name in FILES.items():
            stored[key] = stored[key] and scan.folder / name
        if stored["fieldmap"] and isinstance(given, Given):
            given = _without_todays_map(given, stored, warn)
        if "fieldmap" in given:  # The offset belonged to the other map.
            del stored["fieldmap_offset"]
        if given.keys() & {"method", "tolerance"}:  # The levels belonged to the other choice.
            del stored["levels"]
    settings = validate(Settings, stored | dict(given))
    setup = load_without_map(settings, warn)
    return (
        replace(setup, fieldmap=load_map(settings.fieldmap, settings, warn)) if settings.fieldmap else setup
    )


def load_without_map(settings: Settings, warn: Warn) -> Setup:
    """Return the setup with all files but the field map."""
    settings.check_together()
    setup = Setup(settings, None, load_trajectory(settings.trajectory) if settings.trajectory else None)
    if settings.slice_profile:
        rows = arrays.read_array(settings.slice_profile, ("profile",))
        setup = replace(setup, slice_profile=rows.T if len(rows) == 2 else rows)
    if settings.probes:
        found = read_probes(settings.probes)
        setup = replace(setup, probe_file=found, dynamics=dynamics_of(found, settings, warn))
    return setup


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
    contents = {}
    if setup.fieldmap:
        contents["fieldmap"] = pack_map(setup.fieldmap)
    if setup.probe_file:
        contents["probes"] = pack_probes(setup.probe_file)
    for key, values in (("trajectory", setup.trajectory), ("slice_profile", setup.slice_profile)):
        if values is not None:
            np.save(buffer := io.BytesIO(), values)
            contents[key] = buffer.getvalue()
    names = {key: name if key in contents else None for key, name in FILES.items()}
    settings = setup.settings.model_dump(mode="json") | names | {"threads": None}
    return settings, {FILES[key]: content for key, content in contents.items()}


def pack_map(fieldmap: FieldMap) -> bytes:
    """Return a map as a .npz file, with nothing rounded."""
    facts = {
        "version": _MAP_VERSION,
        "frequency_hz": fieldmap.frequency_hz,
        "examination": dict(fieldmap.examination),
        "wrap_hz": fieldmap.wrap_hz,
    }
    optional: dict[str, Any] = {"affine": fieldmap.affine, "magnitude": fieldmap.magnitude}
    if fieldmap.coils:
        optional |= {"coil_images": fieldmap.coils.values, "coil_affine": fieldmap.coils.affine}
    present: dict[str, Any] = {name: values for name, values in optional.items() if values is not None}
    np.savez(
        buffer := io.BytesIO(),
        facts=json.dumps(facts),
        values_hz=fieldmap.values_hz,
        known=fieldmap.known,
        **present,
    )
    return buffer.getvalue()


def unpack_map(path: Path) -> FieldMap:
    """Return the map that `pack_map` stored."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            facts = json.loads(str(stored["facts"]))
            if facts["version"] > _MAP_VERSION:
                raise InputError(f"{path} was written by a later rtcorr; upgrade rtcorr")
            grids = (stored["values_hz"], stored["known"], stored.get("affine"), stored.get("magnitude"))
            coils = (
                CoilImages(stored["coil_images"], stored["coil_affine"]) if "coil_images" in stored else None
            )
            return FieldMap(*grids, facts["frequency_hz"], facts["examination"], facts["wrap_hz"], coils)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is not a whole field map from an rtcorr recording ({printable(error, 100)}); "
            "give a map of your own as NIfTI, .npy or .mat"
        ) from None


def check_map_name(path: Path, source: Path | str | None) -> None:
    """Refuse a name under which `save_map` would replace files that it did not write."""
    sidecar, same = Sidecar(path), source is not None and path.resolve() == Path(source).resolve()
    if FINISHED_KEY not in sidecar.values:
        for beside in (sidecar.path, nifti.sibling(path, "_magnitude"), *[path] * same):
            if beside.exists():
                raise InputError(f"writing the map would overwrite {beside}; choose another name for it")


def save_map(fieldmap: FieldMap, path: Path) -> None:
    """Write a map as NIfTI in Hz, with its sidecar and its magnitude beside it."""
    if fieldmap.affine is None:
        raise InputError("a .npy or .mat map has no affine to write; give it directly to --fieldmap")
    facts: dict[str, Any] = {
        "Units": "Hz",
        FINISHED_KEY: rtcorr.__version__,
        EXAMINATION_KEY: dict(fieldmap.examination),
    }
    if fieldmap.wrap_hz:
        facts[WRAP_KEY] = fieldmap.wrap_hz
    if fieldmap.frequency_hz:
        facts["ImagingFrequency"] = round(fieldmap.frequency_hz / 1e6, 8)
    magnitude_path = nifti.sibling(path, "_magnitude")
    # Without a magnitude the mask stands in for it, so that the map reads back as it is.
    magnitude = fieldmap.known.astype(float) if fieldmap.magnitude is None else fieldmap.magnitude
    nifti.write_volume(magnitude_path, magnitude, fieldmap.affine)
    with replacing(Sidecar.path_of(path)) as draft:
        draft.write_text(json.dumps(facts, indent=2) + "\n")
    nifti.write_volume(path, fieldmap.values_hz, fieldmap.affine)
