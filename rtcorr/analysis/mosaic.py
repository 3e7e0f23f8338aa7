"""Slices side by side."""

import numpy as np

from rtcorr.runtime.arrays import Array


def mosaic(volume: Array, columns: int) -> Array:
    """Return volume[read, phase, slice] as rows of pixels, top first: read runs right, and phase down."""
    width, height, slices = volume.shape
    rows = -(-slices // columns)
    tiles = np.full((rows * columns, height, width), np.nan, np.float32)
    tiles[:slices] = volume.T
    return tiles.reshape(rows, columns, height, width).swapaxes(1, 2).reshape(rows * height, columns * width)
