"""Writing a field map: whole as .npz, for recordings, or as NIfTI for people and other programs."""

import io
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

import rtcorr
from rtcorr.fieldmaps.fieldmap import CoilImages, FieldMap
from rtcorr.fieldmaps.images import EXAMINATION_KEY, FINISHED_KEY, WRAP_KEY
from rtcorr.formats import nifti
from rtcorr.formats.atomic import write_whole
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.errors import InputError, printable

_MAP_VERSION = 1


def pack_map(fieldmap: FieldMap) -> bytes:
    """Return a map as a .npz file, with nothing rounded."""
    facts = {
        "version": _MAP_VERSION,
        "frequency_hz": fieldmap.frequency_hz,
        "examination": dict(fieldmap.examination),
        "wrap_hz": fieldmap.wrap_hz,
        "shim": fieldmap.shim,
        "table_mm": fieldmap.table_mm,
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
            scan = (facts["frequency_hz"], facts["examination"], facts["wrap_hz"], coils)
            shim, table_mm = (tuple(map(float, facts.get(key) or ())) or None for key in ("shim", "table_mm"))
            return FieldMap(*grids, *scan, shim, table_mm)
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
    if fieldmap.shim:
        facts["ShimSetting"] = fieldmap.shim
    if fieldmap.table_mm:
        facts["TablePosition"] = fieldmap.table_mm
    magnitude_path = nifti.sibling(path, "_magnitude")
    # Without a magnitude the mask stands in for it, so that the map reads back as it is.
    magnitude = fieldmap.known.astype(float) if fieldmap.magnitude is None else fieldmap.magnitude
    nifti.write_volume(magnitude_path, magnitude, fieldmap.affine)
    write_whole(Sidecar.path_of(path), json.dumps(facts, indent=2) + "\n")
    nifti.write_volume(path, fieldmap.values_hz, fieldmap.affine)
