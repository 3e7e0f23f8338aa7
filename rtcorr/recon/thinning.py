"""Gridding no more samples of a readout than an object's size calls for.

The signal of an object of radius ρ, in FOVs, turns by at most ρ·|Δk| from one sample to the next. So a whole
head needs fewer samples than an oversampled readout has, and a tile of it fewer still.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rtcorr.fourier.buffers import read_only
from rtcorr.recon.problem import Problem
from rtcorr.recon.tile_kernels import NEIGHBOURS
from rtcorr.runtime import simd
from rtcorr.runtime.arrays import Complex, Int, Real, pixel_grid
from rtcorr.runtime.jit import kernel

# A Kaiser filter that reaches so many kept samples either way, and has this shape, is flat to 0.2% up to
# so many turns per kept sample.
_REACH, _SHAPE, _PASSED_TURNS = 12, 5.0, 0.43
_LEAST_STRIDE = 1.5
# A tile's corner may turn so far from node to node. That leaves an RMS error of under 0.1%.
_NODE_TURNS, _RIDGE = 0.33, 1e-7


class Thinning:
    """A low-pass filter along each shot, and then every `stride`-th sample. A shot's ends stay as they are.

    The filter passes the signal of every pixel in the mask, so the model of the `kept` samples is unchanged.
    It averages their noise, so each takes the density weight of all that it stands for.
    """

    def __init__(self, problem: Problem) -> None:
        shots, length = problem.sampling.shape
        radius = np.hypot(*pixel_grid(problem.sampling.matrix))[problem.mask].max()
        stride = min(_PASSED_TURNS / _fastest_turns(problem, radius), length / (8 * _REACH))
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
        return data if self.stride == 1 else _filter(read_only(data), self.kept, self._filtered, self._taps)


class Nodes:
    """The few samples at which a tile's signal is computed, and how the `kept` ones follow from them.

    Each is the least-squares estimate from `NEIGHBOURS` nodes of its shot, for white noise in a centred tile
    that has these `sides`, in FOVs. Shots must have twice as many samples.
    """

    def __init__(self, problem: Problem, kept: Int, sides: Real) -> None:
        sampling, (shots, length) = problem.sampling, problem.sampling.shape
        # Two samples correlate by the sinc of their distance along each of these axes.
        range_hz = np.ptp(problem.effective_hz[problem.mask])
        places = np.column_stack([sampling.k * sides, sampling.times_s * range_hz])
        fastest = _fastest_turns(problem, np.hypot(*sides) / 2)
        stride = int(np.clip(_NODE_TURNS / fastest, 1, length // (2 * NEIGHBOURS)))
        # They lie twice as close at the ends, where a sample has neighbours on one side only.
        ends = np.arange(NEIGHBOURS) * stride // 2
        own = np.unique(np.concatenate([ends, np.arange(0, length, stride), length - 1 - ends]))
        self.samples: Int = (length * np.arange(shots)[:, None] + own).ravel()
        first = np.clip(np.searchsorted(own, kept % length) - NEIGHBOURS // 2, 0, len(own) - NEIGHBOURS)
        self.firsts: Int = (kept // length * len(own) + first).astype(np.int32)
        """Each kept sample's first neighbour."""
        near = sliding_window_view(places[self.samples], NEIGHBOURS, axis=0)
        among = np.sinc(near[..., None] - near[..., None, :]).prod(axis=1) + _RIDGE * np.eye(NEIGHBOURS)
        towards = np.sinc(near[self.firsts] - places[kept, :, None]).prod(axis=1)
        shares = np.einsum("nij,nj->ni", np.linalg.inv(among)[self.firsts], towards)
        self.shares: Real = np.ascontiguousarray(shares, np.float32)
        """Shape (kept sample, neighbour)."""


def _fastest_turns(problem: Problem, radius: float) -> float:
    """Return the most that a pixel within `radius` turns from one sample to the next, with the fields."""
    sampling, phase = problem.sampling, problem.phase
    k_steps = np.diff(sampling.k.T.reshape(2, *sampling.shape))
    steps = np.abs(np.diff(phase.time_courses.reshape(-1, *sampling.shape)))
    largest = np.abs(phase.maps[:, problem.mask]).max(axis=1)
    turns = radius * np.hypot(*k_steps) + np.tensordot(largest, steps, 1)
    return float(turns.max(initial=1e-9))


def warm_up() -> None:
    """Load the kernel, which no small problem needs."""
    data, kept = read_only(np.zeros((1, 1), np.complex64)), np.zeros(1, np.intp)
    _filter(data, kept, np.zeros(1, bool), np.zeros(simd.LANES, np.float32))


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
