"""From measured phases to a field map: masking, unwrapping and smoothing."""

import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import cg

from rtcorr.analysis.masks import extend
from rtcorr.runtime.arrays import Bool, Complex, Real
from rtcorr.runtime.errors import InputError

Smoothing = Literal["regularised", "box", "none"]

_BACKGROUND_FRACTION = 0.1
_COHERENT = 0.8
_SMALLEST_ISLAND = 10
# The weight of curvature, against the misfit at the median magnitude.
STIFFNESS = 0.25
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-3, 4.0
_BOX_PIXELS = 5
_LEAST_FILLED_RIM, _MOSTLY_FILLED_RIM = 0.3, 0.6
_FEW_SLICES = 7
_NEARLY_A_PERIOD = 0.8
# One stray voxel makes up to six steps.
_FEWEST_WRAPS = 7


def signal_mask(magnitude: Real) -> Bool:
    """Return the voxels whose phase can be trusted. Holes stay open: their phase is noise."""
    return _without_specks(magnitude > _BACKGROUND_FRACTION * np.percentile(magnitude, 99))


def above_noise(product: Complex, powers: Real, coils: int) -> Bool:
    """Return where two echoes agree in their pattern over the coils by more than noise does.

    Many coils' noise gives air a magnitude that passes for signal. `product` [i, j, k] is ``Σ e₁ conj(e₂)``,
    and `powers` is ``|e₁| |e₂|``. Their squared ratio is near 1 for signal, and 1/coils on average for noise.
    """
    ratio = (np.abs(product) / np.maximum(powers, np.finfo(float).tiny)) ** 2
    least = min(2.5 / coils, 0.25)
    return _without_specks(ndimage.median_filter(ratio, 3, axes=(0, 1)) > least)


def coherent_mask(phase_rad: Real) -> Bool:
    """Return where neighbouring phases agree, for data that come without a magnitude."""
    return _without_specks(np.abs(ndimage.uniform_filter(np.exp(1j * phase_rad), 3)) > _COHERENT)


def coherence(product: Complex) -> float:
    """Return how well the phases of product[i, j, k] agree in plane: near 1 for a field, and 0 for noise.

    It compares pixels two apart, since a reconstruction may give neighbours the same noise.
    """
    steps = [product[2:] * product[:-2].conj(), product[:, 2:] * product[:, :-2].conj()]
    total = sum(np.abs(step).sum() for step in steps)
    return float(sum(np.abs(step.sum(axis=(0, 1))).sum() for step in steps) / total) if total else 0.0


def _without_specks(mask: Bool) -> Bool:
    labels = ndimage.label(mask)[0]
    return np.asarray(mask & (np.bincount(labels.ravel()) >= _SMALLEST_ISLAND)[labels])


def stored_mask(values: Real) -> Bool:
    """Return where a volume [i, j, k] holds a value: not NaN, and not a background that was filled in."""
    return np.asarray(np.isfinite(values) & ~_filled_background(values))


def _filled_background(values: Real) -> Bool:
    """Return the voxels of a volume that were masked out, and set to one constant.

    The constant is the commonest value on the volume's rim. It need not be zero: an integer file's slope
    and intercept may have no code for that. Unless zeros fill most of the rim, the constant must also end
    in a step, which tells it from a field that levels off.
    """
    inner = tuple(slice(1, -1) if size > min(values.shape) else slice(None) for size in values.shape)
    rim = np.ones(values.shape, bool)
    rim[inner if len(set(values.shape)) > 1 else (slice(1, -1),) * 3] = False
    finite, nothing = np.isfinite(values), np.zeros(values.shape, bool)
    levels, counts = np.unique(values[rim & finite], return_counts=True)
    if not counts.size or (share := counts.max() / rim.sum()) < _LEAST_FILLED_RIM:
        return nothing
    constant = levels[counts.argmax()]
    if (filled := np.asarray(values == constant)).all():
        return nothing
    if constant == 0 and share > _MOSTLY_FILLED_RIM:
        return filled
    # A quantised map has the constant here and there in the object too.
    filled = _without_specks(filled)
    at_edge = neighbour_steps(values, finite)[neighbour_steps(filled.astype(float), finite) > 0]
    within = neighbour_steps(values, finite & ~filled)
    if at_edge.size and within.size and np.median(at_edge) > 2 * max(np.median(within), within.mean()):
        return filled
    return nothing


def neighbour_steps(values: Real, known: Bool) -> Real:
    """Return the absolute differences between all neighbours in `known`, as a flat array.

    An axis of a few slices is left out, since those may lie far apart.
    """
    shortest = min(_FEW_SLICES + 1, sorted(values.shape)[-2])
    masked = np.where(known, values, np.nan)
    steps = np.concatenate(
        [np.diff(masked, axis=axis).ravel() for axis, size in enumerate(values.shape) if size >= shortest]
    )
    return np.asarray(np.abs(steps[np.isfinite(steps)]))


def wraps_at(steps: Real, period: float) -> bool:
    """Return whether `neighbour_steps` show wraps: several steps of nearly a whole period."""
    return bool(np.count_nonzero(steps > _NEARLY_A_PERIOD * period) >= _FEWEST_WRAPS)


