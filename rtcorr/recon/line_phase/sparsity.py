"""A cost that is least for an image without ghosts, and needs no mask.

For each of three channels g (the image, and its differences along read and phase)::

    cost = ½ Σ log(P² − |Q|²),   P = ⟨|g|²⟩ + floor,   Q = ⟨g²⟩

where ⟨·⟩ averages 3 × 3 pixels. This is the log determinant of the local covariance of g's real and imaginary
parts. It acts as a soft background mask: a ghost costs most where the image is dark, flat or of even phase.
"""

import numpy as np

from rtcorr.runtime.arrays import Complex, Real
from rtcorr.runtime.jit import inline, kernel

_HALF = np.float32(np.sqrt(0.5))
# Keeps P² − |Q|² well above the rounding of float32.
_COHERENCE = np.float32(0.999)


def sparsity(image: Complex, floor: float) -> tuple[float, Complex, Real]:
    """Return the cost of `image` [row, column], ∂cost/∂conj(image), and weights [channel, row, column].

    Both axes wrap. The weights are those of the quadratic Σ w |g|² that the cost resembles near `image`.
    """
    determinants, weights = np.empty((2, 3, *image.shape), np.float32)
    slope = np.empty_like(image)
    _evaluate(image, np.float32(floor), determinants, weights, slope)
    return 0.5 * float(np.log(determinants, out=determinants).sum(-1).sum(dtype=np.float64)), slope, weights


def channels(image: Complex) -> Complex:
    """Return the channels of `image` [..., row, column], along a new first axis."""
    return np.stack([image, *(_HALF * (np.roll(image, -1, axis) - image) for axis in (-2, -1))])


def local_power(image: Complex) -> Real:
    """Return ⟨|image|²⟩ for `image` [row, column]."""
    power: Real = np.ascontiguousarray(image.real**2 + image.imag**2, np.float32)
    _average(power, np.empty_like(power))
    return power


@kernel
def _average(values: Real, spare: Real) -> None:
    """Filter `values` in place with [1, 2, 1]/4 along both axes."""
    rows, columns = values.shape
    for x in range(rows):
        line, out = values[x], spare[x]
        for y in range(columns - 2):
            out[y + 1] = line[y] + line[y + 1] + line[y + 1] + line[y + 2]
        out[0] = line[-1] + line[0] + line[0] + line[1 % columns]
        out[-1] = line[-2 % columns] + line[-1] + line[-1] + line[0]
    for x in range(rows):
        before, line, after, out = spare[x - 1], spare[x], spare[(x + 1) % rows], values[x]
        for y in range(columns):
            out[y] = (before[y] + line[y] + line[y] + after[y]) * np.float32(1 / 16)


@inline
def _difference(values: Real, channel: int, step: int, out: Real) -> None:
    """Write a channel of `values` to `out` if `step` is 1, or its adjoint if `step` is −1."""
    rows, columns = values.shape
    for x in range(rows):
        line, result = values[x], out[x]
        if channel == 0:
            for y in range(columns):
                result[y] = line[y]
        elif channel == 1:
            other = values[(x + step) % rows]
            for y in range(columns):
                result[y] = _HALF * (other[y] - line[y])
        elif step == 1:
            for y in range(columns - 1):
                result[y] = _HALF * (line[y + 1] - line[y])
            result[-1] = _HALF * (line[0] - line[-1])
        else:
            for y in range(columns - 1):
                result[y + 1] = _HALF * (line[y] - line[y + 1])
            result[0] = _HALF * (line[-1] - line[0])


@kernel
def _evaluate(image: Complex, floor: np.float32, determinants: Real, weights: Real, slope: Complex) -> None:
    # Real and imaginary parts are kept apart, so that every loop vectorises.
    rows, columns = image.shape
    work = np.empty((9, rows, columns), np.float32)
    real, imag, a, b, qa, qb, spare = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    slope_real, slope_imag = work[7], work[8]
    for x in range(rows):
        for y in range(columns):
            real[x, y], imag[x, y] = image[x, y].real, image[x, y].imag
            slope_real[x, y] = slope_imag[x, y] = 0
    for channel in range(3):
        p, determinant = weights[channel], determinants[channel]
        _difference(real, channel, 1, a)
        _difference(imag, channel, 1, b)
        for x in range(rows):
            for y in range(columns):
                u, v = a[x, y], b[x, y]
                p[x, y] = u * u + v * v + floor
                qa[x, y] = _COHERENCE * (u * u - v * v)
                qb[x, y] = _COHERENCE * (u + u) * v
        for moment in (p, qa, qb):
            _average(moment, spare)
        for x in range(rows):
            for y in range(columns):
                power, u, v = p[x, y], qa[x, y], qb[x, y]
                value = power * power - u * u - v * v
                inverse = np.float32(1) / value
                determinant[x, y] = value
                p[x, y], qa[x, y], qb[x, y] = power * inverse, u * inverse, v * inverse
        for moment in (p, qa, qb):
            _average(moment, spare)
        for x in range(rows):
            for y in range(columns):
                u, v, w = a[x, y], b[x, y], p[x, y]
                c, s = _COHERENCE * qa[x, y], _COHERENCE * qb[x, y]
                a[x, y], b[x, y] = (w - c) * u - s * v, (w + c) * v - s * u
        for part, total in ((a, slope_real), (b, slope_imag)):
            _difference(part, channel, -1, spare)
            for x in range(rows):
                for y in range(columns):
                    total[x, y] += spare[x, y]
    for x in range(rows):
        for y in range(columns):
            slope[x, y] = complex(slope_real[x, y], slope_imag[x, y])
