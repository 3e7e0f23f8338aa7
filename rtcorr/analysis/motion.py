"""Rigid head motion, volume by volume, from past volumes alone."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from rtcorr.analysis.masks import volume_mask
from rtcorr.analysis.poses import HEAD_RADIUS_MM, grid_centre_mm, transform_of
from rtcorr.analysis.receive_field import ReceiveField
from rtcorr.analysis.registration import FEWEST_SLICES
from rtcorr.analysis.resampling import Spline
from rtcorr.runtime.arrays import Bool, Real

_BLUR_MM = 2.5
_MOST_POINTS = 20_000
_MOST_STEPS = 40
_SETTLED_MM = 2e-3
# Residuals of this many times the median count half.
_OUTLIER = 3.5
# Neighbouring residuals are alike, and all volumes share the reference's: this many count as one.
_ALIKE = 30.0
_SPARSER = 3
# The head counts as still while its points stay this near to where they were, in the mean.
_STILL_MM = 0.3
# A point whose variance in a still head is this many times the median counts half for the receive field.
_RESTLESS = 3.0
# A fit is lost if it leaves more than this share of the reference's contrast, or of its points outside.
_MOST_MISFIT = 0.35
_MOST_OUTSIDE = 0.6


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    """One volume against the reference."""

    transform: Real
    """From a tissue's RAS place in the reference to its place in this volume, 4 × 4."""
    gain: float


class _OwnVariance:
    """How much each point's brightness varies while the head is still: by activation, pulsation and noise."""

    def __init__(self, points_mm: Real, values: Real) -> None:
        self._points_mm, self._values = points_mm, values
        self._squares, self._count = np.zeros(len(values)), 0

    def add(self, points_mm: Real, values: Real) -> Real:
        """Take where the points are in a volume, and their values. Return the variances so far."""
        if np.linalg.norm(points_mm - self._points_mm, axis=1).mean() > _STILL_MM:
            self._points_mm, self._values = points_mm, values
        else:
            self._squares += (values - self._values) ** 2
            self._count += 1
        return self._squares / max(self._count, 1)


