"""Complex64 products without temporaries or the GIL. Arrays are contiguous and of one size."""

import numpy as np

from rtcorr.runtime import simd
from rtcorr.runtime.arrays import Complex, Real
from rtcorr.runtime.jit import inline, kernel


@kernel
def multiply(a: Complex, b: Complex, out: Complex) -> None:
    """``out = a * b``."""
    whole = a.size - a.size % simd.LANES
    for i in range(0, whole, simd.LANES):
        simd.store(out, i, simd.multiply(simd.load(a, i), simd.load(b, i)))
    for i in range(whole, a.size):
        out.flat[i] = a.flat[i] * b.flat[i]


@kernel
def multiply_add(a: Complex, b: Complex, out: Complex) -> None:
    """``out += a * b``."""
    whole = a.size - a.size % simd.LANES
    for i in range(0, whole, simd.LANES):
        simd.store(out, i, simd.add(simd.multiply(simd.load(a, i), simd.load(b, i)), simd.load(out, i)))
    for i in range(whole, a.size):
        out.flat[i] += a.flat[i] * b.flat[i]


@inline
def cos_sin(turns: np.float32) -> tuple[np.float32, np.float32]:
    """Return the cosine and sine of ``2π turns``, to 1e-6, in a form that vectorises.

    Taylor series of the half angle, which lies within ±π/2, then the double-angle formulas.
    """
    f = np.float32
    x = (turns - np.rint(turns)) * f(np.pi)
    s = x * x
    sin = f(1 / 120) + s * (f(-1 / 5040) + s * (f(1 / 362880) - s * f(1 / 39916800)))
    sin = x * (f(1) + s * (f(-1 / 6) + s * sin))
    cos = f(1 / 24) + s * (f(-1 / 720) + s * (f(1 / 40320) - s * f(1 / 3628800)))
    cos = f(1) + s * (f(-1 / 2) + s * cos)
    return cos * cos - sin * sin, f(2) * sin * cos


@kernel
def demodulate(a: Complex, times_s: Real, frequency_hz: float, out: Complex) -> None:
    """``out = a * exp(2πi frequency_hz times_s)``, for float32 times."""
    source, target = a.reshape(-1).view(np.float32), out.reshape(-1).view(np.float32)
    times, frequency = times_s.reshape(-1), np.float32(frequency_hz)
    for i in range(times.size):
        cos, sin = cos_sin(frequency * times[i])
        real, imaginary = source[2 * i], source[2 * i + 1]
        target[2 * i] = real * cos - imaginary * sin
        target[2 * i + 1] = real * sin + imaginary * cos
