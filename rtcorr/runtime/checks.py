"""Checks on the arrays and numbers that users pass to the library."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rtcorr.runtime.arrays import Array
from rtcorr.runtime.errors import InputError


def array(name: str, values: ArrayLike, dtype: DTypeLike, *shapes: tuple[int | str, ...]) -> Array:
    """Return `values` as a contiguous array of one of the `shapes`, in which a name stands for any size."""
    try:
        given = np.asarray(values)
        if given.dtype.kind == "c" and np.dtype(dtype).kind != "c":
            raise ValueError("complex values")
        result = np.ascontiguousarray(given, dtype)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of {np.dtype(dtype).name} numbers ({error})") from None
    for shape in shapes:
        fits = (isinstance(want, str) or want == got for want, got in zip(shape, result.shape, strict=True))
        if result.size and len(shape) == result.ndim and all(fits):
            return result
    expected = " or ".join(f"[{', '.join(map(str, shape))}]" for shape in shapes)
    raise InputError(f"{name} has shape {list(given.shape)}, but must be {expected}")


def finite(name: str, values: Array) -> Array:
    """Return `values`, which must hold no NaN or infinity."""
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise InputError(f"{name} holds {bad} NaN or infinite values; replace them, or check the export")
    return values


def count(name: str, value: Any, least: int, most: int) -> int:
    """Return `value`, which must be a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or not least <= value <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def number(name: str, value: Any, least: float, most: float) -> float:
    """Return `value`, which must be a number in range."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not (real and least <= value <= most):
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    """Refuse a `value` that is not among the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} {value!r} is not available; use one of {', '.join(choices)}")
