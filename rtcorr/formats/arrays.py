"""Bare arrays in NumPy's and MATLAB's files."""

import zipfile
import zlib
from pathlib import Path

import numpy as np

from rtcorr.runtime.arrays import Array
from rtcorr.runtime.errors import InputError, as_input_error, printable

SUFFIXES = (".npy", ".mat")


def read_variables(path: Path) -> dict[str, Array]:
    """Return the arrays of a .mat or .npz by their names, or that of a .npy with no name."""
    with path.open("rb") as file:
        start = file.read(10)
    damage = (OSError, EOFError, ValueError, IndexError, TypeError, zlib.error, zipfile.BadZipFile)
    with as_input_error(f"{path} is not a whole .npy or .mat file", "save it again", *damage):
        if start.startswith(b"\x93NUMPY"):
            return {"": np.load(path, allow_pickle=False)}
        if start.startswith(b"PK"):
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                return {name: np.asarray(value) for name, value in stored.items()}
        return _read_hdf5(path) if start == b"MATLAB 7.3" else _read_matlab(path)


def read_array(path: Path, names: tuple[str, ...]) -> Array:
    """Return a file's array. Of several variables, it is the one with one of these `names`."""
    variables = read_variables(path)
    found = {name: v for name, v in variables.items() if v.dtype.kind in "iufc" and v.size > 3}
    named = [value for name, value in found.items() if name.lower() in names]
    if len(found) == 1 or len(named) == 1:
        return np.asarray((named or list(found.values()))[0])
    raise InputError(
        f"{path} holds {len(found)} numeric arrays ({printable(', '.join(found), 100)}); "
        f"save the right one alone, or name it {names[0]}"
    )


def _read_matlab(path: Path) -> dict[str, Array]:
    from scipy.io import loadmat
    from scipy.io.matlab import MatReadError

    try:
        return {name: value for name, value in loadmat(path).items() if isinstance(value, np.ndarray)}
    except MatReadError as error:
        raise ValueError(error) from None


def _read_hdf5(path: Path) -> dict[str, Array]:
    """MATLAB's version 7.3 stores the axes in reverse, and complex numbers as records."""
    import h5py

    with h5py.File(path, "r") as file:
        stored = {name: np.asarray(item).T for name, item in file.items() if isinstance(item, h5py.Dataset)}
    records = {name: value for name, value in stored.items() if value.dtype.names == ("real", "imag")}
    return stored | {name: value["real"] + 1j * value["imag"] for name, value in records.items()}
