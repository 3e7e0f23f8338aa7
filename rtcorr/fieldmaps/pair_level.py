"""Gauss-Newton steps in a reversed pair's field, motion and gain, on one grid.

Each image I is corrected as ``I(y + s·Δf) · (1 + s·∂Δf/∂y)``, where s is its shift per hertz. The cost is a
robust sum of the two corrected images' differences, plus the roughness of the displacement. Gradient echoes
are compared with `balance` in place of the Jacobians. Volumes have the phase axis first.
"""

from dataclasses import replace

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from rtcorr.analysis.poses import HEAD_RADIUS_MM
from rtcorr.fieldmaps import pair_kernels as kernels
from rtcorr.fieldmaps.fieldmap import spacing_mm
from rtcorr.fieldmaps.pair_echoes import balance
from rtcorr.fieldmaps.pair_model import BACKGROUND, Distorted, Estimate, Fit, Likeness
from rtcorr.fieldmaps.pair_motion import Motions, motion_penalty
from rtcorr.fieldmaps.pair_roughness import Roughness
from rtcorr.runtime.arrays import Real

# Differences larger than this count only linearly. Folds and dropouts differ in each direction.
_OUTLIER = 0.2
_HALVINGS = 3
# A grid is done when a step lowers the cost by less than this share.
_SETTLED = 0.01
_NUDGE_VOXELS = 0.05
_DAMPING = 1e-4
# Agreement is judged on this many details across the FOV, with the field blurred by a share of one.
_DETAILS, _BLUR = 36, 0.7


