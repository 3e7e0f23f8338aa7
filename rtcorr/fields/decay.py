"""The loss of signal by dephasing across a slice, tabulated for one readout."""

import math

import numpy as np

from rtcorr.fourier.direct import Damping, EncodingMatrix
from rtcorr.fourier.sampling import Sampling
from rtcorr.runtime.arrays import Complex, Real

_TABLE = 4097
# Signal that has fallen to √_LOST of itself is recovered by half. No gain exceeds 1/(2√_LOST).
_LOST = 0.0025


class Decay:
    """The conjugate of ``H(t g(r))``, tabulated against ``rates(r) · t``, which lies within ±1.

    g has shape (x, y). H is the transform of a slice profile that has these `weights` at `z_m`.
    """

    def __init__(self, gradient_hz_per_m: Real, z_m: Real, weights: Real, sampling: Sampling) -> None:
        self.dephasing, self.centre_s = (gradient_hz_per_m, z_m, weights), sampling.centre_s
        longest_s = max(float(np.abs(sampling.since_excitation_s).max()), 1e-9)
        reach_per_m = max(float(np.abs(gradient_hz_per_m).max()) * longest_s, 1e-9)
        self.rates: Real = gradient_hz_per_m / reach_per_m
        self._turns, self._weights = z_m * reach_per_m, weights
        self.turns = float(np.sqrt(self._weights @ self._turns**2))
        """The RMS phase across the slice, at an argument of 1."""
        waves = EncodingMatrix(np.linspace(-1, 1, _TABLE)[None], self._turns[None])
        self._table = waves.times(self._weights[:, None].astype(np.complex64))[:, 0]

    def damping(self, rates: Real, times_s: Real) -> Damping:
        """Return it for some pixels' rates, and times from t₀."""
        return Damping(self._table, rates, times_s + self.centre_s)

    def series(self, order: int) -> dict[int, complex]:
        """Return its Taylor coefficients by power. A symmetric profile has no odd ones."""
        moments = {n: float(self._weights @ self._turns**n) for n in range(order + 1)}
        kept = [n for n in moments if abs(moments[n]) > 1e-4 * self.turns**n]
        return {n: (2j * np.pi) ** n * moments[n] / math.factorial(n) for n in kept}

    def at_centre(self) -> Complex:
        """Return it at t₀, shape (x, y)."""
        return np.asarray(np.interp(self.rates * self.centre_s, np.linspace(-1, 1, _TABLE), self._table))

    def restraint(self) -> Real:
        """Return the weight of |f|² that keeps noise bounded where signal is lost. It is 0 where none is."""
        return np.asarray(_LOST * np.maximum(1 - np.abs(self.at_centre()) ** 2, 0))

    def gain(self) -> Complex:
        """Return the factor by which the signal at t₀, and its noise, are raised: 1/H, but at most 10."""
        left = self.at_centre()
        return np.asarray(left / (np.abs(left) ** 2 + self.restraint()))
