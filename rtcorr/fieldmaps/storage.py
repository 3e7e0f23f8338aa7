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
from rtcorr.runtime.errors import InputError, as_input_error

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
    arrays = {name: getattr(fieldmap, name) for name in ("values_hz", "known", "affine", "magnitude")}
    if fieldmap.coils:
        arrays |= {"coil_images": fieldmap.coils.values, "coil_affine": fieldmap.coils.affine}
    present = {name: values for name, values in arrays.items() if values is not None}
    np.savez(buffer := io.BytesIO(), facts=json.dumps(facts), **present)
    return buffer.getvalue()


def unpack_map(path: Path) -> FieldMap:
    """Return the map that `pack_map` stored."""
    cause = f"{path} is not a whole field map from an rtcorr recording"
    remedy = "give a map of your own as NIfTI, .npy or .mat"
    damage = (KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile)
    with (
        as_input_error(cause, remedy, *damage),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as stored,
    ):
        facts = json.loads(str(stored["facts"]))
        if facts["version"] > _MAP_VERSION:
            raise InputError(f"{path} was written by a later rtcorr; upgrade rtcorr")
        grids = (stored["values_hz"], stored["known"], stored.get("affine"), stored.get("magnitude"))
        coils = CoilImages(stored["coil_images"], stored["coil_affine"]) if "coil_images" in stored else None
        scan = (facts["frequency_hz"], facts["examination"], facts["wrap_hz"], coils)
        shim, table_mm = (tuple(map(float, facts.get(key) or ())) or None for key in ("shim", "table_mm"))
        return FieldMap(*grids, *scan, shim, table_mm)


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
