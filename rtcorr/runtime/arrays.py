"""Names for array types."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Bool = NDArray[np.bool_]
Int = NDArray[np.integer[Any]]
Real = NDArray[np.floating[Any]]
Complex = NDArray[np.complexfloating[Any, Any]]
Matrix = tuple[int, int]
"""Pixels along read and phase."""


def phasor(turns: Array) -> Complex:
    """Return ``exp(2πi turns)`` in complex64; whole turns are removed first, in the input's precision."""
    angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    result = np.empty(angle.shape, np.complex64)
    result.real = np.cos(angle)
    result.imag = np.sin(angle)
    return result


def clear(values: Array) -> None:
    """Zero a contiguous array. As bytes that takes a third of the time."""
    values.view(np.uint8).fill(0)


def largest_part(values: Complex) -> float:
    """Return a scale that is cheap to find: the largest real or imaginary part's size, but never 0."""
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    return float(max(parts.max(), -parts.min(), 1e-30))


def pixel_offsets(pixels: int) -> Real:
    """Return each pixel's distance from the slice's centre, as a fraction of the FOV."""
    return (np.arange(pixels) - pixels // 2) / pixels


def pixel_grid(matrix: tuple[int, ...]) -> Real:
    """Return `pixel_offsets` along both axes, shape (2, x, y)."""
    return np.array(np.meshgrid(*map(pixel_offsets, matrix), indexing="ij"))
