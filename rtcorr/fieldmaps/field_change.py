"""How a slice's field has changed since a reference frame, from the phases of the two images."""

import heapq

import numpy as np

from rtcorr.fourier.blur import blur
from rtcorr.runtime.arrays import Complex, Real, largest_part
from rtcorr.runtime.jit import kernel

_FINE_PIXELS, _COARSE_PIXELS = 1.0, 3.0
# A phase counts fully where the product of the images is above both: this share of the reference's
# brightest, squared, and this multiple of the noise's variance. Below a quarter of that it is ignored.
_FAINT, _ABOVE_NOISE = 0.07, 12.0
# Where trusted pixels are less than this share of the neighbourhood, the change fades to the slice's mean.
_FEW = np.float32(0.02)


class FieldChange:
    """``δ = −arg(image · conj(reference)) / (2π TE)``, smoothed over about a pixel.

    The coils' and the tissue's own phases cancel, and a change of magnitude such as BOLD has no part in it.
    Each image is held against the reference alone, so errors do not add up, and any thread may call it.
    """

    def __init__(self, reference: Complex, echo_time_s: float) -> None:
        self._scale = np.float32(1 / largest_part(reference))
        self._conjugate, self._echo_time_s = (reference * self._scale).conj(), echo_time_s
        self._faint = _FAINT**2 * float(np.percentile(np.abs(self._conjugate), 99)) ** 2

    def __call__(self, image: Complex, expected_hz: float = 0.0) -> Real:
        """Return δ[x, y] in Hz, on the image's own pixels.

        Wraps are undone in space. Of the means that differ by 1/TE, it has that nearest to `expected_hz`.
        Pixels with no signal take their surroundings' change, and a slice with none takes `expected_hz`.
        """
        product = image * self._scale * self._conjugate
        smooth = blur(product.real, _FINE_PIXELS) + 1j * blur(product.imag, _FINE_PIXELS)
        strength = np.abs(smooth)
        # Smoothing takes one variance of the noise off the product's size, with signal or without.
        variance = float(np.median((blur(np.abs(product), _FINE_PIXELS) - strength)[::2, ::2]))
        full = max(self._faint, _ABOVE_NOISE * variance, 1e-30)
        trust = np.clip((4 * strength / np.float32(full) - 1) / 3, 0, 1)
        if not trust.any():
            return np.full(image.shape, expected_hz, np.float32)
        expected_turns = -expected_hz * self._echo_time_s
        mean = np.complex64(np.exp(1j * np.angle(np.sum(smooth * trust))))
        mean_turns = float(np.angle(mean)) / (2 * np.pi)
        mean_turns -= round(mean_turns - expected_turns)
        turns = np.angle(smooth * mean.conj()) / np.float32(2 * np.pi)
        if _has_wraps(np.where(trust > 0, turns, np.nan)):
            turns = _unwrapped(turns, strength * (trust > 0))
        around = blur(trust * turns, _COARSE_PIXELS) / (blur(trust, _COARSE_PIXELS) + _FEW)
        turns = around + trust * (turns - around)
        return np.asarray((turns + mean_turns) / -self._echo_time_s, np.float32)


def _has_wraps(turns: Real) -> bool:
    return any((np.abs(np.diff(turns, axis=axis)) > 0.5).any() for axis in (0, 1))


@kernel
def _unwrapped(turns: Real, strength: Real) -> Real:
    """Return turns[x, y] without jumps where `strength` is positive.

    Each region grows into its strongest neighbour first, so that a wrong step in weak signal does not
    spread. It then gets the whole turns that put its mean nearest zero.
    """
    height, width = turns.shape
    out, waiting = turns.copy().ravel(), (strength > 0).ravel()
    weights, region = strength.ravel(), np.empty(turns.size, np.int64)
    for seed in range(turns.size):
        if not waiting[seed]:
            continue
        waiting[seed] = False
        edge, count = [(-weights[seed], seed)], 0
        while edge:
            here = heapq.heappop(edge)[1]
            region[count] = here
            count += 1
            x, y = divmod(here, width)
            for step, inside in ((-width, x > 0), (width, x < height - 1), (-1, y > 0), (1, y < width - 1)):
                there = here + step
                if inside and waiting[there]:
                    waiting[there] = False
                    out[there] -= np.rint(out[there] - out[here])
                    heapq.heappush(edge, (-weights[there], there))
        total = weight = 0.0
        for index in range(count):
            total += weights[region[index]] * out[region[index]]
            weight += weights[region[index]]
        for index in range(count):
            out[region[index]] -= np.rint(total / weight)
    return out.reshape(turns.shape)


def warm_up() -> None:
    """Compile or load the kernel before a frame needs it."""
    _unwrapped(np.zeros((2, 2), np.float32), np.ones((2, 2), np.float32))
