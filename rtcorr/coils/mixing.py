"""Virtual coils, made from the samples before anything else: white in their noise, and perhaps fewer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtcorr.coils.combination import principal, root_sum_of_squares
from rtcorr.runtime.arrays import Complex, Real

SAMPLES_PER_COIL = 10
"""A noise scan with fewer says too little."""

# No mode is raised by more than the root of this, against the median: a dead coil has no noise to measure.
_MOST_GAIN = 100.0
# Noise whose variances differ by less than this factor, beyond chance, is white enough.
_WHITE = 1.3


def whitening(products: Complex, samples: int) -> Complex | None:
    """Return W with ``W Ψ Wᴴ ∝ 1``, from ``Σ n nᴴ`` over so many samples; None if the noise is white."""
    variances, modes = np.linalg.eigh(products)
    if not (usual := np.median(variances)) > 0:
        return None
    # Chance alone spreads the eigenvalues this far (Marchenko and Pastur).
    root = np.sqrt(len(products) / samples)
    if variances[-1] <= _WHITE * ((1 + root) / (1 - root)) ** 2 * variances[0]:
        return None
    gains = np.sqrt(usual / np.maximum(variances, usual / _MOST_GAIN))
    return np.asarray((modes * gains) @ modes.conj().T, np.complex64)


def strongest(signal: Complex, energy: float) -> Complex:
    """Return the fewest of those mixes that keep this share of the energy."""
    energies, modes = principal(signal)
    return modes[: np.searchsorted(np.cumsum(energies), energy * energies.sum()) + 1]


def few_coils(signal: Complex, count: int) -> Complex:
    """Return signal[coil, ...] in at most `count` virtual coils, for estimates that need no more."""
    if len(signal) <= count:
        return signal
    return np.tensordot(principal(signal.reshape(len(signal), -1)[:, ::7])[1][:count], signal, 1)


@dataclass(frozen=True, eq=False)
class Mixing:
    """``virtual = modes · white · data``. Either may be absent."""

    white: Complex | None = None
    modes: Complex | None = None

    @cached_property
    def matrix(self) -> Complex | None:
        """Their product, shape (virtual coil, coil)."""
        if self.modes is None or self.white is None:
            return self.white if self.modes is None else self.modes
        return np.asarray(self.modes @ self.white)

    def __call__(self, data: Complex) -> Complex:
        """Return the virtual coils of data[coil, ...]."""
        return data if self.matrix is None else np.tensordot(self.matrix, data, 1)

    def shading(self, unit: Complex) -> Real:
        """Return the real coils' norm, for virtual sensitivities of unit norm.

        An image times this has the brightness that it would have without whitening.
        """
        if self.white is None:
            return np.ones(unit.shape[1:], np.float32)
        back = np.linalg.inv(self.white)
        if self.modes is not None:
            back = back @ self.modes.conj().T
        return root_sum_of_squares(np.tensordot(back, unit, 1))
