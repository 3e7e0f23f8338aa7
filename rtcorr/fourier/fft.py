"""Unscaled FFTs of four lines at a time, one in each lane of a vector.

FFTW gathers such lines number by number, and takes two to three times as long. It serves the lengths that
have a prime factor over 5. A transform is tied to its arrays, so it belongs to one thread.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement
from math import prod

import numpy as np

from rtcorr.fourier import butterflies, fftw
from rtcorr.fourier.butterflies import LINES, RADICES, Step
from rtcorr.runtime.arrays import Complex, Matrix
from rtcorr.runtime.simd import LANES

Transform = Callable[[], None]
"""It may overwrite its source, and releases the GIL."""


def of_lanes(values: Complex) -> Transform:
    """Return the inverse FFT along the points of values[line, point, lane], in place."""
    if not _radices(values.shape[1]):
        return fftw.transform(values, values, (1,), inverse=True).execute  # type: ignore[no-any-return]
    return Passes().add(values, values)


def has_passes(matrix: Matrix) -> bool:
    """Return whether `of_image` gives `Passes` for this size, which kernels can run."""
    return all(points % LANES == 0 and _radices(points) for points in matrix)


def of_image(source: Complex, target: Complex, *, inverse: bool) -> Transform:
    """Return the FFT along both axes of a contiguous source[x, y]."""
    height, width = source.shape
    if not has_passes((height, width)):
        return fftw.transform(source, target, (0, 1), inverse=inverse).execute  # type: ignore[no-any-return]
    # Each pass transforms columns and writes them as rows. Rows of 2ⁿ bytes would share a few cache sets.
    between, passes = fftw.buffer(width, height + 2 * LANES)[:, :height], Passes()
    rows = butterflies.TO_ROWS if inverse else butterflies.TO_MIRRORED_ROWS
    for one, other in ((source, between), (between, target)):
        passes.add(columns(one), other.reshape(-1, LANES, len(one)).swapaxes(1, 2), rows)
    return passes


def passes_of(*views: Complex) -> "Passes | None":
    """Return `of_lanes` of each in turn, for a kernel to run; or None if a length needs FFTW."""
    if not all(_radices(values.shape[1]) for values in views):
        return None
    passes = Passes()
    for values in views:
        passes.add(values, values)
    return passes


def columns(image: Complex) -> Complex:
    """Return a view [line, point, lane] of image[x, y], with four neighbouring columns to a line."""
    return image.reshape(len(image), -1, LANES).swapaxes(0, 1)


@cache
def _radices(points: int) -> tuple[int, ...]:
    """Return the fewest and most even radices that make up a length, at least two, or else none."""
    for stages in range(2, points.bit_length()):
        if found := [one for one in combinations_with_replacement(RADICES, stages) if prod(one) == points]:
            return min(found, key=sum)
    return ()


class Passes:
    """A `Transform` as tables for `butterflies.run`. They hold bare addresses, so its arrays are kept too."""

    def __init__(self) -> None:
        self.passes, self.steps = np.empty((0, 3), np.int64), np.empty((0, len(Step._fields)), np.int64)
        self._arrays: list[Complex] = []

    def add(self, source: Complex, target: Complex, rows: int | None = None) -> "Passes":
        """Add a pass over [line, point, lane]. The target has its lanes adjacent, or its points if `rows`."""
        lines, points, _ = source.shape
        assert source.shape == target.shape == (lines, points, LANES)
        assert source.dtype == target.dtype == np.complex64
        assert source.strides[2] == target.strides[2 if rows is None else 1] == source.itemsize
        assert 0 not in (source.strides[0], target.strides[0])
        # Between stages a line stays in the first cache, in one of two buffers.
        buffers, radices, done, steps = fftw.buffer(2, points + 1, LINES * LANES), _radices(points), 1, []
        places = [(source.ctypes.data, source.strides[0], source.strides[1])]
        places += [(buffers[n % 2].ctypes.data, 0, buffers.strides[1]) for n in range(len(radices))]
        if rows is None:
            places[-1] = (target.ctypes.data, target.strides[0], target.strides[1])
        for n, radix in enumerate(radices):
            left = points // done // radix
            turns = np.exp(2j * np.pi * np.outer(range(left), range(radix)) / (left * radix))
            twiddles = np.stack([turns.real * (1 + 1j), turns.imag * (-1 + 1j)], -1).astype(np.complex64)
            steps.append(Step(radix, done, left, twiddles.ctypes.data, *places[n], *places[n + 1]))
            self._arrays.append(twiddles)
            done *= radix
        if rows is not None:
            steps.append(Step(rows, points, 1, 0, *places[-1], target.ctypes.data, *target.strides[::2]))
        self._arrays += [source, target, buffers]
        self.passes = np.vstack([self.passes, (lines, len(self.steps), len(self.steps) + len(steps))])
        self.steps = np.vstack([self.steps, steps])
        return self

    def __call__(self) -> None:
        butterflies.run(self.passes, self.steps)