def unwrap(phase_rad: Real, known: Bool, spacing_mm: Real) -> Real:
    """Return a volume's phase without jumps in `known`.

    The whole number of turns cannot be measured. The largest region's median is put nearest zero, as a
    scanner's frequency adjustment does, and each other region is put nearest the largest.
    """
    from skimage.restoration import unwrap_phase

    if not known.any():
        raise InputError("the field map holds no usable voxel; check its magnitude image, and its mask")
    wrapped = np.ma.masked_array(np.where(known, np.angle(np.exp(1j * phase_rad)), 0), ~known)
    with warnings.catch_warnings(action="ignore"):
        # scikit-image seeds its tie-breaking only when it is given no `rng`. With one, each call differs.
        phase = np.ma.filled(unwrap_phase(wrapped.squeeze()), 0).reshape(known.shape)
    labels, count = ndimage.label(known)
    largest = labels == 1 + np.argmax(np.bincount(labels.ravel())[1:])
    phase -= 2 * np.pi * np.rint(np.median(phase[largest]) / (2 * np.pi))
    if count > 1:
        expected = extend(phase, largest, spacing_mm)
        medians = np.asarray(ndimage.median(phase - expected, labels, range(1, count + 1)))
        turns = np.rint(medians / (2 * np.pi))
        phase -= 2 * np.pi * np.r_[0, turns][labels]
    return np.asarray(phase)


def frequency_hz(
    products: Sequence[Complex], delays_s: Sequence[float], known: Bool, spacing_mm: Real
) -> Real:
    """Return Δf from echoes' products, each ``|·| exp(+2πi Δf ΔTE)`` against the first echo.

    The shortest delay is unwrapped in space. Each later echo is unwrapped by the estimate so far, and
    joins a weighted least-squares line through phase against time.
    """
    field_hz = unwrap(np.angle(products[0]), known, spacing_mm) / (2 * np.pi * delays_s[0])
    weights, times_s = [np.abs(products[0]) + 1e-30] * 2, [0.0, delays_s[0]]
    turns = [np.zeros(known.shape), field_hz * delays_s[0]]
    for product, delay_s in zip(products[1:], delays_s[1:], strict=True):
        expected = field_hz * delay_s
        turns.append(expected + np.angle(product * np.exp(-2j * np.pi * expected)) / (2 * np.pi))
        weights.append(np.abs(product))
        times_s.append(delay_s)
        w, t = np.array(weights, np.float64), np.reshape(times_s, (-1, 1, 1, 1))
        t = t - (w * t).sum(0) / w.sum(0)
        field_hz = (w * t * turns).sum(0) / (w * t * t).sum(0)
    return field_hz


def smooth(
    field_hz: Real,
    magnitude: Real | None,
    known: Bool,
    spacing_mm: Real,
    how: Smoothing,
    stiffness: float = STIFFNESS,
) -> Real:
    """Return the map with less noise in `known`; what it holds elsewhere means nothing."""
    if how == "none":
        return field_hz
    if how == "box":
        in_plane = tuple(np.argsort(spacing_mm.round(3), kind="stable")[:2])
        total, count = (
            ndimage.uniform_filter(np.where(known, values, 0.0), _BOX_PIXELS, mode="constant", axes=in_plane)
            for values in (field_hz, 1.0)
        )
        return np.asarray(total / np.where(known, count, 1))
    return _regularise(field_hz, _weights(magnitude, known)[known], known, spacing_mm, stiffness)


def smooth_and_extend(
    field_hz: Real, magnitude: Real | None, known: Bool, spacing_mm: Real, how: Smoothing
) -> Real:
    """Return the map with less noise in `known`, and continued over the rest of the volume.

    The regularised fit takes in one more voxel all round. So the object's outermost voxels are smoothed
    like the others, and keep the slope that their Jacobian needs, which `extend` alone would halve.
    """
    if how != "regularised":
        return extend(smooth(field_hz, magnitude, known, spacing_mm, how), known, spacing_mm)
    fitted, start_hz = ndimage.binary_dilation(known), extend(field_hz, known, spacing_mm)
    fitted_hz = _regularise(start_hz, _weights(magnitude, known)[fitted], fitted, spacing_mm, STIFFNESS)
    return extend(fitted_hz, fitted, spacing_mm)


def _weights(magnitude: Real | None, known: Bool) -> Real:
    """Return how much each voxel's phase counts: 1 at the median magnitude, and least outside `known`."""
    power = np.where(known, 1.0 if magnitude is None else magnitude, 0.0) ** 2
    return np.asarray(np.clip(power / np.median(power[known]), _LEAST_WEIGHT, _MOST_WEIGHT))


def _regularise(field_hz: Real, weights: Real, known: Bool, spacing_mm: Real, stiffness: float) -> Real:
    """Minimise ``Σ w (f − measured)² + β Σ (second differences of f)²``, which leaves slopes unbiased."""
    index = np.full(known.shape, -1)
    index[known] = np.arange(weights.size)
    system = sparse.diags_array(weights).tocsr()
    for axis in range(3):
        along = np.moveaxis(index, axis, 0)
        triples = np.stack([along[:-2], along[1:-1], along[2:]], axis=-1).reshape(-1, 3)
        triples = triples[triples.min(axis=1, initial=0) >= 0]
        rows = (np.tile([1.0, -2.0, 1.0], len(triples)), triples.ravel(), 3 * np.arange(len(triples) + 1))
        curvature = sparse.csr_array(rows, shape=(len(triples), weights.size))
        system += stiffness * (np.sort(spacing_mm)[1] / spacing_mm[axis]) ** 4 * (curvature.T @ curvature)
    result, measured = np.zeros(known.shape), field_hz[known]
    inverse = sparse.diags_array(1 / system.diagonal())
    result[known] = cg(system, weights * measured, measured, rtol=1e-6, maxiter=500, M=inverse)[0]
    return result
