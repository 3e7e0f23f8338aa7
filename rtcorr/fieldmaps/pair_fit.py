"""Fitting a field and a rigid motion to two images of opposite phase encoding.

Each image I is corrected as ``I(y + s·Δf) · (1 + s·∂Δf/∂y)``, where s is its shift per hertz. Gauss-Newton
steps lower a robust sum of the two corrected images' differences, plus the roughness of the
displacement, on ever finer grids. Gradient echoes are compared with `balance` in place of the Jacobians.
Volumes have the phase axis first.
"""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg
from scipy.spatial.transform import Rotation

from rtcorr.analysis.poses import HEAD_RADIUS_MM
from rtcorr.fieldmaps import pair_kernels as kernels
from rtcorr.fieldmaps.fieldmap import spacing_mm
from rtcorr.fieldmaps.pair_echoes import GradientEcho, balance
from rtcorr.runtime.arrays import Real

BACKGROUND = 0.1
"""Of a `Distorted` image: what is darker is no part of the object."""

# The weight of the displacement's squared gradient, against squared differences of images that reach 1.
# Coarse grids are stiffer, so that a part does not slide onto the wrong partner.
_STIFFNESS, _COARSE_STIFFNESS = 0.004, 0.02
# That of its second differences along phase, in voxels. Without it the Jacobian fits the images' ringing.
_BENDING = 0.06
# Differences larger than this count only linearly. Folds and dropouts differ in each direction.
_OUTLIER = 0.2
# A slope of 1 folds an image over. Slopes are resisted from the first figure on, and cut off at the second.
_STEEP, _STEEPEST = 0.8, 0.95
_STEEP_STIFFNESS = 1.0
_FEWEST_VOXELS = 8
_COARSE_STEPS, _FINE_STEPS, _CG_STEPS, _HALVINGS = 12, 6, 10, 3
# A grid is done when a step lowers the cost by less than this share.
_SETTLED = 0.01
# A motion of more than so many voxels must lower the cost by about this share.
_MOTION_COST, _SLIGHT_VOXELS = 0.1, 0.2
_NUDGE_VOXELS = 0.05
_DAMPING = 1e-4
# Agreement is judged on this many details across the FOV, with the field blurred by a share of one.
_DETAILS, _BLUR = 36, 0.7
# To save time, gradient echoes are ruled out before the finest grid if they mismatch this many times more.
_HOPELESS = 1.5


@dataclass(frozen=True, slots=True, eq=False)
class Distorted:
    """An image whose signal has moved by ``mm_per_hz · (Δf + offset_hz)`` along its first axis."""

    values: Real
    """Float32, scaled so that bright tissue is about 1."""
    affine: Real
    mm_per_hz: float
    offset_hz: float = 0.0
    echo: GradientEcho | None = None
    """What it would lose as a gradient echo. None, if it is known to be a spin echo."""

    def coarser(self, voxel_mm: float) -> "Distorted":
        """Return it blurred, on voxels of about this size along each axis whose own are smaller."""
        values, shape = self.values, np.array(self.values.shape)
        sizes = np.clip(np.rint(shape * spacing_mm(self.affine) / voxel_mm), 1, shape).astype(int)
        ratios = shape / sizes
        for length, size, ratio in zip(shape, sizes, ratios, strict=True):
            distances = (np.arange(length)[:, None] + 0.5) / ratio - (np.arange(size) + 0.5)
            weights = np.exp(-2 * distances**2) * (np.abs(distances) < 2) if size < length else np.eye(size)
            values = np.tensordot(values, (weights / weights.sum(0)).astype(np.float32), (0, 0))
        return replace(
            self, values=values, affine=self.affine @ from_matvec(np.diag(ratios), ratios / 2 - 0.5)
        )


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """The unknowns."""

    field_hz: Real
    """On the first image's grid. It moves with the head."""
    motion: Real
    """Shape (4, 4): from a point of the head in the first scan to that point in the second, in mm."""
    pose_mm: Real
    """The sum of the steps in `_Freedom`'s five motions."""
    log_gain: float
    """The second image is multiplied by its exponential, and the first is divided by that."""
    gradient_echo: bool = False
    """Whether the images are taken to lose signal as their `Distorted.echo` says."""


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    """An estimate, and the two images that it gives, on the first one's grid."""

    estimate: Estimate
    first: Real
    second: Real
    inside: Real
    """1 where the second scan covers the first, and 0 where it does not."""
    by_field: Real
    """The derivative of ``first − second`` by a voxel's field."""
    by_slope: Real
    """That by the field of the next voxel along phase, and the negative of that by the one before."""
    cost: float


