"""Checks on what users pass to a plan."""

from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from rtcorr.bases.levels import Spacing
from rtcorr.fourier.sampling import Sampling
from rtcorr.recon.choice import MOST_LEVELS, Method, Request
from rtcorr.runtime.arrays import Array, Matrix
from rtcorr.runtime.errors import InputError

_LONGEST_READOUT_S = 1.0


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
        if result.size and len(shape) == result.ndim:  # noqa: SIM102
            if all(
                isinstance(want, str) or want == got for want, got in zip(shape, result.shape, strict=True)
            ):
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


def make_request(method: Method, levels: int | None, tolerance: float, level_spacing: Spacing) -> Request:
    """Check the options that choose the method."""
    if method not in get_args(Method):
        raise InputError(f"method {method!r} is not available; use one of {', '.join(get_args(Method))}")
    if level_spacing not in get_args(Spacing):
        raise InputError(f"level_spacing must be fitted or uniform, not {level_spacing!r}")
    if not 0 < tolerance < 1:
        raise InputError(f"tolerance must be a fraction between 0 and 1, such as 0.005, not {tolerance!r}")
    if levels is not None:
        levels = count("levels", levels, 1, MOST_LEVELS)
    return Request(method, levels, float(tolerance), level_spacing)


def make_sampling(
    trajectory: ArrayLike, times_s: ArrayLike, matrix: Matrix, density: ArrayLike | None
) -> Sampling:
    """Check the readout, and return its shared sampling."""
    if np.shape(matrix) != (2,):
        raise InputError(f"matrix must be two sizes, such as (128, 128), not {matrix!r}")
    matrix = (count("matrix", matrix[0], 2, 4096), count("matrix", matrix[1], 2, 4096))
    k = finite("trajectory", array("trajectory", trajectory, np.float64, ("shot", "sample", 2)))
    extent = np.abs(k).max(axis=(0, 1))
    if np.any(extent > np.array(matrix)) or (extent.max() <= 3.2 and min(matrix) >= 32):
        raise InputError(
            f"the trajectory reaches {extent.max():.4g}, which does not fit a {matrix[0]} × {matrix[1]} "
            "matrix; "
            f"give it in cycles/FOV, where the matrix's edge is at ±{max(matrix) / 2:g}"
        )
    shape = k.shape[:2]
    times = finite("times_s", array("times_s", times_s, np.float64, shape[1:], shape))
    if np.ptp(times, axis=-1).max() > _LONGEST_READOUT_S:
        raise InputError(f"times_s spans {np.ptp(times):.4g} s within one shot; give the times in seconds")
    weights = None
    if density is not None:
        weights = finite("density", array("density", density, np.float64, shape[1:], shape))
        if weights.sum() <= 0:
            raise InputError("density holds no positive weight; leave it out to have it computed")
        weights = np.broadcast_to(weights, shape)
    return Sampling.shared(k, np.broadcast_to(times, shape), matrix, weights)
