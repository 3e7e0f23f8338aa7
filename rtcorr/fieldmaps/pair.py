"""A field map from a reversed pair: two EPI scans of opposite phase encoding."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial.transform import Rotation

from rtcorr.fieldmaps.estimation import signal_mask
from rtcorr.fieldmaps.fieldmap import FieldMap, spacing_mm
from rtcorr.fieldmaps.pair_echoes import GradientEcho
from rtcorr.fieldmaps.pair_fit import fit_pair
from rtcorr.fieldmaps.pair_model import BACKGROUND, Distorted, Fit
from rtcorr.fieldmaps.run_map import drift_hz, shims_differ
from rtcorr.runtime.arrays import Bool, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import same_examination

VOLUMES = 5
"""How many of a scan's first volumes are averaged. More would add motion, and little signal."""

_SAME_BRIGHTNESS, _SAME_ECHO_TIME = 0.1, 0.1
_SAME_AXIS = np.cos(np.radians(15))
_FEWEST_LINES, _MOST_VOXELS = 16, 2**24
# No EPI's train lasts a second, so a larger shift per hertz is in other units.
_MOST_VOXELS_PER_HZ = 1.0
# The share of an image's deviation that outlasts a blur over four voxels. White noise keeps under 0.15.
_LEAST_STRUCTURE = 0.35
_LEAST_OVERLAP, _GOOD_OVERLAP = 0.25, 0.8
_LEAST_AGREEMENT, _GOOD_AGREEMENT = 0.65, 0.85
_LARGE_MOTION_MM, _LARGE_TURN_DEG = 3.0, 3.0
_LEAST_SHIFT_VOXELS = 0.1
# A dropout is where one corrected scan is this much darker than the other, with bright tissue at 1.
_DROPOUT, _MOST_DROPOUT_SHARE = 0.3, 0.005


@dataclass(frozen=True, slots=True, eq=False)
class PairScan:
    """One scan of a reversed pair, uncorrected."""

    magnitude: Real
    """Shape (i, j, k)."""
    affine: Real
    """To RAS millimetres."""
    axis: int
    """The phase-encoding axis: 0, 1 or 2."""
    voxels_per_hz: float
    """How far a stronger field moves the signal towards higher indices of `axis`.

    It is the effective echo spacing times the voxels along that axis, negated for BIDS's ``-``.
    """
    frequency_hz: float | None = None
    """The centre frequency."""
    examination: Mapping[str, str] = field(default_factory=dict)
    shim: tuple[float, ...] | None = None
    table_mm: tuple[float, ...] | None = None
    """These three are as in `FieldMap`."""
    echo_time_s: float | None = None
    spin_echo: bool | None = None
    """What the header says: False for a gradient echo, and None if it does not tell."""

    @property
    def direction(self) -> Real:
        """The unit vector in RAS along which a stronger field moves the signal."""
        along = self.affine[:3, self.axis]
        return np.asarray(np.sign(self.voxels_per_hz) * along / np.linalg.norm(along))


def mean_volume(volumes: Sequence[Real]) -> Real:
    """Return the mean of those magnitudes that are as bright as the first: no diffusion-weighted ones."""
    totals = np.array([volume.sum(dtype=np.float64) for volume in volumes])
    alike = np.abs(totals - totals[0]) <= _SAME_BRIGHTNESS * totals[0]
    return np.asarray(np.mean([volumes[0], *compress(volumes[1:], alike[1:])], axis=0, dtype=np.float32))


def are_reversed(a: PairScan, b: PairScan) -> bool:
    """Return whether two scans are phase-encoded along one axis in space, in opposite directions."""
    return bool(a.direction @ b.direction < -_SAME_AXIS)


def same_echo_time(one_s: float | None, other_s: float | None) -> bool:
    """Return whether two scans' echo times are close, or not known."""
    return not (one_s and other_s) or abs(one_s - other_s) <= _SAME_ECHO_TIME * max(one_s, other_s)