@dataclass(frozen=True, slots=True)
class Likeness:
    """How alike two images are, once corrected with a blurred field.

    A rough field can make any two images alike, through its Jacobian. A true one bears blurring.
    """

    agreement: float
    """The correlation of their details."""
    mismatch: float
    """The median size of their difference in the object, which dropouts do not sway."""


def fit_pair(first: Distorted, second: Distorted) -> tuple[Fit, Likeness]:
    """Return the field and the motion under which two images agree best, and how alike they then are.

    Few headers tell a gradient echo for sure, and a phantom's may hardly decay. So unless a scan is known
    to be a spin echo, both kinds are fitted, and the one with less mismatch is kept.
    The images of the result have only their Jacobians applied, so they show what each scan has lost.
    """
    if not (first.echo and second.echo):
        return _best_fit(first, second, kinds=(False,))
    usual = _best_fit(first, second, kinds=(False, True))
    if not usual[0].estimate.gradient_echo:
        return usual
    # To allow for too little decay does more harm than too much, so half the T2* is tried as well.
    a, b = replace(first, echo=first.echo.faster()), replace(second, echo=second.echo.faster())
    return min(usual, _best_fit(a, b, kinds=(True,)), key=lambda result: result[1].mismatch)


def _best_fit(first: Distorted, second: Distorted, kinds: tuple[bool, ...]) -> tuple[Fit, Likeness]:
    """Return what `fit_pair` does, among these values of `Estimate.gradient_echo`."""
    voxel_mm = spacing_mm(first.affine)[0]
    starts = [Estimate(np.zeros((1, 1, 1), np.float32), np.eye(4), np.zeros(5), 0.0, kind) for kind in kinds]
    for halvings in range(int(np.log2(len(first.values) / _FEWEST_VOXELS)), 0, -1):
        a, b = (image.coarser(voxel_mm * 2**halvings) for image in (first, second))
        level = _Level(a, b, _COARSE_STIFFNESS)
        starts = [level.descend(start, _COARSE_STEPS).estimate for start in starts]
        if halvings == 1 and len(starts) > 1:
            plain, with_decay = (level.likeness(start).mismatch for start in starts)
            if with_decay > _HOPELESS * plain:
                starts.pop()
    finest = _Level(first, second, _STIFFNESS)
    fits = (finest.descend(start, _FINE_STEPS) for start in starts)
    results = [(finest.with_losses(fit), finest.likeness(fit.estimate)) for fit in fits]
    return min(results, key=lambda result: result[1].mismatch)


