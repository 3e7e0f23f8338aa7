"""Removing a readout's oversampling, so that the solver's steps grid fewer samples."""

import numpy as np

from rtcorr.recon.problem import Problem
from rtcorr.runtime import simd
from rtcorr.runtime.arrays import Complex, Int, Real, pixel_grid
from rtcorr.runtime.jit import kernel

# A Kaiser filter that reaches so many kept samples either way, and has this shape, is flat to 0.2% up to
# so many turns per kept sample.
_REACH, _SHAPE, _PASSED_TURNS = 12, 5.0, 0.43
_LEAST_STRIDE = 1.5


class Thinning:
    """A low-pass filter along each shot, and then every `stride`-th sample. A shot's ends stay as they are.

    The filter passes the signal of every pixel in the mask, so the model of the `kept` samples is unchanged.
    It averages their noise, so each takes the density weight of all that it stands for.
    """

    def __init__(self, problem: Problem) -> None:
        shots, length = problem.sampling.shape
        stride = min(_PASSED_TURNS / _fastest_turns(problem), length / (8 * _REACH))
        self.stride = stride = stride if stride >= _LEAST_STRIDE else 1
        reach, n = int(_REACH * stride) // 2 * 2, np.arange(length)
        taps = np.sinc(np.arange(-reach, reach + 1) / stride) * np.kaiser(2 * reach + 1, _SHAPE)
        self._taps = np.pad(taps / taps.sum(), (0, simd.LANES - 1)).astype(np.float32)
        middle = (n >= reach) & (n + len(self._taps) - reach <= length)
        kept = np.flatnonzero(~middle | (n % stride < 1))
        self.kept: Int = (length * np.arange(shots)[:, None] + kept).ravel()
        self._filtered = np.tile(middle[kept], shots)
        nearest = np.searchsorted((self.kept[1:] + self.kept[:-1]) / 2, np.arange(shots * length))
        self.weights: Real = np.bincount(nearest, np.abs(problem.sampling.weights)).astype(np.float32)

    def __call__(self, data: Complex) -> Complex:
        """Return the kept samples of contiguous data[coil, sample]."""
        if self.stride == 1:
            return data
        data = data.view()
        data.flags.writeable = False  # As in gridding.
        return _filter(data, self.kept, self._filtered, self._taps)


def _fastest_turns(problem: Problem) -> float:
    """Return a bound on how far the phase of any pixel in the mask turns from one sample to the next."""
    sampling, phase = problem.sampling, problem.phase
    radius = np.hypot(*pixel_grid(sampling.matrix))[problem.mask].max()
    k_steps = np.diff(sampling.k.T.reshape(2, *sampling.shape))
    steps = np.abs(np.diff(phase.time_courses.reshape(-1, *sampling.shape)))
    turns = radius * np.hypot(*k_steps) + np.tensordot(np.abs(phase.maps[:, problem.mask]).max(axis=1), steps, 1)
    return float(turns.max(initial=1e-9))


@kernel
def _filter(data: Complex, kept: Int, filtered: Int, taps: Real) -> Complex:
    coils, samples = data.shape
    out, reach = np.zeros((coils, len(kept)), np.complex64), (len(taps) - simd.LANES) // 2
    for coil in range(coils):
        for n in range(len(kept)):
            if not filtered[n]:
                out[coil, n] = data[coil, kept[n]]
                continue
            at = coil * samples + kept[n] - reach
            total = simd.scale(simd.load(data, at), simd.load_real(taps, 0))
            for tap in range(simd.LANES, len(taps), simd.LANES):
                total = simd.scale_add(simd.load(data, at + tap), simd.load_real(taps, tap), total)
            simd.add_total(out, coil * len(kept) + n, total)
    return out
