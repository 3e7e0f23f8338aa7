"""Phase that is a sum of products of a map and a time course, as that of every field here is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtcorr.runtime.arrays import Real


@dataclass(frozen=True, slots=True, eq=False)
class Phase:
    """``φ(r, n) = Σ_m maps[m](r) time_courses[m](n)``, in turns. W holds ``exp(−2πi φ)``.

    For the static field the map is Δf and the time course is the time.
    """

    maps: Real
    """Shape (term, x, y)."""
    time_courses: Real
    """Shape (term, sample)."""
    simpler: "Phase | None" = None
    """An approximation in fewer terms, for where the tolerance allows it."""

    @staticmethod
    def sum(phases: Sequence["Phase"]) -> "Phase":
        """Return the terms of them all."""
        simpler = Phase.sum([p.simpler or p for p in phases]) if any(p.simpler for p in phases) else None
        maps, courses = zip(*((p.maps, p.time_courses) for p in phases), strict=True)
        return Phase(np.concatenate(maps), np.concatenate(courses), simpler)

    def __neg__(self) -> "Phase":
        return Phase(-self.maps, self.time_courses)

    def frequency_hz(self, times_s: Real) -> Real:
        """Return the static field that comes nearest to it: each pixel's least-squares slope in time."""
        times_s = times_s - times_s.mean()
        return np.tensordot(self.time_courses @ times_s / (times_s @ times_s or 1), self.maps, 1)

    def rms_rad(self, pixel_weights: Real, sample_weights: Real) -> float:
        """Return its weighted RMS over pixels and samples."""
        maps, weights = self.maps.reshape(len(self.maps), -1), pixel_weights.ravel()
        in_space = (maps * weights) @ maps.T / weights.sum()
        in_time = (self.time_courses * sample_weights) @ self.time_courses.T / sample_weights.sum()
        return float(2 * np.pi * np.sqrt(max(np.sum(in_space * in_time), 0)))
