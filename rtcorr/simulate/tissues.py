"""A brain's grey matter, white matter and fluid: an analytic one, or one from the user's volumes.

Positions are LPS, in metres, fixed to the head. Their origin is the isocentre while the head is at rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError

Tissues = Callable[[Real], Real]
"""From points [..., 3] to the fractions [..., 3] of grey matter, white matter and fluid there."""

Triple = tuple[float, float, float]

ISOCENTRE_MNI_MM = (0.0, -17.0, 10.0)
"""The point of the MNI152 space that lies at the isocentre."""

_EDGE_M = 0.0025


@dataclass(frozen=True, eq=False)
class Grid:
    """Volumes [i, j, k, channel] that are read at any point by trilinear interpolation."""

    values: Real
    to_index: Real
    """Shape (3, 4): from a position to indices. Beyond the grid, its faces' values hold."""

    def __call__(self, points_m: Real) -> Real:
        """Return the channels [..., channel] at points [..., 3]."""
        ni, nj, nk, channels = self.values.shape
        at = self.to_index[:, :3] @ points_m.reshape(-1, 3).T + self.to_index[:, 3:]
        at = np.clip(at, 0, np.array([[ni], [nj], [nk]]) - 1.000001)
        below = at.astype(np.intp)
        above = (at - below).astype(np.float32)
        weights, first = (1 - above, above), (below[0] * nj + below[1]) * nk + below[2]
        rows, total = self.values.reshape(-1, channels), np.zeros((len(first), channels), np.float32)
        for i, j, k in product((0, 1), repeat=3):
            corner = rows.take(first + (i * nj + j) * nk + k, axis=0)
            total += corner * (weights[i][0] * weights[j][1] * weights[k][2])[:, None]
        return total.reshape(*points_m.shape[:-1], channels)


def from_volumes(grey: Real, white: Real, fluid: Real, affine: Real) -> Tissues:
    """Return the tissues of three volumes of fractions, whose `affine` leads to MNI152 millimetres.

    They should be finer than the scan's voxels, and zero on their faces.
    """
    if not grey.shape == white.shape == fluid.shape or grey.ndim != 3:
        raise InputError("the tissue volumes must be 3D and of one shape; resample them to one grid")
    fractions = np.ascontiguousarray(np.stack([grey, white, fluid], axis=-1), np.float32)
    if not (fractions.min() > -0.01 and 0 < fractions.max() < 1.01):
        raise InputError("the tissue volumes must hold fractions from 0 to 1; scale them")
    to_mni = np.diag([-1e3, -1e3, 1e3, 1])
    to_mni[:3, 3] = ISOCENTRE_MNI_MM
    return Grid(fractions, np.linalg.solve(affine, to_mni)[:3])


def depth_m(points_m: Real, centre_m: Triple, semi_axes_m: Triple) -> Real:
    """Return how deep each point lies in an ellipsoid: the distance near its surface, negative outside."""
    scaled = [(points_m[..., n] - centre_m[n]) / semi_axes_m[n] for n in range(3)]
    radius = np.sqrt(sum(one * one for one in scaled) + 1e-9)
    slope = np.sqrt(sum((one / axis) ** 2 for one, axis in zip(scaled, semi_axes_m, strict=True)) + 1e-6)
    return np.asarray((1 - radius) * radius / slope)


def fraction(depth: Real, edge_m: float = _EDGE_M) -> Real:
    """Return the partial volume at a depth: a smooth step from 0 to 1, which is `edge_m` wide."""
    ramp = np.clip(0.5 + depth / edge_m, 0, 1)
    return np.asarray(ramp * ramp * (3 - 2 * ramp))


def analytic(points_m: Real) -> Real:
    """Return the `Tissues` of a folded cortex round white matter, ventricles and nuclei, with no symmetry."""
    points_m = points_m.astype(np.float32)
    x, y, z = np.moveaxis(points_m, -1, 0)
    cerebrum = depth_m(points_m, (0.001, 0.0, 0.004), (0.069, 0.087, 0.066))
    # The floor of the skull rises towards the forehead, over the sinuses.
    depth = np.minimum(cerebrum, 0.9 * (z + 0.05 + 0.35 * np.minimum(y + 0.005, 0)))
    depth = np.maximum(depth, depth_m(points_m, (-0.001, 0.042, -0.046), (0.049, 0.03, 0.024)))
    # Three bent waves, whose zeros are the sulci.
    folds = np.sin(205 * x + 60 * z + 1.3 * np.sin(70 * y)) + np.sin(190 * y - 50 * x + np.sin(85 * z + 1))
    folds += np.sin(215 * z + 45 * y + 1.2 * np.sin(75 * x + 2))
    from_sulcus_m = np.minimum(np.abs(folds) / 230, np.abs(x - 0.002 + 0.03 * y))
    below_pia_m = np.minimum(depth - 0.002, from_sulcus_m + np.maximum(depth - 0.016, 0) - 0.0003)
    ventricles = np.maximum(
        depth_m(points_m, (0.011, -0.002, 0.006), (0.006, 0.027, 0.011)),
        depth_m(points_m, (-0.012, 0.002, 0.005), (0.007, 0.031, 0.013)),
    )
    nuclei = np.maximum(
        depth_m(points_m, (0.026, -0.014, -0.008), (0.007, 0.015, 0.012)),
        depth_m(points_m, (-0.022, -0.008, -0.011), (0.009, 0.013, 0.011)),
    )
    parenchyma = fraction(np.minimum(below_pia_m, -ventricles))
    white = parenchyma * fraction(np.minimum(below_pia_m - 0.0035, -nuclei))
    return np.stack([parenchyma - white, white, fraction(depth) - parenchyma], axis=-1)
