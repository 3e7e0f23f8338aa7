"""Choosing the gridding kernel, the route, the basis and its size, by measuring their errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from rtcorr.bases.basis import Basis, Target, expected_energy
from rtcorr.bases.levels import LevelBasis, Spacing
from rtcorr.bases.svd import Factorisation
from rtcorr.coils.compression import Mixer, Modes
from rtcorr.fourier.gridding import Gridder
from rtcorr.fourier.interpolation import KERNELS
from rtcorr.recon.deblur import Deblur
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import (
    CombineFirst,
    CorrectEachCoil,
    DirectSum,
    GridEachTerm,
    InBands,
    Route,
    Uncorrected,
)
from rtcorr.recon.trial import Trial
from rtcorr.runtime.arrays import Real
from rtcorr.scan.quality import image_error

Method = Literal["auto", "segmented", "svd", "exact", "none"]
Build = Callable[[Problem, Basis], Route]

MOST_LEVELS = 1024
# The reference's own error, and the gridding kernel's, may be these fractions of the tolerance.
_REFERENCE_SHARE = 0.1
_KERNEL_SHARE = 0.4
# A shortcut must leave the basis some of the tolerance, and a real object is not the trial object.
_SHORTCUT_SHARE = 0.85
_TRIAL_SHARE = 0.9
# The trial's cost grows with the coils, but a few virtual ones vary as much as all of them do.
_TRIAL_COILS = 8
# Compression keeps the signal and changes the noise, by the share of the weights that it drops. That share
# may be this multiple of the tolerance, which costs a fifth of it in an image with this much noise.
_RESIDUAL_SHARE = 4.0
_NOISE = 0.05
_FINEST_TOLERANCE = 1e-4
_ROUGH = 0.05


@dataclass(frozen=True, slots=True)
class Request:
    """What the user asked for."""

    method: Method = "auto"
    levels: int | None = None
    tolerance: float = 0.005
    level_spacing: Spacing = "fitted"
    coil_shortcuts: bool = True


@dataclass(frozen=True, slots=True, eq=False)
class Choice:
    """What a plan runs."""

    method: str
    route: Route
    basis: Basis | None
    error: float
    """Expected against the direct sum."""
    mixer: Mixer | None = None
    """Makes the virtual coils that the route takes."""


def choose(problem: Problem, request: Request, magnitude: Real) -> Choice:
    """Return the cheapest way to meet the request on an object like `magnitude`."""
    method = "segmented" if request.method == "auto" and request.levels else request.method
    if method == "exact" or (method == "auto" and request.tolerance < _FINEST_TOLERANCE):
        return Choice("exact", DirectSum(problem), None, 0.0)
    modes = Modes.of(problem.combination, problem.mask) if problem.combination else None
    count = modes.needed(_RESIDUAL_SHARE * request.tolerance) if modes and request.coil_shortcuts else None
    small = problem
    if modes and (count or len(modes.vectors)) > _TRIAL_COILS:
        small = replace(problem, combination=modes.keep(_TRIAL_COILS))
    if not (modes and count):
        return _choose(problem, small, replace(request, method=method), magnitude, 0.0)
    problem = replace(problem, combination=modes.keep(count))
    small = small if count > _TRIAL_COILS else problem
    choice = _choose(
        problem, small, replace(request, method=method), magnitude, modes.residual(count) * _NOISE
    )
    return replace(choice, mixer=Mixer(modes.vectors[:count]))


def _choose(problem: Problem, small: Problem, request: Request, magnitude: Real, coil_error: float) -> Choice:
    """Choose for `problem` by trials on `small`, which may have fewer coils."""
    method = request.method
    gridder, gridding_error = choose_gridder(problem, request.tolerance, magnitude)
    fixed_error = float(np.hypot(gridding_error, coil_error))
    if method == "none" or not problem.fieldmap_hz.any():
        return Choice("none", Uncorrected(problem, gridder), None, fixed_error)

    target = make_target(problem)
    factorisation = Factorisation(target)
    fine = factorisation.basis(factorisation.terms_for(_REFERENCE_SHARE * request.tolerance))
    trial = Trial(small, gridder, fine, magnitude)
    *shortcuts, per_term = _routes(problem, gridder, request.coil_shortcuts)

    def error(build: Build, basis: Basis) -> float:
        return float(np.hypot(trial.error(build(small, basis)), fixed_error))

    build = next((b for b in shortcuts if error(b, fine) <= _SHORTCUT_SHARE * request.tolerance), per_term)
    make_levels = partial(LevelBasis, target, spacing=request.level_spacing)
    make_basis: Callable[[int], Basis] = make_levels if method == "segmented" else factorisation.basis
    allowed = _TRIAL_SHARE * request.tolerance

    # The SVD's weighted error gives a first guess, and the trial confirms it.
    terms = request.levels or (factorisation.terms_for(2 * request.tolerance) if method != "segmented" else 1)
    most = request.levels or (MOST_LEVELS if method == "segmented" else fine.terms)
    while (expected := error(build, basis := make_basis(terms))) > allowed and terms < most:
        # The error of levels falls as 1/L.
        factor = min(expected / allowed, 2) if method == "segmented" else 1
        terms = min(max(int(terms * factor), terms + 1), most)
    # A map of few distinct values is rendered exactly by as many masks, which are cheaper.
    stepped = method == "auto" and terms > 1 and np.unique(target.field_hz[problem.mask]).size <= terms
    if stepped and (with_masks := error(build, masks := make_levels(terms))) <= allowed:
        basis, expected = masks, with_masks
    return Choice(basis.method, build(problem, basis), basis, expected)


def rough_route(problem: Problem) -> Route:
    """Return a route that is good to a few percent, without the cost of a trial."""
    gridder = problem.sampling.gridder(KERNELS[0])
    if not problem.fieldmap_hz.any():
        return Uncorrected(problem, gridder)
    factorisation = Factorisation(make_target(problem))
    return _routes(problem, gridder)[0](problem, factorisation.basis(factorisation.terms_for(_ROUGH)))


def make_target(problem: Problem) -> Target:
    """Return what the basis must fit."""
    sampling = problem.sampling
    energy = np.abs(sampling.weights) * expected_energy(np.hypot(*sampling.k.T))
    return Target.of(problem.fieldmap_hz - problem.centre_hz, problem.mask, sampling.times_s, energy)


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


def _routes(problem: Problem, gridder: Gridder, combine_first: bool = True) -> list[Build]:
    """Return the routes that could serve, cheapest first."""
    sampling = problem.sampling

    def shortcut(
        bands: int, maps: list[Real], axes: tuple[int, ...], problem: Problem, basis: Basis
    ) -> Route:
        deblur = partial(Deblur, basis, maps, axes)
        if bands > 1:
            return InBands(problem, gridder, deblur, bands)
        return (CombineFirst if bands else CorrectEachCoil)(problem, gridder, deblur())

    timings: list[tuple[list[Real], tuple[int, ...]]] = [(sampling.timing_maps, (0, 1))]
    if sampling.seconds_per_ky:
        timings.insert(0, ([sampling.line_timing_map], (1,)))
    # No bands stands for coil by coil.
    counts = (1,) if not problem.combination else (1, 2, 3, 0) if combine_first else (0,)
    shortcuts: list[Build] = [partial(shortcut, bands, *timing) for bands in counts for timing in timings]
    return [*shortcuts, lambda problem, basis: GridEachTerm(problem, gridder, basis)]
