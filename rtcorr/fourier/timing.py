"""The timing map: when each point of the image's own k-space grid was sampled."""

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter1d

from rtcorr.runtime.arrays import Matrix, Real

_FINE = 2
_MARGIN = 8
# The Gaussian's standard deviation, in sample spacings.
_SIGMA = 0.45


def grid_frequencies(pixels: int) -> Real:
    """Return k in cycles/FOV, in the FFT's order."""
    return np.rint(np.fft.fftfreq(pixels) * pixels)


def timing_map(k: Real, courses: Real, density: Real, matrix: Matrix, spacing: float) -> Real:
    """Return ``grid(w t) / grid(w)`` for each t in courses[m, sample], extended outward, in the FFT's order.

    The kernel is a narrow Gaussian, which grows with the samples' `spacing` to fill sparse regions.
    """
    shape = [_FINE * pixels + 2 * _MARGIN for pixels in matrix]
    position = k * _FINE + np.array(shape) // 2
    inside = np.all((position >= 0) & (position < np.array(shape) - 1), axis=1)
    corner = position[inside].astype(np.int64)
    x, y = (position[inside] - corner).T
    points = ((corner @ (shape[1], 1))[:, None] + (0, 1, shape[1], shape[1] + 1)).ravel()
    shares = np.column_stack([(1 - x) * (1 - y), (1 - x) * y, x * (1 - y), x * y]) * density[inside, None]
    weighted = (shares * values[:, None] for values in (np.ones(len(x)), *courses[:, inside]))
    sums = np.array([np.bincount(points, one.ravel(), np.prod(shape)).reshape(shape) for one in weighted])
    for axis, (pixels, size) in enumerate(zip(matrix, shape, strict=True), 1):
        kept = (np.arange(pixels) - pixels // 2) * _FINE + size // 2
        sums = gaussian_filter1d(sums, _SIGMA * _FINE * spacing, axis).take(kept, axis)
    weight = sums[0]
    empty = weight <= 0.02 * np.median(weight[weight > 0]) if weight.any() else weight < 0
    rows, columns = distance_transform_edt(empty, return_distances=False, return_indices=True)
    return np.fft.ifftshift(sums[1:, rows, columns] / np.maximum(weight[rows, columns], 1e-300), (1, 2))