class _Level:
    """The problem on one grid."""

    def __init__(self, first: Distorted, second: Distorted, stiffness: float) -> None:
        self._first, self._second, self._shape = first, second, first.values.shape
        self._splines = _spline(first.values, axes=1), _spline(second.values, axes=3)
        self._spacing_mm = spacing_mm(first.affine)
        self._voxels_per_hz = [float(i.mm_per_hz / spacing_mm(i.affine)[0]) for i in (first, second)]
        # The slope of each image's displacement, for a step of 1 Hz between the first one's voxels.
        turned = float(np.sign(first.affine[:3, 0] @ second.affine[:3, 0]))
        self._slopes = self._voxels_per_hz[0], float(turned * second.mm_per_hz / self._spacing_mm[0])
        self._steepest = max(map(abs, self._slopes))
        self._apart_mm_per_hz = first.mm_per_hz - turned * second.mm_per_hz
        self._stiffness = (stiffness * (self._apart_mm_per_hz / 2 / self._spacing_mm) ** 2).tolist()
        self._bending = _BENDING * (self._apart_mm_per_hz / 2 / float(self._spacing_mm[0])) ** 2
        self._freedom = _Freedom(first, self._apart_mm_per_hz)
        across = np.zeros((2, *self._shape[1:]), np.float32)
        across[0, :-1], across[1, :, :-1] = -self._stiffness[1], -self._stiffness[2]
        self._across = across.reshape(2, -1)
        self._across_diagonal = -(across.sum(0) + np.roll(across[0], 1, 0) + np.roll(across[1], 1, 1))

    def descend(self, start: Estimate, steps: int) -> Fit:
        """Improve on the estimate from a coarser grid."""
        fit = self._evaluate(replace(start, field_hz=_finer(start.field_hz, self._shape)))
        for _ in range(steps):
            change_hz, others = self._step(fit)
            for share in (0.5**n for n in range(_HALVINGS)):
                estimate = replace(fit.estimate, field_hz=fit.estimate.field_hz + share * change_hz)
                trial = self._evaluate(self._freedom.apply(estimate, share * others))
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
        field_hz = _unfolded(estimate.field_hz, _STEEPEST / self._steepest)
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
        steps = _uneven_steps(field_hz)
        roughness = sum(weight * np.vdot(s, s) for weight, s in zip(self._stiffness, steps, strict=True))
        excess, bends = self._excess(steps[0]), np.diff(steps[0], axis=0)
        roughness += self._bending * np.vdot(bends, bends) + _STEEP_STIFFNESS * np.vdot(excess, excess)
        cost = (misfit + roughness / 2) * _motion_penalty(estimate.pose_mm, self._spacing_mm[0])[0]
        return Fit(estimate, first, second, inside, by_field, by_slope, float(cost))

    def _excess(self, steps_hz: Real) -> Real:
        """Return by how much the slopes along phase are too steep."""
        slopes = self._steepest * steps_hz
        return np.asarray(slopes - np.clip(slopes, -_STEEP, _STEEP))

    def _by_motion(self, fit: Fit) -> Real:
        """Return the derivatives of ``first − second`` by the motions and the gain, shape (6, y, x, z)."""
        estimate, result = fit.estimate, np.zeros((6, *self._shape), np.float32)
        factor = self._factors(estimate)[1]
        for axis in (1, 2):
            nudge_mm = _NUDGE_VOXELS * float(self._spacing_mm[axis])
            motion = estimate.motion @ from_matvec(np.eye(3), nudge_mm * self._freedom.axes[axis])
            nudged = self._read_second(replace(estimate, motion=motion))[0] * factor
            result[:5] += self._freedom.moves[axis] * ((fit.second - nudged) / nudge_mm)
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

        steps = _uneven_steps(field_hz)
        gradient, excess = transposed(residual), self._excess(steps[0])
        for axis, stiffness in enumerate(self._stiffness):
            pull = stiffness * steps[axis]
            if axis == 0:
                pull += _STEEP_STIFFNESS * self._steepest * excess
                bends = self._bending * np.diff(steps[0], axis=0)
                pull[1:] += bends
                pull[:-1] -= bends
            gradient[(slice(None),) * axis + (slice(1, None),)] += pull
            gradient[(slice(None),) * axis + (slice(-1),)] -= pull

        bands = np.zeros((3, *self._shape), np.float32)
        mixed, squared = own * fit.by_slope, beside * fit.by_slope
        links = self._stiffness[0] + np.float32(_STEEP_STIFFNESS * self._steepest**2) * (excess != 0)
        bands[0] = own * fit.by_field + self._across_diagonal + _DAMPING * self._stiffness[0]
        bands[0, 1:] += squared[:-1] + links
        bands[0, :-1] += squared[1:] + links
        bands[1, :-1] = mixed[:-1] - mixed[1:] - links
        bands[2, :-2] = -squared[1:-1]
        second_differences = np.diff(np.eye(len(field_hz), dtype=np.float32), 2, axis=0)
        for n in range(3):
            band = np.diagonal(second_differences.T @ second_differences, n)
            bands[n, : len(band)] += self._bending * band[:, None, None]

        others = self._by_motion(fit)
        voxels = field_hz.size
        coupling = np.array([transposed(one) for one in others], np.float32).reshape(-1, voxels)
        weighted = (weights * others).reshape(-1, voxels)
        corner = weighted @ others.reshape(-1, voxels).T
        # What the slices cannot show, such as a single one's tilt, stays at zero.
        corner += _DAMPING * np.sum(weights * fit.first**2) / HEAD_RADIUS_MM * np.eye(len(corner))
        penalty, slope = _motion_penalty(fit.estimate.pose_mm, self._spacing_mm[0])
        holding = fit.cost * slope / penalty**2
        corner[:5, :5] += holding * np.eye(5)
        by_others_gradient = weighted @ residual.ravel()
        by_others_gradient[:5] += holding * fit.estimate.pose_mm
        right = -np.concatenate([gradient.ravel(), by_others_gradient])
        step = _solve(bands, self._across, coupling, corner, right)
        return step[:voxels].reshape(self._shape), step[voxels:]


