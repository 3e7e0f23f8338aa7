"""Dynamic fields as a field camera gives them: solid harmonics, each with its phase against time."""

import numpy as np
from numpy.typing import ArrayLike

from rtcorr.fields.phase import Phase
from rtcorr.fields.plane import Plane
from rtcorr.fourier.sampling import Sampling
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.checks import array, finite
from rtcorr.runtime.errors import InputError

TERMS = 20
"""Sixteen harmonics, then the four concomitant terms."""


def harmonics(points_m: Real) -> Real:
    """Return the terms [20, ...] at points_m[3, ...]. They are not normalised, as in Wilm's table 1."""
    x, y, z = points_m
    r2 = x * x + y * y + z * z
    second = (x * y, z * y, 3 * z * z - r2, x * z, x * x - y * y)
    third = (3 * y * x * x - y**3, x * y * z, (5 * z * z - r2) * y, 5 * z**3 - 3 * z * r2)
    rest = ((5 * z * z - r2) * x, (x * x - y * y) * z, x**3 - 3 * x * y * y)
    return np.array([np.ones_like(x), x, y, z, *second, *third, *rest, z * z, x * x + y * y, x * z, y * z])


class Harmonics:
    """A measured phase ``Σ_l k_l(t) h_l(r)``, which enters the signal as ``exp(+i phase)``.

    Its first order within the slice is `trajectory`, which the plan must be given. All else is in W, also
    the phase at the slice's centre, so the samples must not have been demodulated to that.

    Parameters
    ----------
    coefficients
        Shape (shot, sample, term), in rad/mⁿ. The terms are the first 4, 9, 16 or 20 of: 1; x, y, z; xy, zy,
        3z²−r², xz, x²−y²; 3yx²−y³, xyz, (5z²−r²)y, 5z³−3zr², (5z²−r²)x, (x²−y²)z, x³−3xy²; z², x²+y², xz, yz.
    fov_m, position_m, directions
        As for `Concomitant`, in the frame of the coefficients.
    """

    def __init__(
        self,
        coefficients: ArrayLike,
        *,
        fov_m: ArrayLike,
        position_m: ArrayLike = (0, 0, 0),
        directions: ArrayLike = ((1, 0, 0), (0, 1, 0)),
    ) -> None:
        shapes = (("shot", "sample", terms) for terms in (4, 9, 16, TERMS))
        self._coefficients = finite("coefficients", array("coefficients", coefficients, np.float64, *shapes))
        self._plane = Plane.of(fov_m, position_m, directions)

    @property
    def trajectory(self) -> Real:
        """Shape (shot, sample, 2), in cycles/FOV."""
        plane = self._plane
        return np.asarray(self._coefficients[..., 1:4] @ plane.directions.T * plane.fov_m / (-2 * np.pi))

    def _phase(self, sampling: Sampling) -> Phase:
        k = self.trajectory.reshape(-1, 2)
        if k.shape != sampling.k.shape or np.abs(k - sampling.k).max() > 0.01:
            raise InputError("measured fields replace the trajectory; give the plan their .trajectory")
        turns = self._coefficients.reshape(len(k), -1).T / (-2 * np.pi)
        at_centre = harmonics(self._plane.position_m)[: len(turns)]
        maps = harmonics(self._plane.points_m(sampling.matrix))[: len(turns)] - at_centre[:, None, None]
        maps[0], turns[0] = 1, at_centre @ turns
        used = [0, *(term for term in range(4, len(turns)) if turns[term].any() and maps[term].any())]
        return Phase(maps[used], turns[used])