def map_from_pair(a: PairScan, b: PairScan, warn: Warn) -> FieldMap:
    """Return the smooth field under which both scans agree.

    It lies on the grid of `a`, with the head where it was then, and counts from that scan's frequency.
    """
    first, second = _prepared(a, "first", 0.0), _prepared(b, "second", _offset_hz(a, b, warn))
    _check_directions(a, b)
    _check_overlap(first, second, warn)
    if same_examination(a.examination, b.examination) is False:
        warn("the two scans of the pair are from different examinations; check that they belong together")
    if not same_echo_time(a.echo_time_s, b.echo_time_s):
        warn(
            "the pair's scans differ in echo time, and the map takes any difference of contrast for "
            "distortion; give two spin-echo or two gradient-echo scans of one protocol"
        )
    fit, likeness = fit_pair(first, second)
    magnitude = np.maximum((fit.first + fit.inside * fit.second) / (1 + fit.inside), 0)
    known = signal_mask(magnitude) & (fit.inside > 0.5)
    _check_fit(fit, likeness.agreement, known, first, warn)
    _check_dropouts(fit, known, a, b, warn)
    field_hz = np.moveaxis(fit.estimate.field_hz, 0, a.axis).astype(np.float64)
    magnitude = np.moveaxis(magnitude, 0, a.axis) * _brightness(a.magnitude)
    return FieldMap(
        field_hz, np.moveaxis(known, 0, a.axis), a.affine, magnitude, a.frequency_hz, a.examination,
        shim=a.shim, table_mm=a.table_mm,
    )  # fmt: skip


def _brightness(magnitude: Real) -> float:
    """Return the value of bright tissue, however much of the volume is air."""
    return float(np.percentile(magnitude[magnitude >= magnitude.mean()], 95))


def _prepared(scan: PairScan, which: str, offset_hz: float) -> Distorted:
    """Return a scan as the fit takes it, if it is of any use."""
    name, shape = f"the {which} scan of the pair", scan.magnitude.shape
    if shape[scan.axis] < _FEWEST_LINES or scan.magnitude.size > _MOST_VOXELS:
        raise InputError(
            f"{name} has shape {list(shape)}, but needs {_FEWEST_LINES} or more voxels along its phase axis, "
            f"{'ijk'[scan.axis]}, and at most {_MOST_VOXELS:,} in all; check the scan and its direction"
        )
    if not 0 < abs(scan.voxels_per_hz) < _MOST_VOXELS_PER_HZ:
        raise InputError(f"{name} has a readout time of {abs(scan.voxels_per_hz):g} s; give the true one")
    order = [scan.axis, *(axis for axis in range(3) if axis != scan.axis)]
    values = np.array(scan.magnitude.transpose(order), np.float32, order="C")
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinite values; give it as the scanner made it")
    affine = scan.affine[:, [*order, 3]]
    voxel_mm = float(spacing_mm(affine)[0])
    echo = GradientEcho.in_brain(scan.echo_time_s, abs(scan.voxels_per_hz), scan.frequency_hz)
    mm_per_hz = float(scan.voxels_per_hz) * voxel_mm
    image = Distorted(values, affine, mm_per_hz, offset_hz, None if scan.spin_echo else echo)
    if values.max() <= max(values.min(), 0) or (
        image.coarser(4 * voxel_mm).values.std() < _LEAST_STRUCTURE * values.std()
    ):
        raise InputError(f"{name} shows no object, only noise or a constant; repeat it, or give another scan")
    values /= _brightness(values)
    return image


def _check_directions(a: PairScan, b: PairScan) -> None:
    remedy = "give two scans of opposite phase encoding, such as AP and PA, or correct the stated directions"
    if (cosine := a.direction @ b.direction) > _SAME_AXIS:
        raise InputError(f"both scans are phase-encoded in the same direction; {remedy}")
    if not are_reversed(a, b):
        angle = np.degrees(np.arccos(abs(cosine)))
        raise InputError(f"the scans are phase-encoded along different axes, {angle:.0f}° apart; {remedy}")