class _Freedom:
    """The five motions that a pair can show: shifts across the phase axis, and turns, as arcs in mm.

    A shift along the phase axis cannot be told from a change of frequency, so the object's centre keeps
    its place on that axis. What a turn moves along it is made up for in the field.
    """

    def __init__(self, first: Distorted, apart_mm_per_hz: float) -> None:
        self.axes: Real = np.linalg.qr(first.affine[:3, :3])[0].T
        self.axes *= np.sign(np.diag(self.axes @ first.affine[:3, :3]))[:, None]
        self._apart_mm_per_hz = apart_mm_per_hz
        self._centre_mm = apply_affine(first.affine, ndimage.center_of_mass(first.values))
        # From (y, x, z, 1) to a voxel's arm about the centre, and from that to how it moves.
        to_arm = (first.affine[:3] - np.outer(self._centre_mm, (0, 0, 0, 1))) / HEAD_RADIUS_MM
        shifts = [np.outer(axis, (0, 0, 0, 1)) for axis in self.axes[1:]]
        turns = [np.cross(axis, to_arm, axis=0) for axis in self.axes]
        to_moves = (self.axes @ np.array(shifts + turns)).swapaxes(0, 1).astype(np.float32)
        voxels = np.indices((1, *first.values.shape), np.float32)[[1, 2, 3, 0], 0]
        voxels[3] = 1
        self.moves: Real = np.tensordot(to_moves, voxels, 1)
        """How far along each of the `axes` each motion takes each voxel, shape (3, 5, y, x, z)."""

    def apply(self, estimate: Estimate, step: Real) -> Estimate:
        """Return an estimate after a step in the five motions and the gain."""
        turn = Rotation.from_rotvec(step[2:5] @ self.axes / HEAD_RADIUS_MM).as_matrix()
        change = from_matvec(turn, self._centre_mm - turn @ self._centre_mm + step[:2] @ self.axes[1:])
        made_up_hz = np.tensordot(step[:5], self.moves[0], 1) / self._apart_mm_per_hz
        return replace(
            estimate,
            field_hz=estimate.field_hz + made_up_hz,
            motion=estimate.motion @ change,
            pose_mm=estimate.pose_mm + step[:5],
            log_gain=estimate.log_gain + float(step[5]),
        )


