"""Fewer, virtual coils that span the same sensitivities.

Across one slice, the sensitivities of many coils are nearly dependent. The combination uses only the
part of the data that lies in their span, so the rest need not be gridded.
"""

from dataclasses import dataclass

import numpy as np

from rtcorr.coils.combination import Combination, normalise, principal, root_sum_of_squares
from rtcorr.fourier.buffers import read_only, scratch
from rtcorr.runtime import simd
from rtcorr.runtime.arrays import Bool, Complex, Real
from rtcorr.runtime.jit import kernel
from rtcorr.runtime.threads import share

MOST_LOST = 0.01
"""No pixel may lose more of its coil weights' energy, which is 0.5% of its signal-to-noise ratio."""

# So many samples are mixed at a time. Memory gives longer runs of each coil's more quickly.
_STEP = 64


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
        weights = np.tensordot(self.vectors[:count], self.combination.smooth, 1)
        return of_fewer(weights, self.combination.after)


def of_fewer(weights: Complex, after: Complex) -> Combination:
    """Return the combination of some of the virtual coils. Their weights are scaled in place."""
    kept = np.maximum(root_sum_of_squares(weights), np.float32(0.7))
    return Combination(normalise(weights), after / kept)


class Mixer:
    """``virtual[mode, sample] = Σ_coil vectors[mode, coil] data[coil, sample]``, for an even number of modes.

    `lost` is the share of each masked pixel's energy that they miss.
    """

    def __init__(self, vectors: Complex, lost: Real) -> None:
        self._vectors, self.modes, self.lost = np.array(vectors, np.complex64, order="C"), len(vectors), lost

    def __call__(self, data: Complex, threads: int, earlier: Complex | None = None) -> Complex:
        """Return the virtual coils' samples, in a buffer that this thread's next call reuses.

        A matrix that is to be applied `earlier`, such as the whitening, then costs nothing.
        """
        vectors = self._vectors if earlier is None else np.asarray(self._vectors @ earlier, np.complex64)
        data, steps = read_only(data), data.shape[1] // _STEP
        out = scratch("virtual coils", self.modes, data.shape[1])

        def work(own: range) -> None:
            first, last = (steps * n // own.step * _STEP for n in (own.start, own.start + 1))
            _mix(data, vectors.view(np.float32), first, last, out)

        share(work, threads, threads)
        out[:, steps * _STEP :] = vectors @ data[:, steps * _STEP :]
        return out


@kernel
def _mix(data: Complex, factors: Real, first: int, last: int, out: Complex) -> None:
    """Mix samples `first` to `last`, two modes at a time.

    The sums with the real and the imaginary parts of factors[mode, 2 coil + part] are joined at the end.
    """
    (coils, samples), row = data.shape, factors.shape[1]
    # Each step works from a copy. Coils that lie 2ⁿ bytes apart would fight over one cache set.
    copy = np.zeros((_STEP // simd.DOUBLE, coils, simd.DOUBLE), np.complex64)
    zero = simd.load_double(copy, 0)
    for n in range(first, last, _STEP):
        for coil in range(coils):
            for i in range(0, _STEP, simd.DOUBLE):
                value = simd.load_double(data, coil * samples + n + i)
                simd.store_double(copy, i * coils + coil * simd.DOUBLE, value, zero)
        for mode in range(0, len(factors), 2):
            for i in range(0, _STEP, simd.DOUBLE):
                a = b = c = d = zero
                for coil in range(coils):
                    value, at = simd.load_double(copy, i * coils + coil * simd.DOUBLE), mode * row + 2 * coil
                    a = simd.scale_add_double(value, factors, at, a)
                    b = simd.scale_add_double(value, factors, at + 1, b)
                    c = simd.scale_add_double(value, factors, at + row, c)
                    d = simd.scale_add_double(value, factors, at + row + 1, d)
                simd.store_double(out, mode * samples + n + i, a, b)
                simd.store_double(out, (mode + 1) * samples + n + i, c, d)
