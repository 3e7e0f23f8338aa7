"""Rigid-body head motion, against a run's first volume."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from rtcorr.runtime.arrays import Bool, Real

HEAD_RADIUS_MM = 50.0

_BLUR_MM = 3.5
_MOST_POINTS = 30_000
_MOST_STEPS = 20
# Residuals of this many times the median count half.
_OUTLIER = 3.5
_SETTLED_MM = 2e-3


class MotionTracker:
    """Fits ``volume(R (x − c) + c + t) = gain · reference(x)`` by inverse-compositional Gauss-Newton steps.

    x is in RAS millimetres, and c is the centre of the volume. Each fit starts from the one before.
    """

    def __init__(self, reference: Real, affine: Real, mask: Bool) -> None:
        self._shape = np.array(reference.shape)
        self._sigmas = _BLUR_MM / np.linalg.norm(affine[:3, :3], axis=0)
        # From millimetres about the centre to voxels about the centre.
        self._to_voxels = np.linalg.inv(affine[:3, :3])
        voxels: Real = np.argwhere(ndimage.binary_dilation(mask)).astype(np.float64)
        if len(voxels) > _MOST_POINTS:
            voxels = np.random.default_rng(0).choice(voxels, _MOST_POINTS, replace=False)
        self._points_mm = (voxels - (self._shape - 1) / 2) @ affine[:3, :3].T
        spline = self._spline(reference)
        self._values = self._sample(spline, voxels)
        nudges = 0.05 * np.eye(3)
        slopes = [self._sample(spline, voxels + h) - self._sample(spline, voxels - h) for h in nudges]
        gradient = np.stack(slopes, -1) / 0.1 @ self._to_voxels
        turning = np.cross(self._points_mm, gradient) / HEAD_RADIUS_MM
        self._jacobian = np.column_stack([gradient, turning, self._values / HEAD_RADIUS_MM])
        self._weights = self._trust(voxels)
        self._rotation, self._shift_mm = Rotation.identity(), np.zeros(3)

    def __call__(self, volume: Real) -> Real:
        """Return the head's shift along R, A and S in mm, then its turn about them in radians."""
        spline, gain = self._spline(volume), 1.0
        for _ in range(_MOST_STEPS):
            voxels = (self._rotation.apply(self._points_mm) + self._shift_mm) @ self._to_voxels.T
            voxels += (self._shape - 1) / 2
            weights = self._weights * self._trust(voxels)
            residual = self._sample(spline, voxels) - gain * self._values
            # Cauchy's weights keep activation from passing for motion.
            usual = np.median(np.abs(residual[self._weights > 0])) or 1
            weighted = self._jacobian * (weights / (1 + (residual / (_OUTLIER * usual)) ** 2))[:, None]
            # What the slices cannot show, such as a single one's tilt, stays at zero.
            step = np.linalg.lstsq(weighted.T @ self._jacobian, weighted.T @ residual, rcond=1e-6)[0]
            self._rotation = self._rotation * Rotation.from_rotvec(step[3:6] / HEAD_RADIUS_MM).inv()
            self._shift_mm = self._shift_mm - self._rotation.apply(step[:3])
            gain += step[6] / HEAD_RADIUS_MM
            if np.abs(step[:6]).max() < _SETTLED_MM:
                break
        pose = np.concatenate([self._shift_mm, self._rotation.as_rotvec()])
        if np.abs(self._shift_mm).max() > HEAD_RADIUS_MM / 2:  # Lost, so the next volume starts afresh.
            self._rotation, self._shift_mm = Rotation.identity(), np.zeros(3)
        return pose

    def _spline(self, volume: Real) -> Real:
        smooth = ndimage.gaussian_filter(volume.astype(np.float64), self._sigmas, mode="nearest")
        return np.asarray(ndimage.spline_filter(smooth, mode="mirror"))

    @staticmethod
    def _sample(spline: Real, voxels: Real) -> Real:
        return np.asarray(ndimage.map_coordinates(spline, voxels.T, mode="mirror", prefilter=False))

    def _trust(self, voxels: Real) -> Real:
        """Return weights that fall to zero at the slab's faces, where the smoothing lacks data."""
        slices = self._shape[2]
        depth = np.minimum(voxels[:, 2], slices - 1 - voxels[:, 2])
        margin = min(2 * self._sigmas[2], (slices - 1) / 2) - 1
        return np.asarray(np.clip(depth - margin, 0, 1))


def framewise_displacement_mm(pose: Real, previous: Real) -> float:
    """Return Power's measure: the summed changes, with turns as arcs at 50 mm."""
    change = np.abs(pose - previous)
    return float(change[:3].sum() + HEAD_RADIUS_MM * change[3:].sum())