def _motion_penalty(pose_mm: Real, voxel_mm: float) -> tuple[float, float]:
    """Return the factor by which a motion raises the cost; and its gradient, divided by `pose_mm`.

    It levels off. So a slight motion must earn its place, and one that has done so is not held back.
    """
    slight_mm = _SLIGHT_VOXELS * float(voxel_mm)
    size = float(pose_mm @ pose_mm) / slight_mm**2
    return 1 + _MOTION_COST * size / (1 + size), 2 * _MOTION_COST / (slight_mm * (1 + size)) ** 2


def _solve(bands: Real, across: Real, coupling: Real, corner: Real, right: Real) -> Real:
    """Solve the normal equations roughly, by conjugate gradients with each line's own solution as a guide.

    The field's matrix is that of `kernels.multiply`. `corner` is that of the few other unknowns, which come
    last, and coupling[unknown, voxel] joins the two.
    """
    shape, voxels = bands.shape[1:], bands[0].size
    factors, inverse = kernels.factorise(bands.reshape(3, shape[0], -1)), np.linalg.pinv(corner)

    def multiply(x: Real) -> Real:
        product = np.empty_like(x)
        kernels.multiply(bands, across, x[:voxels].reshape(shape), product[:voxels].reshape(shape))
        product[:voxels] += x[voxels:] @ coupling
        product[voxels:] = coupling @ x[:voxels] + corner @ x[voxels:]
        return product

    def precondition(x: Real) -> Real:
        x = x.copy()
        kernels.solve_lines(factors, x[:voxels].reshape(shape[0], -1))
        x[voxels:] = inverse @ x[voxels:]
        return x

    matrix, guide = (LinearOperator((len(right),) * 2, f, dtype=np.float32) for f in (multiply, precondition))
    return np.asarray(cg(matrix, right, rtol=0.03, maxiter=_CG_STEPS, M=guide)[0])


def _spline(values: Real, axes: int) -> Real:
    """Return padded B-spline coefficients along the first few axes. The phase axis wraps round."""
    for axis in range(axes):
        spline_mode = "mirror" if axis else "grid-wrap"
        values = ndimage.spline_filter1d(values, axis=axis, output=np.float32, mode=spline_mode)
        widths = [(kernels.PAD * (n == axis),) * 2 for n in range(3)]
        values = np.pad(values, widths, "reflect") if axis else np.pad(values, widths, "wrap")
    return np.ascontiguousarray(values)


def _finer(values: Real, shape: tuple[int, ...]) -> Real:
    """Return a volume on a finer grid over the same space, by linear interpolation."""
    for size in shape:
        at = np.clip((np.arange(size) + 0.5) * len(values) / size - 0.5, 0, len(values) - 1)
        weights = np.maximum(1 - np.abs(np.arange(len(values))[:, None] - at), 0)
        values = np.tensordot(values, weights.astype(np.float32), (0, 0))
    return values


def _uneven_steps(field_hz: Real) -> list[Real]:
    """Return the steps between neighbours along each axis, less their mean along the last two.

    A turn of the head can pass for an even slope across the phase axis, so to resist that would bias it.
    """
    along, *across = (np.diff(field_hz, axis=axis) for axis in range(3))
    return [along, *(steps - steps.sum() / max(steps.size, 1) for steps in across)]


def _central_difference(values: Real) -> Real:
    result = np.zeros_like(values)
    result[1:-1] = (values[2:] - values[:-2]) / 2
    return result


def _unfolded(field_hz: Real, most_hz: float) -> Real:
    """Return a field whose steps along phase are at most `most_hz`: the mean of its two such envelopes."""
    steep = np.abs(np.diff(field_hz, axis=0)).max(axis=0) > most_hz
    lines, ramp = field_hz[:, steep], most_hz * np.arange(len(field_hz), dtype=np.float32)[:, None]

    def below(values: Real) -> Real:
        from_start = np.minimum.accumulate(values - ramp) + ramp
        return np.asarray(np.minimum.accumulate((from_start + ramp)[::-1])[::-1] - ramp)

    result = field_hz.copy()
    result[:, steep] = (below(lines) - below(-lines)) / 2
    return result
