"""Gaussian blur of one slice. At that size, two matrix products are much faster than a filter."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d

from rtcorr.runtime.arrays import Real


def blur(values: Real, sigma_pixels: float) -> Real:
    """Return float32 values[x, y] blurred, with zeros beyond their edges."""
    along_x, along_y = (_gaussian(pixels, sigma_pixels) for pixels in values.shape)
    return along_x @ np.ascontiguousarray(values) @ along_y


@lru_cache(16)
def _gaussian(pixels: int, sigma: float) -> Real:
    return np.asarray(gaussian_filter1d(np.eye(pixels, dtype=np.float32), sigma, mode="constant"))