class Level:
    """The problem on one grid. `stiffness` is as in `Roughness`."""

    def __init__(self, first: Distorted, second: Distorted, stiffness: float) -> None:
        self._first, self._second, self._shape = first, second, first.values.shape
        self._splines = kernels.spline(first.values, axes=1), kernels.spline(second.values, axes=3)
        self._spacing_mm = spacing_mm(first.affine)
        self._voxels_per_hz = [float(i.mm_per_hz / spacing_mm(i.affine)[0]) for i in (first, second)]
        # The slope of each image's displacement, for a step of 1 Hz between the first one's voxels.
        turned = float(np.sign(first.affine[:3, 0] @ second.affine[:3, 0]))
        self._slopes = self._voxels_per_hz[0], float(turned * second.mm_per_hz / self._spacing_mm[0])
        apart_mm_per_hz = first.mm_per_hz - turned * second.mm_per_hz
        self._motions = Motions(first, apart_mm_per_hz)
        self._roughness = Roughness(
            self._shape, self._spacing_mm, stiffness, apart_mm_per_hz / 2, max(map(abs, self._slopes))
        )

    def descend(self, start: Estimate, steps: int) -> Fit:
        """Improve on the estimate from a coarser grid."""
        fit = self._evaluate(replace(start, field_hz=_finer(start.field_hz, self._shape)))
        for _ in range(steps):
            change_hz, others = self._step(fit)
            for share in (0.5**n for n in range(_HALVINGS)):
                estimate = replace(fit.estimate, field_hz=fit.estimate.field_hz + share * change_hz)
                trial = self._evaluate(self._motions.apply(estimate, share * others))
                if trial.cost < fit.cost:
                    break
            else:
                break
            settled, fit = trial.cost > (1 - _SETTLED) * fit.cost, trial
            if settled:
                break
        return fit

    def likeness(self, estimate: Estimate) -> Likeness:
        """Return how well an estimate explains the images."""
        detail_mm = self._spacing_mm[0] * max(2, len(estimate.field_hz) / _DETAILS)
        blurred_hz = ndimage.gaussian_filter(
            estimate.field_hz, _BLUR * detail_mm / self._spacing_mm, truncate=3
        )
        fit = self._evaluate(replace(estimate, field_hz=blurred_hz))
        a, b, inside = (
            replace(self._first, values=values).coarser(detail_mm).values
            for values in (fit.first, fit.second, fit.inside)
        )
        chosen = (a + b > 2 * BACKGROUND) & (inside > 0.5)
        mismatch = float(np.median(np.abs(a - b)[chosen])) if chosen.any() else np.inf
        a, b = ((values - ndimage.uniform_filter(values, 3))[chosen] for values in (a, b))
        return Likeness(float(a @ b / (np.linalg.norm(a) * np.linalg.norm(b) or 1)), mismatch)

    def with_losses(self, fit: Fit) -> Fit:
        """Return a fit whose images are corrected by their Jacobians alone."""
        if not fit.estimate.gradient_echo:
            return fit
        plain = self._evaluate(replace(fit.estimate, gradient_echo=False))
        return replace(fit, first=plain.first, second=plain.second)

    def _factors(self, estimate: Estimate) -> tuple[Real, Real, Real | float, Real | float]:
        """Return what each image is multiplied by, and the derivatives by the field's step along phase."""
        step_hz, gain = _central_difference(estimate.field_hz), float(np.exp(estimate.log_gain))
        if estimate.gradient_echo and self._first.echo and self._second.echo:
            tilt, by_step = balance((self._first.echo, self._second.echo), self._slopes, step_hz)
            return (1 + tilt) / gain, (1 - tilt) * gain, by_step / gain, -by_step * gain
        a_slope, b_slope = self._slopes
        return (1 + a_slope * step_hz) / gain, (1 + b_slope * step_hz) * gain, a_slope / gain, b_slope * gain

    def _read_second(self, estimate: Estimate) -> tuple[Real, Real, Real]:
        transform = np.linalg.solve(self._second.affine, estimate.motion @ self._first.affine)
        shift = self._voxels_per_hz[1] * (estimate.field_hz + self._second.offset_hz)
        values, slopes, inside = np.empty((3, *self._shape), np.float32)
        kernels.sample_volume(self._splines[1], transform, shift, values, slopes, inside)
        return values, slopes, inside

    def _evaluate(self, estimate: Estimate) -> Fit:
        field_hz = self._roughness.unfolded(estimate.field_hz)
        estimate = replace(estimate, field_hz=field_hz)
        a, a_slopes = np.empty((2, *self._shape), np.float32)
        kernels.sample_lines(self._splines[0], self._voxels_per_hz[0] * field_hz, a, a_slopes)
        b, b_slopes, inside = self._read_second(estimate)
        a_factor, b_factor, a_by_step, b_by_step = self._factors(estimate)
        first, second = a * a_factor, b * b_factor
        by_field = self._voxels_per_hz[0] * a_slopes * a_factor - self._voxels_per_hz[1] * b_slopes * b_factor
        by_slope = a_by_step / 2 * a - b_by_step / 2 * b
        by_slope[[0, -1]] = 0
        misfit = _OUTLIER**2 * np.vdot(inside, np.sqrt(1 + ((first - second) / _OUTLIER) ** 2) - 1)
        penalty = motion_penalty(estimate.pose_mm, self._spacing_mm[0])[0]
        cost = (misfit + self._roughness.cost(field_hz)) * penalty
        return Fit(estimate, first, second, inside, by_field, by_slope, float(cost))

    def _by_motion(self, fit: Fit) -> Real:
        """Return the derivatives of ``first − second`` by the motions and the gain, shape (6, y, x, z)."""
        estimate, result = fit.estimate, np.zeros((6, *self._shape), np.float32)
        factor = self._factors(estimate)[1]
        for axis in (1, 2):
            nudge_mm = _NUDGE_VOXELS * float(self._spacing_mm[axis])
            motion = estimate.motion @ from_matvec(np.eye(3), nudge_mm * self._motions.axes[axis])
            nudged = self._read_second(replace(estimate, motion=motion))[0] * factor
            result[:5] += self._motions.moves[axis] * ((fit.second - nudged) / nudge_mm)
        result[5] = -(fit.first + fit.second)
        return result

    def _step(self, fit: Fit) -> tuple[Real, Real]:
        """Return the Gauss-Newton step of the field, and that of the motions and the gain."""
        residual, field_hz = fit.first - fit.second, fit.estimate.field_hz
        weights = fit.inside / np.sqrt(1 + (residual / _OUTLIER) ** 2)
        own, beside = weights * fit.by_field, weights * fit.by_slope

        def transposed(values: Real) -> Real:
            result, spread = own * values, beside * values
            result[1:] += spread[:-1]
            result[:-1] -= spread[1:]
            return result

        gradient, bands = self._roughness.derivatives(field_hz)
        gradient += transposed(residual)
        mixed, squared = own * fit.by_slope, beside * fit.by_slope
        bands[0] += own * fit.by_field
        bands[0, 1:] += squared[:-1]
        bands[0, :-1] += squared[1:]
        bands[1, :-1] += mixed[:-1] - mixed[1:]
        bands[2, :-2] -= squared[1:-1]

        others = self._by_motion(fit)
        voxels = field_hz.size
        coupling = np.array([transposed(one) for one in others], np.float32).reshape(-1, voxels)
        weighted = (weights * others).reshape(-1, voxels)
        corner = weighted @ others.reshape(-1, voxels).T
        # What the slices cannot show, such as a single one's tilt, stays at zero.
        corner += _DAMPING * np.sum(weights * fit.first**2) / HEAD_RADIUS_MM * np.eye(len(corner))
        penalty, slope = motion_penalty(fit.estimate.pose_mm, self._spacing_mm[0])
        holding = fit.cost * slope / penalty**2
        corner[:5, :5] += holding * np.eye(5)
        by_others_gradient = weighted @ residual.ravel()
        by_others_gradient[:5] += holding * fit.estimate.pose_mm
        right = -np.concatenate([gradient.ravel(), by_others_gradient])
        step = kernels.solve(bands, self._roughness.across, coupling, corner, right)
        return step[:voxels].reshape(self._shape), step[voxels:]


def _finer(values: Real, shape: tuple[int, ...]) -> Real:
    """Return a volume on a finer grid over the same space, by linear interpolation."""
    for size in shape:
        at = np.clip((np.arange(size) + 0.5) * len(values) / size - 0.5, 0, len(values) - 1)
        weights = np.maximum(1 - np.abs(np.arange(len(values))[:, None] - at), 0)
        values = np.tensordot(values, weights.astype(np.float32), (0, 0))
    return values


def _central_difference(values: Real) -> Real:
    result = np.zeros_like(values)
    result[1:-1] = (values[2:] - values[:-2]) / 2
    return result