def _offset_hz(a: PairScan, b: PairScan, warn: Warn) -> float:
    """Return how much stronger one field seems to `b` than to `a`."""
    if shims_differ(a.shim, b.shim):
        warn("the shim differs between the pair's scans, so the map fits neither; scan both with one shim")
    elif a.frequency_hz and b.frequency_hz:
        if_real, if_nominal = "check their headers", "correct it, and make the map again"
        return drift_hz(a.frequency_hz, b.frequency_hz, "the pair's scans", warn, if_real, if_nominal)
    return 0.0


def _check_overlap(first: Distorted, second: Distorted, warn: Warn) -> None:
    """Judge by the share of the first scan's object that lies in the second one's field of view."""
    voxels = np.argwhere(first.values[::3, ::3] > BACKGROUND) * (3, 3, 1)
    at = apply_affine(np.linalg.solve(second.affine, first.affine), voxels)
    covered = np.all((at >= -0.5) & (at <= np.array(second.values.shape) - 0.5), axis=1)
    share = covered.sum() / max(len(covered), 1)
    said = f"the second scan of the pair covers {share:.0%} of the object in the first"
    if share < _LEAST_OVERLAP:
        raise InputError(f"{said}; give scans of the same slices, with affines in scanner coordinates")
    if share < _GOOD_OVERLAP:
        warn(f"{said}, and the map is only continued over the rest; scan both with the same slices")


def _check_fit(fit: Fit, agreement: float, known: Bool, first: Distorted, warn: Warn) -> None:
    """Refuse a fit that leaves the images unlike, and warn of a doubtful one."""
    said = f"the details of the pair's scans correlate at only {agreement:.2f} once corrected"
    if not agreement >= _LEAST_AGREEMENT:
        raise InputError(
            f"{said}, so they show different anatomy or contrast, or mostly noise; give two scans of one "
            "protocol and head position"
        )
    if agreement < _GOOD_AGREEMENT:
        warn(f"{said}, so the map is doubtful; check that both show one head in one contrast")
    motion, centre_mm = fit.estimate.motion, apply_affine(first.affine, ndimage.center_of_mass(known))
    moved_mm = np.linalg.norm(apply_affine(motion, centre_mm) - centre_mm)
    turned_deg = np.degrees(Rotation.from_matrix(motion[:3, :3]).magnitude())
    if moved_mm > _LARGE_MOTION_MM or turned_deg > _LARGE_TURN_DEG:
        warn(
            f"the head moved by {moved_mm:.1f} mm and {turned_deg:.1f}° between the pair's scans, which "
            "changes the field; the map is for the first scan's position, but repeat the pair if you can"
        )
    shift_voxels = fit.estimate.field_hz[known] * first.mm_per_hz / spacing_mm(first.affine)[0]
    if np.percentile(np.abs(shift_voxels), 95) < _LEAST_SHIFT_VOXELS:
        warn(
            "the pair's scans are distorted alike, so the map is nearly zero; check that their phase "
            "encoding really was opposite, and that they were not corrected already"
        )


def _check_dropouts(fit: Fit, known: Bool, a: PairScan, b: PairScan, warn: Warn) -> None:
    """Warn of gradient echoes that have lost signal, or whose losses the fit may have hidden."""
    remedy = "scan both with spin echoes, or give a dual-echo field map"
    if fit.estimate.gradient_echo:
        if (share := np.mean(np.abs(fit.first - fit.second)[known] > _DROPOUT)) > _MOST_DROPOUT_SHARE:
            warn(
                f"the pair's scans look like gradient echoes, and one or the other drops out in {share:.1%} "
                "of the object; in and around dropouts, as over the sinuses and ear canals, the map can be "
                f"wrong by 100 Hz or more; {remedy}"
            )
    elif a.spin_echo is False or b.spin_echo is False:
        warn(
            "a header of the pair tells of a gradient echo, but the fit could not allow for its loss of "
            f"signal, so the map is wrong in and around any dropouts; {remedy}"
        )
