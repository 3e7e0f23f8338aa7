"""Gradient transfer functions, in the variables of BRAIN-TO's GIRF toolbox (Wu et al., ISMRM 2022)."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rtcorr.formats.arrays import read_variables
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError, printable

_VERSION = 1
_SUFFIXES = (".mat", ".npz")
# A readout's gradients have next to nothing above this frequency, so what is measured there is noise.
_HIGHEST_HZ = 30e3
_NARROWEST_HZ, _COARSEST_HZ = 3e3, 500.0


def read_girf(path: Path) -> dict[str, Array]:
    """Return ``freq`` in Hz from 0 up, and ``GIRF_FT`` and ``b0ec_FT`` as [frequency, axis].

    `path` is a file of all three axes, one of three files whose names end in X, Y and Z, or their folder.
    """
    if not path.exists():
        raise InputError(f"the GIRF {path} does not exist; check its name")
    if files := _files_of_axes(path):
        axes = [_read(file) for file in files]
        frequencies_hz = axes[0][0]
        if not all(np.array_equal(own_hz, frequencies_hz) for own_hz, _, _ in axes):
            raise InputError(f"the three GIRF files at {path} differ in frequencies; give those of one scan")
        # One axis's columns are repeated measurements.
        gradient = np.column_stack([values.mean(axis=1) for _, values, _ in axes])
        b0 = np.column_stack([values.mean(axis=1) for _, _, values in axes])
    else:
        frequencies_hz, gradient, b0 = _read(path)
        if gradient.shape[1] != 3:
            raise InputError(
                f"{path} does not hold three axes; keep one file per axis in its folder, named alike but for "
                "a last X, Y or Z, or save GIRF_FT as [frequency, 3]"
            )
    if np.abs(gradient[0] - 1).max() > 0.2:
        raise InputError(
            f"GIRF_FT in {path} is not near 1 at 0 Hz; give the ratio of the true gradient to the nominal, "
            "in the order of freq"
        )
    return {"freq": frequencies_hz, "GIRF_FT": gradient, "b0ec_FT": b0}


def pack_girf(arrays: Mapping[str, Any]) -> bytes:
    """Return the .npz that `read_girf` reads as these arrays."""
    np.savez(buffer := io.BytesIO(), version=_VERSION, **arrays)
    return buffer.getvalue()


def _files_of_axes(path: Path) -> list[Path]:
    """Return the files of X, Y and Z in a folder, or among a file and its neighbours; else none."""
    sets: dict[str, dict[str, Path]] = {}
    for file in (path if path.is_dir() else path.parent).iterdir():
        name, axis = file.stem[:-1].lower(), file.stem[-1].lower()
        if file.suffix.lower() in _SUFFIXES and axis in "xyz" and not name.startswith("."):
            sets.setdefault(name, {})[axis] = file
    whole = [[files[axis] for axis in "xyz"] for files in sets.values() if len(files) == 3]
    if not path.is_dir():
        return next((files for files in whole if path in files), [])
    if len(whole) != 1:
        raise InputError(
            f"{path} holds {len(whole)} sets of GIRF files, such as GIRF_X.mat, GIRF_Y.mat and GIRF_Z.mat; "
            "name one file of a whole set"
        )
    return whole[0]


def _read(path: Path) -> tuple[Real, Array, Array]:
    """Return a file's frequencies in Hz, and its gradient and B₀ terms [frequency, column] on them."""
    stored = read_variables(path)
    found = {name.lower(): v for name, v in stored.items() if v.dtype.kind in "iufc" and v.size}
    if np.max(found.get("version", 0)) > _VERSION and path.suffix == ".npz":
        raise InputError(f"{path} was written by a later rtcorr; upgrade rtcorr")
    if "girf_ft" not in found or not found.keys() & {"freq", "dwelltimesig"}:
        raise InputError(
            f"{path} lacks GIRF_FT or freq (it has {printable(', '.join(stored) or 'no names', 100)}); "
            "save the transfer functions and their frequencies under those names"
        )
    gradient = _as_columns(found["girf_ft"])
    b0 = _as_columns(found["b0ec_ft"]) if "b0ec_ft" in found else np.zeros_like(gradient)
    frequencies_hz = _frequencies_hz(found, gradient)
    if b0.shape != gradient.shape or len(frequencies_hz) != len(gradient):
        raise InputError(f"freq, GIRF_FT and b0ec_FT in {path} differ in size; save them again")
    kept = np.flatnonzero((frequencies_hz >= 0) & (frequencies_hz <= _HIGHEST_HZ))
    kept = kept[frequencies_hz[kept].argsort()]
    used_hz = frequencies_hz[kept]
    if not used_hz.size or used_hz[-1] < _NARROWEST_HZ or np.diff(used_hz, prepend=0).max() > _COARSEST_HZ:
        raise InputError(
            f"freq in {path} must run from 0 to {_NARROWEST_HZ:g} Hz or more, in steps of at most "
            f"{_COARSEST_HZ:g} Hz; give it in Hz or kHz"
        )
    if not np.isfinite([gradient[kept], b0[kept]]).all():
        raise InputError(f"{path} holds NaN or infinite values; compute the GIRF again")
    return used_hz, gradient[kept], b0[kept]


def _as_columns(values: Array) -> Array:
    """Return values[frequency, column]. The frequencies lie along the longest axis."""
    values = np.atleast_1d(values).astype(np.complex128)
    return np.moveaxis(values, int(np.argmax(values.shape)), 0).reshape(max(values.shape), -1)


def _frequencies_hz(found: Mapping[str, Array], gradient: Array) -> Real:
    count = len(gradient)
    bins = np.arange(count) - count // 2
    if "freq" not in found:
        dwell_us = float(found["dwelltimesig"].real.flat[0])
        return bins * (1e6 / (count * dwell_us) if dwell_us > 0 else 0.0)
    given = np.nan_to_num(found["freq"].real.astype(np.float64).ravel(), nan=-1, posinf=-1, neginf=-1)
    given_hz = given * (1e3 if given.max() < _NARROWEST_HZ else 1)
    # The toolbox spreads an FFT's bins from −Nyquist to +Nyquist, which is half a bin off. The bin of 0 Hz
    # gives that away, since it alone is real.
    spread = len(given) == count and count % 2 == 0 and given[0] == -given[-1]
    if spread and np.abs(gradient[count // 2].imag).max() < 1e-9:
        return np.asarray(bins * 2 * given_hz[-1] / count)
    return np.asarray(given_hz)
