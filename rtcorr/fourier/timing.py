"""The timing map: when each point of the image's own k-space grid was sampled."""

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter

from rtcorr.fourier.density import sample_spacing
from rtcorr.runtime.arrays import Matrix, Real

_FINE = 2
_MARGIN = 8
# The Gaussian's standard deviation, in sample spacings.
_SIGMA = 0.45


def grid_frequencies(pixels: int) -> Real:
    """Return k in cycles/FOV, in the FFT's order."""
    return np.rint(np.fft.fftfreq(pixels) * pixels)


def timing_map(k: Real, times_s: Real, density: Real, matrix: Matrix) -> Real:
    """Return ``grid(w t) / grid(w)``, extended outward, in the FFT's order.

    The kernel is a narrow Gaussian. A wider one fills the gaps of sparse regions.
    """
    shape = [_FINE * pixels + 2 * _MARGIN for pixels in matrix]
    position = k * _FINE + np.array(shape) // 2
    inside = np.all((position >= 0) & (position < np.array(shape) - 1), axis=1)
    corner = position[inside].astype(np.int64)
    fraction = position[inside] - corner
    sums = np.zeros((2, *shape))
    for i, j in np.ndindex(2, 2):
        weight = density[inside] * np.prod(np.abs(fraction + (i - 1, j - 1)), axis=1)  # noqa: RUF005
        np.add.at(sums[0], (corner[:, 0] + i, corner[:, 1] + j), weight * times_s[inside])
        np.add.at(sums[1], (corner[:, 0] + i, corner[:, 1] + j), weight)
    sigma = _SIGMA * _FINE * sample_spacing(k)
    rows, columns = (
        (grid_frequencies(n) * _FINE + s // 2).astype(int) for n, s in zip(matrix, shape, strict=True)
    )
    timed, weight = np.fft.fftshift(gaussian_filter(sums, (0, sigma, sigma))[:, rows][:, :, columns], (1, 2))
    empty = weight <= 0.02 * np.median(weight[weight > 0]) if weight.any() else weight < 0
    nearest = tuple(distance_transform_edt(empty, return_distances=False, return_indices=True))
    return np.fft.ifftshift(timed[nearest] / np.maximum(weight[nearest], 1e-300))
