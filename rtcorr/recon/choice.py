"""Choosing the gridding kernel, the route, the basis and its size, by measuring their errors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from rtcorr.bases.basis import Basis, Target
from rtcorr.bases.levels import LevelBasis, Spacing
from rtcorr.bases.svd import Factorisation
from rtcorr.fourier.gridding import Gridder
from rtcorr.fourier.interpolation import KERNELS
from rtcorr.recon.deblur import Deblur
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import CombineFirst, CorrectEachCoil, DirectSum, GridEachTerm, Route, Uncorrected
from rtcorr.recon.trial import Trial
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.quality import image_error

Method = Literal["auto", "segmented", "svd", "exact", "none"]

MOST_LEVELS = 1024
_MOST_CYCLES = 200
# The reference's own error, and the gridding kernel's, may be these fractions of the tolerance.
_REFERENCE_SHARE = 0.1
_KERNEL_SHARE = 0.4
# A real object is not the trial object, so the trial must pass with room to spare.
_TRIAL_SHARE = 0.8
_OUTSIDE_WEIGHT = 1e-3
_FINEST_TOLERANCE = 1e-4


@dataclass(frozen=True, slots=True)
class Request:
    """What the user asked for."""

    method: Method = "auto"
    levels: int | None = None
    tolerance: float = 0.005
    level_spacing: Spacing = "fitted"


@dataclass(frozen=True, slots=True, eq=False)
class Choice:
    """What a plan runs."""

    method: str
    route: Route
    basis: Basis | None
    error: float
    """Expected against the direct sum."""


def choose(problem: Problem, request: Request, magnitude: Real) -> Choice:
    """Return the cheapest way to meet the request on an object like `magnitude`."""
    method = "segmented" if request.method == "auto" and request.levels else request.method
    if method == "exact" or (method == "auto" and request.tolerance < _FINEST_TOLERANCE):
        return Choice("exact", DirectSum(problem), None, 0.0)
    gridder, gridding_error = choose_gridder(problem, request.tolerance, magnitude)
    if method == "none" or not problem.fieldmap_hz.any():
        return Choice("none", Uncorrected(problem, gridder), None, gridding_error)

    target = make_target(problem)
    factorisation = Factorisation(target)
    fine = factorisation.basis(factorisation.terms_for(_REFERENCE_SHARE * request.tolerance))
    trial = Trial(problem, gridder, fine, magnitude)
    allowed = _TRIAL_SHARE * request.tolerance

    def measure(build: Callable[[Basis], Route], basis: Basis) -> Choice:
        route = build(basis)
        return Choice(basis.method, route, basis, float(np.hypot(trial.error(route), gridding_error)))

    def make_levels(count: int) -> Basis:
        return LevelBasis(target, count, request.level_spacing)

    *shortcuts, per_term = _routes(problem, gridder)
    # A shortcut must leave the basis some of the allowance.
    build = next((build for build in shortcuts if measure(build, fine).error <= 0.9 * allowed), per_term)
    make_basis = make_levels if method == "segmented" else factorisation.basis
    if request.levels:
        return measure(build, make_basis(request.levels))

    # More terms of the SVD cost little, so its weighted error is the bound, and the trial confirms it.
    terms = factorisation.terms_for(2 * request.tolerance) if method != "segmented" else 1
    most = MOST_LEVELS if method == "segmented" else fine.terms
    while (choice := measure(build, make_basis(terms))).error > allowed and terms < most:
        # The error of levels falls as 1/L.
        factor = min(choice.error / allowed, 2) if method == "segmented" else 1
        terms = min(max(int(terms * factor), terms + 1), most)
    if method == "auto" and terms > 1 and np.unique(target.field_hz[problem.mask]).size <= terms:
        # A map of few distinct values is rendered exactly by as many masks, which are cheaper.
        masks = measure(build, make_levels(terms))
        return masks if masks.error <= allowed else choice
    return choice


def make_target(problem: Problem) -> Target:
    """Return what the basis must fit. Outside the mask, the field is held to its range inside."""
    sampling, inside = problem.sampling, problem.fieldmap_hz[problem.mask]
    if np.ptp(inside) * np.ptp(sampling.times_s) > _MOST_CYCLES:
        raise InputError(
            f"the field map spans {np.ptp(inside):.4g} Hz and the readout lasts {np.ptp(sampling.times_s):.4g} s, "
            "which no scan survives; give the map in Hz and the times in seconds"
        )
    field_hz = np.clip(problem.fieldmap_hz, inside.min(), inside.max()) - problem.centre_hz
    # An image's energy falls off with k. Sharp edges would give 1/k³; this is more cautious.
    energy = np.abs(sampling.weights) / (1 + np.hypot(*sampling.k.T) / 4) ** 2
    return Target(field_hz, np.where(problem.mask, 1, _OUTSIDE_WEIGHT), sampling.times_s, energy)


def choose_gridder(problem: Problem, tolerance: float, magnitude: Real) -> tuple[Gridder, float]:
    """Return the cheapest gridder that is accurate enough, and its error."""
    sampling = problem.sampling
    data = sampling.gridder(KERNELS[0]).sample(magnitude[None].astype(np.complex64))
    plain = Problem(sampling, np.zeros(sampling.matrix), problem.mask, None)
    reference = Uncorrected(plain, sampling.gridder(KERNELS[-1]))(data)
    for gridder in map(sampling.gridder, KERNELS):
        error = image_error(Uncorrected(plain, gridder)(data), reference, magnitude > 0)
        if error <= _KERNEL_SHARE * tolerance:
            break
    return gridder, error


def _routes(problem: Problem, gridder: Gridder) -> list[Callable[[Basis], Route]]:
    """Return the routes that could serve, cheapest first."""
    sampling = problem.sampling

    def timed(
        route: type[CorrectEachCoil], maps: list[Real], axes: tuple[int, ...]
    ) -> Callable[[Basis], Route]:
        return lambda basis: route(problem, gridder, Deblur(basis, maps, axes))

    timings: list[tuple[list[Real], tuple[int, ...]]] = [(sampling.timing_maps, (0, 1))]
    if sampling.seconds_per_ky:
        timings.insert(0, ([sampling.line_timing_map], (1,)))
    kinds = (CombineFirst, CorrectEachCoil) if problem.combination else (CombineFirst,)
    shortcuts = [timed(kind, *timing) for kind in kinds for timing in timings]
    return [*shortcuts, lambda basis: GridEachTerm(problem, gridder, basis)]