class MotionTracker:
    """Fits ``volume(T x) = gain · reference(x) · b(T x) / b(x)`` by inverse-compositional Gauss-Newton steps.

    b is the `receive_field`. Each fit starts from the last good one. In a slab of too few slices, only the
    motion within their plane is fitted.
    """

    def __init__(self, reference: Real, affine: Real, mask: Bool | None = None) -> None:
        self.mask = volume_mask(reference) if mask is None else mask
        self.in_plane = reference.shape[2] < FEWEST_SLICES
        self.receive_field = ReceiveField(reference.shape)
        self._affine, self._to_voxels, self._shape = affine, np.linalg.inv(affine), reference.shape
        self._sigmas = _BLUR_MM / voxel_sizes(affine)
        self._centre_mm = grid_centre_mm(reference.shape, affine)
        voxels: Real = np.argwhere(ndimage.binary_dilation(self.mask)).astype(np.float64)
        voxels = voxels[self._trust(voxels) > 0]
        if len(voxels) > _MOST_POINTS:
            voxels = voxels[np.sort(np.random.default_rng(0).choice(len(voxels), _MOST_POINTS, False))]
        self._voxels, self._weights = voxels, self._trust(voxels)
        self._scale = np.float32(reference[self.mask].mean() if self.mask.any() else 1)
        spline = self._spline(reference)
        self._values, self._terms = spline.at(voxels), self.receive_field.terms(voxels[::_SPARSER])
        self._variance = _OwnVariance(apply_affine(affine, voxels), self._values)
        gradient = spline.slopes(voxels) @ self._to_voxels[:3, :3]
        turning = np.cross(apply_affine(affine, voxels) - self._centre_mm, gradient) / HEAD_RADIUS_MM
        # From the fitted numbers to the six of a pose, all in millimetres.
        self._freedoms: Real = np.eye(6)
        if self.in_plane:
            read, phase = (affine[:3, :2] / voxel_sizes(affine)[:2]).T
            self._freedoms = np.array(
                [[*read, 0, 0, 0], [*phase, 0, 0, 0], [0, 0, 0, *np.cross(read, phase)]]
            )
        self._jacobian = np.vstack([self._freedoms @ np.hstack([gradient, turning]).T, self._values])
        self._transform: Real = np.eye(4)

    def __call__(self, volume: Real) -> Fit | None:
        """Return where the head is in a magnitude on the reference's grid, or None if it cannot be found."""
        if not (len(self._voxels) and volume.any() and np.isfinite(volume.sum())):
            return None
        spline = self._spline(volume)
        for start in (self._transform, np.eye(4)):
            if fit := self._fit(spline, start, learn=not self.in_plane):
                # What this volume has shown of the receive field moves its own pose too.
                fit = self._fit(spline, fit.transform, learn=False) or fit
                self._transform = fit.transform
                return fit
        return None

    def _fit(self, spline: Spline, transform: Real, *, learn: bool) -> Fit | None:
        field, gain = self.receive_field, 0.0
        shading = field.on_grid()
        shades = Spline(shading, exact=False)
        unshaded = self._values / shades.at(self._voxels)
        for _ in range(_MOST_STEPS):
            voxels = apply_affine(self._to_voxels @ transform @ self._affine, self._voxels)
            weights, found = self._weights * self._trust(voxels), spline.at(voxels)
            expected, inside = unshaded * shades.at(voxels), weights > 0
            if inside.mean() < 1 - _MOST_OUTSIDE or found[inside].sum() <= 0:
                return None
            gain = gain or float(found[inside].sum() / expected[inside].sum())
            residual = found / gain - expected
            # Cauchy's weights keep activation from passing for motion.
            usual = max(float(np.median(np.abs(residual[inside]))), 1e-4)
            weights = weights / (1 + (residual / (_OUTLIER * usual)) ** 2)
            weighted = self._jacobian * weights
            step = np.linalg.lstsq(weighted @ self._jacobian.T, weighted @ residual, rcond=1e-9)[0]
            move = step[:-1] @ self._freedoms
            change = transform_of(np.r_[move[:3], move[3:] / HEAD_RADIUS_MM], self._centre_mm)
            transform, gain = transform @ np.linalg.inv(change), gain * (1 + step[-1])
            if np.abs(move).max() < _SETTLED_MM:
                break
        unsettled = np.abs(move).max() > 25 * _SETTLED_MM
        if unsettled or gain <= 0 or residual[inside].std() > _MOST_MISFIT * self._values[inside].std():
            return None
        if learn:
            # Otherwise an activation's mean, which the reference lacks, passes for a lasting move's shading.
            variances = self._variance.add(apply_affine(self._affine, voxels), found / gain)
            weights /= 1 + (variances / (_RESTLESS * max(float(np.median(variances)), usual**2))) ** 2
            self._learn(voxels, expected, residual, weights / (_ALIKE * usual**2))
        return Fit(transform, gain)

    def _learn(self, voxels: Real, expected: Real, residual: Real, weights: Real) -> None:
        """Tell the receive field what is left of a fit. It is smooth, so some of the points are enough."""
        field, some = self.receive_field, slice(None, None, _SPARSER)
        roots = np.sqrt(_SPARSER * weights[some]).astype(np.float32)
        columns = field.terms(voxels[some])
        columns -= self._terms
        columns *= expected[some] * roots
        # What a change of pose or gain explains as well says nothing of the receive field.
        rigid = np.linalg.qr((self._jacobian[:, some] * roots).T)[0].astype(np.float32)
        columns -= (columns @ rigid) @ rigid.T
        normal = (columns @ columns.T).astype(np.float64)
        field.learn(normal, columns @ (residual[some] * roots).astype(np.float32) + normal @ field.weights)

    def _spline(self, volume: Real) -> Spline:
        scaled = np.asarray(volume, np.float32) / self._scale
        return Spline(ndimage.gaussian_filter(scaled, self._sigmas, mode="nearest", truncate=3), exact=False)

    def _trust(self, voxels: Real) -> Real:
        """Return weights that fall to zero at the slab's faces, where the smoothing lacks data."""
        if self.in_plane:
            return np.ones(len(voxels))
        last = self._shape[2] - 1
        depth = np.minimum(voxels[:, 2], last - voxels[:, 2])
        return np.asarray(np.clip(depth - min(1.5 * self._sigmas[2], last / 2 - 1), 0, 1))
