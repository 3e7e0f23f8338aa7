"""A trajectory that is given as arrays: by a user of the library, or by one of the sources."""

import numpy as np
from numpy.typing import ArrayLike

from rtcorr.fourier.sampling import Sampling
from rtcorr.runtime.arrays import Matrix
from rtcorr.runtime.checks import array, count, finite
from rtcorr.runtime.errors import InputError
from rtcorr.trajectories.kind import Kind, kind_of

_LONGEST_READOUT_S = 1.0


def make_sampling(
    trajectory: ArrayLike,
    times_s: ArrayLike,
    matrix: Matrix,
    density: ArrayLike | None,
    kind: Kind | None = None,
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
            f"matrix; give it in cycles/FOV, where the matrix's edge is at ±{max(matrix) / 2:g}"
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
    in_out = (kind or kind_of(k)) == Kind.SPIRAL_IN_OUT
    return Sampling.shared(k, np.broadcast_to(times, shape), matrix, weights, in_out)
