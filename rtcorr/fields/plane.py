"""Where a slice's pixels lie in the magnet."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from rtcorr.runtime.arrays import Matrix, Real, pixel_grid
from rtcorr.runtime.checks import array, finite
from rtcorr.runtime.errors import InputError


@dataclass(frozen=True, slots=True, eq=False)
class Plane:
    """A slice, in metres from isocentre."""

    fov_m: Real
    position_m: Real
    directions: Real
    """Read and phase, as rows."""

    @staticmethod
    def of(fov_m: ArrayLike, position_m: ArrayLike, directions: ArrayLike) -> "Plane":
        """Check what a user gave. `directions` may have the slice's normal as a third row."""
        fov = finite("fov_m", array("fov_m", fov_m, np.float64, (1,), (2,)))
        position = finite("position_m", array("position_m", position_m, np.float64, (3,)))
        axes = finite("directions", array("directions", directions, np.float64, (2, 3), (3, 3)))[:2]
        if fov.min() <= 0 or max(fov.max(), np.abs(position).max()) > 2:
            raise InputError("fov_m must be positive, and it and position_m must be in metres")
        if np.abs(axes @ axes.T - np.eye(2)).max() > 0.02:
            raise InputError("directions must be perpendicular unit vectors: read, then phase, as rows")
        return Plane(np.broadcast_to(fov, 2), position, axes)

    def points_m(self, matrix: Matrix) -> Real:
        """Return the pixels' positions, shape (3, x, y)."""
        steps_m = self.directions.T * self.fov_m
        return np.asarray(np.tensordot(steps_m, pixel_grid(matrix), 1) + self.position_m[:, None, None])
