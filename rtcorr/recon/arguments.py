"""Checks on what users pass to a plan."""

from dataclasses import replace
from typing import Literal, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import ArrayLike

from rtcorr.fourier.sampling import Sampling
from rtcorr.recon.request import MOST_LEVELS, Request
from rtcorr.runtime.arrays import Matrix
from rtcorr.runtime.checks import array, count, finite, number, one_of
from rtcorr.runtime.errors import InputError

_LONGEST_READOUT_S = 1.0


def checked(request: Request) -> Request:
    """Return the options that choose the method, once they are in range."""
    for name, kind in get_type_hints(Request).items():
        if get_origin(kind) is Literal:
            one_of(name, getattr(request, name), get_args(kind))
    if not 0 < request.tolerance < 1:
        raise InputError(
            f"tolerance must be a fraction between 0 and 1, such as 0.005, not {request.tolerance!r}"
        )
    return replace(
        request,
        levels=None if request.levels is None else count("levels", request.levels, 1, MOST_LEVELS),
        iterations=count("iterations", request.iterations, 1, 1000),
        regularisation=number("regularisation", request.regularisation, 0, 100),
    )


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
