"""Dephasing across the slice: the factor H(t g) of Fessler and Noll."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rtcorr.fourier.direct import Damping, EncodingMatrix
from rtcorr.runtime.arrays import Complex, Real
from rtcorr.runtime.checks import array, finite, number, one_of
from rtcorr.runtime.errors import InputError

_TABLE = 4097
# Signal that has fallen to √_LOST of itself is recovered by half. No gain exceeds 1/(2√_LOST).
_LOST = 0.0025


class ThroughPlane:
    """``H(t g(r))``, with H the Fourier transform of the slice profile and H(0) = 1.

    Parameters
    ----------
    gradient_hz_per_m
        g, the field's slope along the slice's normal, shape (x, y).
    thickness_m
        Δz, for a named profile.
    profile
        ``rect``; ``gaussian``, which is exp(−π (z/Δz)²); or a measured one as rows of z in metres and
        amplitude.
    """

    def __init__(
        self,
        gradient_hz_per_m: ArrayLike,
        *,
        thickness_m: float | None = None,
        profile: Literal["gaussian", "rect"] | ArrayLike = "rect",
    ) -> None:
        gradient = array("gradient_hz_per_m", gradient_hz_per_m, np.float64, ("x", "y"))
        self._gradient_hz_per_m = finite("gradient_hz_per_m", gradient).copy()
        if isinstance(profile, str):
            one_of("profile", profile, ("gaussian", "rect"))
            z, weights = np.polynomial.legendre.leggauss(128)
            z, weights = (
                (z / 2, weights) if profile == "rect" else (2 * z, weights * np.exp(-4 * np.pi * z * z))
            )
            z_m = z * number("thickness_m", thickness_m, 1e-5, 0.5)
        else:
            rows = finite("profile", array("profile", profile, np.float64, ("point", 2)))
            z_m, amplitudes = rows[np.argsort(rows[:, 0])].T
            if len(z_m) < 3 or not 0 < np.ptp(z_m) < 0.5 or amplitudes.sum() <= 0:
                raise InputError(
                    "profile must have three or more rows of z in metres and a positive amplitude"
                )
            edges_m = np.linspace(z_m[0], z_m[-1], 1025)
            middles_m = (edges_m[1:] + edges_m[:-1]) / 2
            z_m, weights = middles_m, np.interp(middles_m, z_m, amplitudes)
        self._z_m, self._weights = z_m, weights / weights.sum()


class Decay:
    """The conjugate of H, for one readout. Its argument is ``rates · (t − t₀ + centre_s)``, within ±1."""

    def __init__(self, field: ThroughPlane, times_s: Real, centre_s: float) -> None:
        self.centre_s = centre_s
        longest_s = max(float(np.abs(times_s + centre_s).max()), 1e-9)
        reach_per_m = max(float(np.abs(field._gradient_hz_per_m).max()) * longest_s, 1e-9)
        self.rates: Real = field._gradient_hz_per_m / reach_per_m
        self._turns, self._weights = field._z_m * reach_per_m, field._weights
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
        return {
            n: (2j * np.pi) ** n * moment / math.factorial(n)
            for n, moment in moments.items()
            if abs(moment) > 1e-4 * self.turns**n
        }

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
