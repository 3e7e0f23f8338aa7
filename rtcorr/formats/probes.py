"""Field-camera files: probe phases or coefficients in .npz, and Skope's coefficients."""

import difflib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rtcorr.formats.text import read_text
from rtcorr.runtime.arrays import Array
from rtcorr.runtime.errors import InputError, as_input_error, printable
from rtcorr.scan import limits

_VERSION = 1
_SKOPE = (".scan", ".kspha", ".kcoco")
_NAMES = ("times_s", "positions_m", "phase_rad", "static_hz", "coefficients", "device_frame")


def read_probes(path: Path) -> dict[str, Array]:
    """Return a file's arrays, by the names that a .npz has."""
    if path.suffix.lower() in _SKOPE:
        return _read_skope(path)
    damage = (ValueError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)
    with (
        as_input_error(f"{path} is not a whole .npz", "give that, or Skope's .scan file", *damage),
        path.open("rb") as file,
        np.load(file, allow_pickle=False) as stored,
    ):
        if stored.get("version", _VERSION) > _VERSION:
            raise InputError(f"{path} was written by a later rtcorr; upgrade rtcorr")
        for name in set(stored) - set(_NAMES):
            for meant in set(difflib.get_close_matches(name.lower(), _NAMES, 1, 0.8)) - set(stored):
                raise InputError(f"{path} has '{printable(name, 40)}'; did you mean {meant}?")
        size = sum(entry.file_size for entry in stored.zip.infolist())
        limits.check("the probe data's size in bytes", size, limits.PROBE_BYTES)
        return {name: stored[name] for name in _NAMES if name in stored}


def pack_probes(arrays: Mapping[str, Any]) -> bytes:
    """Return the .npz that `read_probes` reads as these arrays."""
    np.savez(buffer := io.BytesIO(), version=_VERSION, **arrays)
    return buffer.getvalue()


def _read_skope(path: Path) -> dict[str, Array]:
    """Its files are big-endian float64 [dynamic, interleave, sample, channel], sized by a JSON file."""
    scan = path.with_suffix(".scan")
    damage = (ValueError, LookupError, TypeError, OverflowError, RecursionError)
    with as_input_error(f"{scan} is not a Skope scan definition", "copy it again", *damage):
        definition = json.loads(read_text(scan))["scanDef"]
        k, step_s = definition["data"]["k"], float(definition["data"]["phase"]["dt"])
        shape = (int(definition["sequenceParameters"]["nrInterleaves"]), int(k["nrInterleaveSamples"]))
        used = np.flatnonzero(k["channels"])
        if not (min(shape) > 0 and step_s > 0 and used.size and used.max() < 16):
            raise ValueError("a size is out of range")

    def read(suffix: str, channels: int) -> Array:
        file = scan.with_suffix(suffix)
        limits.check("the probe data's size in bytes", size := file.stat().st_size, limits.PROBE_BYTES)
        if not size or size % (8 * channels * shape[0] * shape[1]):
            raise InputError(f"{file} does not hold whole dynamics of the size in {scan.name}; copy it again")
        return np.fromfile(file, ">f8").reshape(-1, *shape, channels)

    spherical = read(".kspha", len(used))
    coefficients = np.zeros((*spherical.shape[:3], 16))
    coefficients[..., used] = spherical
    if scan.with_suffix(".kcoco").exists():
        if len(concomitant := read(".kcoco", 4)) != len(spherical):
            raise InputError(f"the .kspha and .kcoco beside {scan} differ in length; copy them again")
        coefficients = np.concatenate([coefficients, concomitant], axis=-1)
    times_s = step_s * np.arange(shape[1])
    return {"coefficients": coefficients, "times_s": times_s, "device_frame": np.array(True)}
