"""Fewer, virtual coils that span the same sensitivities.

Across one slice, the sensitivities of many coils are nearly dependent. The combination uses only the
part of the data that lies in their span, so the rest need not be gridded.
"""

from dataclasses import dataclass

import numpy as np

from rtcorr.coils.combination import Combination, normalise, principal, root_sum_of_squares
from rtcorr.runtime import simd
from rtcorr.runtime.arrays import Bool, Complex, Real
from rtcorr.runtime.jit import inline, kernel
from rtcorr.runtime.threads import per_thread, share

MOST_LOST = 0.01
"""No pixel may lose more of its coil weights' energy, which is 0.5% of its signal-to-noise ratio."""

# Samples are mixed a tile at a time, from a copy that stays in the cache. Its rows are no power of two long,
# or they would share a few cache sets.
_TILE = 260
_UNIT = np.array([1j], np.complex64)


@dataclass(frozen=True, slots=True, eq=False)
class Modes:
    """The principal components of the coil weights within a mask."""

    combination: Combination
    vectors: Complex
    """Shape (mode, coil), strongest first."""
    lost: Real
    """``lost[n, pixel]`` is the share of a masked pixel's energy that n modes miss."""

    @staticmethod
    def of(combination: Combination, mask: Bool) -> "Modes":
        inside = combination.smooth[:, mask]
        vectors = principal(inside)[1]
        energies = np.abs(vectors @ inside) ** 2
        return Modes(combination, vectors, np.tri(len(vectors), dtype=np.float32).T @ energies)

    def needed(self, residual: float) -> int | None:
        """Return how many modes leave this RMS share of the weights, or None if that saves too little."""
        for count in range(simd.LANES, int(0.75 * len(self.vectors)) + 1, simd.LANES):
            if self.residual(count) <= residual and self.lost[count].max() <= MOST_LOST:
                return count
        return None

    def in_fours(self) -> "Modes":
        """Return them all, with enough empty ones to fill their last block of four."""
        vectors = np.pad(self.vectors, ((0, -len(self.vectors) % simd.LANES), (0, 0)))
        return Modes(self.combination, vectors, np.pad(self.lost, ((0, simd.LANES), (0, 0))))

    def residual(self, count: int) -> float:
        """Return the RMS share of the weights that `count` modes miss."""
        return float(np.sqrt(self.lost[count].mean()))

    def keep(self, count: int) -> Combination:
        """Return the combination of the first modes, scaled so that the object's signal is unchanged."""
        return of_fewer(
            np.tensordot(self.vectors[:count], self.combination.smooth, 1), self.combination.after
        )


def of_fewer(weights: Complex, after: Complex) -> Combination:
    """Return the combination of some of the virtual coils. Their weights are scaled in place."""
    kept = np.maximum(root_sum_of_squares(weights), np.float32(0.7))
    return Combination(normalise(weights), after / kept)


class Mixer:
    """``virtual[mode, sample] = Σ_coil vectors[mode, coil] data[coil, sample]``, for modes in fours.

    `lost` is the share of each masked pixel's energy that they miss.
    """

    def __init__(self, vectors: Complex, lost: Real) -> None:
        self._vectors, self._factors = vectors, _in_fours(vectors)
        self.modes, self.lost = len(vectors), lost

    def __call__(self, data: Complex, threads: int, earlier: Complex | None = None) -> Complex:
        """Return the virtual coils' samples, in a buffer that this thread's next call reuses.

        A matrix that is to be applied `earlier`, such as the whitening, then costs nothing.
        """
        factors = self._factors if earlier is None else _in_fours(self._vectors @ earlier)
        shape, data = (self.modes, data.shape[1]), data.view()
        data.flags.writeable = False  # As in gridding.
        out = per_thread((Mixer, shape), lambda: np.empty(shape, np.complex64))

        def work(tiles: range) -> None:
            size = (len(data) + simd.LANES, _TILE)
            tile = per_thread((Mixer, "tile", size), lambda: np.zeros(size, np.complex64))
            _mix(data, factors, _UNIT, tiles.start, tiles.step, tile, out)

        share(work, -(-shape[1] // _TILE), threads)
        return out


def _in_fours(vectors: Complex) -> Real:
    """Return vectors[mode, coil] as `_mix` takes them."""
    fours = vectors.reshape(-1, simd.LANES, vectors.shape[1]).transpose(0, 2, 1)
    return np.ascontiguousarray(fours, np.complex64).view(np.float32)


@inline
def _copy(source: Complex, start: int, target: Complex, at: int, count: int) -> None:
    whole = count - count % simd.LANES
    for i in range(0, whole, simd.LANES):
        simd.store(target, at + i, simd.load(source, start + i))
    for i in range(whole, count):
        target.reshape(-1)[at + i] = source.reshape(-1)[start + i]


@kernel
def _mix(
    data: Complex, factors: Real, unit: Complex, first: int, step: int, tile: Complex, out: Complex
) -> None:
    """The sums with the factors' real and imaginary parts are kept apart, and joined by `unit` = i."""
    coils, samples = data.shape
    turn = simd.repeat_complex(unit, 0)
    zero = simd.scale(turn, simd.repeat_real(np.zeros(1, np.float32), 0))
    for start in range(first * _TILE, samples, step * _TILE):
        count = min(_TILE, samples - start)
        for coil in range(coils):
            _copy(data, coil * samples + start, tile, coil * _TILE, count)
        for four in range(len(factors)):
            for i in range(0, count, simd.LANES):
                a = b = c = d = e = f = g = h = zero
                for coil in range(coils):
                    value, at = simd.load(tile, coil * _TILE + i), 8 * (four * coils + coil)
                    a = simd.scale_add(value, simd.repeat_real(factors, at), a)
                    b = simd.scale_add(value, simd.repeat_real(factors, at + 1), b)
                    c = simd.scale_add(value, simd.repeat_real(factors, at + 2), c)
                    d = simd.scale_add(value, simd.repeat_real(factors, at + 3), d)
                    e = simd.scale_add(value, simd.repeat_real(factors, at + 4), e)
                    f = simd.scale_add(value, simd.repeat_real(factors, at + 5), f)
                    g = simd.scale_add(value, simd.repeat_real(factors, at + 6), g)
                    h = simd.scale_add(value, simd.repeat_real(factors, at + 7), h)
                at = coils * _TILE + i
                simd.store(tile, at, simd.add(a, simd.multiply(b, turn)))
                simd.store(tile, at + _TILE, simd.add(c, simd.multiply(d, turn)))
                simd.store(tile, at + 2 * _TILE, simd.add(e, simd.multiply(f, turn)))
                simd.store(tile, at + 3 * _TILE, simd.add(g, simd.multiply(h, turn)))
            for lane in range(simd.LANES):
                _copy(tile, (coils + lane) * _TILE, out, (simd.LANES * four + lane) * samples + start, count)
