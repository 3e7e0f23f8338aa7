"""The search for phases, shared by lines and shots."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from rtcorr.recon.line_phase.descent import Minimum, descend
from rtcorr.recon.line_phase.sparsity import local_power, sparsity
from rtcorr.runtime import checks
from rtcorr.runtime.arrays import Bool, Complex, Real

# Background is below this share of the image's full scale.
_THRESHOLD = 0.2
_FLOORS = (1e-1, 1e-2, 1e-3)
_ROUNDS = 4
_STEPS = 40
# Per phase. Fitting the noise of clean data gains less than the first.
_LEAST_GAIN = 5.0
_SURE_GAIN = 30.0
_LEAST_CHANGE = 0.01
_LEAST_BACKGROUND = 0.15
# Of the full scale: in the darker half of the background, and in its darkest quarter.
_DOUBTFUL_GHOST = 0.02
_FAILED_GHOST = 0.05
_SETTLED_RAD = 0.01

NO_BACKGROUND = (
    "too little signal-free background to estimate the phases from; "
    "enlarge the field of view along the phase axis, saturate a band of it, or reduce the noise"
)
NO_CONVERGENCE = (
    "the phase search did not converge on an image without ghosts; "
    "give a background mask, or enlarge the field of view along the phase axis"
)


class Model(Protocol):
    """An image [row, column], in units of its noise, as a function of the phases removed from its parts."""

    energy: Real

    def image(self, phases_rad: Real) -> Complex: ...

    def gradient(self, phases_rad: Real, slope: Complex) -> Real: ...

    def curvature(self, image: Complex, weights: Real) -> Real: ...


def checked_reference(reference: ArrayLike | None, matrix: tuple[int, ...]) -> Real | None:
    """Return the reference's magnitude, or None if it is absent or all zero."""
    if reference is None:
        return None
    image = checks.finite("reference", checks.array("reference", reference, np.complex64, matrix))
    return np.abs(image) / np.abs(image).max() if image.any() else None


def wrap(phases_rad: Real) -> Real:
    """Return `phases_rad` within ±π."""
    return np.asarray((phases_rad + np.pi) % (2 * np.pi) - np.pi)


def find_background(power: Real) -> Bool:
    """Return the pixels of a `local_power` that lie below the threshold, and not next to the object."""
    return np.asarray(ndimage.maximum_filter(power, 3, mode="wrap") < _THRESHOLD**2 * _full_scale(power))


@dataclass(frozen=True, slots=True, eq=False)
class Verdict:
    """How far a solution can be trusted."""

    phases_rad: Real
    gain: float
    """The fall in the `score` from no correction, per phase."""
    needed: bool
    """False if the data are better left as they are."""
    doubtful: bool
    """Whether another start might do better."""
    problem: str | None


def judge(model: Model, phases_rad: Real, converged: bool) -> Verdict:
    """Judge `phases_rad` by the background of the rows that cross the object: no others show its ghosts."""
    before, after = model.image(np.zeros_like(phases_rad)), model.image(phases_rad)
    gain = (sparsity(before, 1.0)[0] - sparsity(after, 1.0)[0]) / len(phases_rad)
    change = _energy(before) + _energy(after) - 2 * abs(np.vdot(before.astype(complex), after))
    needed = gain > _LEAST_GAIN and change > _LEAST_CHANGE**2 * _energy(before)
    power = local_power(after)
    full_scale = _full_scale(power)
    crossing = power.max(1) >= 0.25 * full_scale
    background = find_background(power) & crossing[:, None]
    share = np.count_nonzero(background) / power[crossing].size
    if share < _LEAST_BACKGROUND:
        return Verdict(phases_rad, gain, needed, True, NO_BACKGROUND)
    # Ghosts spread along whole rows. A change that keeps to the object is a fit to noise or to artefacts.
    cleared = _energy(before[background]) - _energy(after[background])
    needed &= gain > _SURE_GAIN or cleared > 0.5 * share * change
    noise = 1.0 if crossing.all() else max(1.0, float(np.quantile(power[~crossing], 0.25)))
    quartile, median = (np.quantile(power[background], (0.25, 0.5)) - 2 * noise) / full_scale
    problem = None if converged and quartile < _FAILED_GHOST**2 else NO_CONVERGENCE
    return Verdict(phases_rad, gain, needed, bool(problem or median > _DOUBTFUL_GHOST**2), problem)


def _energy(values: Complex) -> float:
    return float(np.linalg.norm(values.astype(complex))) ** 2


def _full_scale(power: Real) -> float:
    """Return the power-weighted mean of `power`, which one bright spot sways less than the maximum."""
    return float((power**2).sum(dtype=np.float64) / power.sum(dtype=np.float64))


def minimise(
    model: Model,
    start_rad: Real,
    floor: float,
    background: Bool | None,
    *,
    enough: float,
    stiffness: Real | float = 0.0,
) -> Minimum:
    """Minimise sparsity + ½ Σ_background |image|² / (its local power at first) + Σ stiffness·(1 − cos φ)."""
    image = model.image(start_rad)
    weights = sparsity(image, floor)[2]
    leak = None
    if background is not None:
        leak = np.float32(0.5) * background / (local_power(image) + np.float32(floor))
        weights[0] += leak

    def cost(phases_rad: Real) -> tuple[float, Real]:
        image = model.image(phases_rad)
        value, slope, _ = sparsity(image, floor)
        if leak is not None:
            leaked = leak * image
            value += float(np.vdot(image, leaked).real)
            slope += leaked
        value += float(np.sum(stiffness * (1 - np.cos(phases_rad))))
        return value, model.gradient(phases_rad, slope) + stiffness * np.sin(phases_rad)

    curvature = model.curvature(image, weights) + stiffness * np.eye(len(start_rad))
    return descend(cost, start_rad, curvature, steps=_STEPS, enough=enough)


def approach(model: Model, start_rad: Real, background: Bool | None) -> Real:
    """Return phases near the best, from far away: the cost starts smooth, and is sharpened in stages."""
    image = model.image(start_rad)
    power = float(np.vdot(image, image).real) / image.size
    for share in _FLOORS:
        floor = 1 + share * power
        start_rad = minimise(model, start_rad, floor, background, enough=1e-3 * image.size).phases_rad
    return start_rad


def refine(model: Model, phases_rad: Real, given: Bool | None, stiffness: Real | float) -> Minimum:
    """Run the paper's outer loop: estimate the background, minimise, and repeat until the phases settle."""
    for _ in range(_ROUNDS):
        background = find_background(local_power(model.image(phases_rad)))
        if given is not None:
            background |= given
        enough = 0.02 * len(phases_rad)
        found = minimise(model, phases_rad, 1.0, background, enough=enough, stiffness=stiffness)
        change = found.phases_rad - phases_rad
        phases_rad = found.phases_rad
        if found.converged and spread(change, model.energy) < _SETTLED_RAD:
            return found
    return Minimum(phases_rad, found.cost, False)


def spread(phases_rad: Real, weights: Real) -> float:
    """Return the weighted RMS of `phases_rad` about their circular mean."""
    centred = wrap(phases_rad - np.angle(weights @ np.exp(1j * phases_rad)))
    return float(np.sqrt(weights @ centred**2 / weights.sum()))


def score(model: Model, phases_rad: Real) -> float:
    """Return the sparsity cost at the noise's floor, by which solutions are compared."""
    return sparsity(model.image(phases_rad), 1.0)[0]
