"""Choosing conjugate phase's kernel, pre-correction, route, basis and size, by measuring their errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtcorr.analysis.quality import image_error
from rtcorr.bases.basis import Basis, SmoothBasis
from rtcorr.bases.chebyshev import Chebyshev
from rtcorr.bases.levels import LevelBasis
from rtcorr.bases.svd import factorise
from rtcorr.coils.compression import Mixer, Modes
from rtcorr.fields.phase import Phase
from rtcorr.fourier.gridding import Gridder
from rtcorr.fourier.interpolation import KERNELS, KaiserBessel
from rtcorr.recon.operators import LowRank
from rtcorr.recon.problem import Problem
from rtcorr.recon.request import MOST_LEVELS, Request
from rtcorr.recon.routes import (
    CombineFirst,
    CorrectEachCoil,
    DirectSum,
    GridEachTerm,
    InBands,
    Route,
    Uncorrected,
)
from rtcorr.recon.segmented_fft import SegmentedFft
from rtcorr.recon.trial import Trial
from rtcorr.runtime.arrays import Real

Build = Callable[[Problem, Basis], Route]

FINEST_TOLERANCE = 1e-4

# The reference's own error, the gridding kernel's and that of a simpler field may be these fractions of
# the tolerance.
_REFERENCE_SHARE = 0.1
_KERNEL_SHARE = 0.4
_SIMPLER_SHARE = 0.4
# A shortcut must leave the basis some of the tolerance, and a real object is not the trial object.
_SHORTCUT_SHARE = 0.85
_TRIAL_SHARE = 0.9
# The trial's cost grows with the coils, but a few virtual ones vary as much as all of them do.
_TRIAL_COILS = 8
# Compression keeps the signal and changes the noise, by the share of the weights that it drops. That share
# may be this multiple of the tolerance, which costs a fifth of it in an image with this much noise.
_RESIDUAL_SHARE = 4.0
_NOISE = 0.05
_ROUGH = 0.05
# A plane is worth folding into the trajectory if that saves so many turns, and so about as many terms.
_WORTHWHILE_TURNS = 0.7


@dataclass(frozen=True, slots=True, eq=False)
class Choice:
    """What a plan runs."""

    method: str
    problem: Problem
    """As it is solved, with any virtual coils."""
    route: Route
    basis: Basis | None
    error: float
    """Expected against the exact model."""
    mixer: Mixer | None = None
    """Makes the virtual coils that the route takes."""
    rank: int = 0
    """The route's place among those that were tried, cheapest first."""


def choose(problem: Problem, request: Request, magnitude: Real) -> Choice:
    """Return the cheapest conjugate phase that meets the request on an object like `magnitude`."""
    method = "segmented" if request.method == "auto" and request.levels else request.method
    if method == "exact" or (method == "auto" and request.tolerance < FINEST_TOLERANCE):
        return Choice("exact", problem, DirectSum(problem), None, 0.0)
    request = replace(request, method=method)
    problem, field_error = simplify(problem, request.tolerance)
    kernel, gridding_error = _choose_kernel(problem, request.tolerance, magnitude)
    problem, mixer, coil_error = compress(problem, request)
    fixed_error = float(np.linalg.norm([field_error, gridding_error, coil_error]))
    if method == "none" or not problem.has_phase:
        route = Uncorrected(problem, problem.sampling.gridder(kernel))
        return Choice("none", problem, route, None, fixed_error, mixer)
    choices = []
    for candidate in precorrections(problem, request):
        choices.append(_choose(candidate, request, kernel, magnitude, fixed_error))
        if not choices[-1].rank:
            break
    return replace(min(choices, key=lambda c: (c.rank, c.basis.terms if c.basis else 0)), mixer=mixer)


def simplify(problem: Problem, tolerance: float) -> tuple[Problem, float]:
    """Return the problem with the simpler form of its field if that will do, and the error of that."""
    if not ((full := problem.effects.phase) and full.simpler):
        return problem, 0.0
    difference, target = Phase.sum([full, -full.simpler]), problem.target
    if (
        error := difference.rms_rad(target.pixel_weights, target.sample_weights)
    ) > _SIMPLER_SHARE * tolerance:
        return problem, 0.0
    return replace(problem, effects=replace(problem.effects, phase=full.simpler)), error


def compress(problem: Problem, request: Request) -> tuple[Problem, Mixer | None, float]:
    """Return the problem with as few virtual coils as will do, what makes them, and the error of that."""
    if problem.combination and request.coil_shortcuts:
        modes = Modes.of(problem.combination, problem.mask)
        if count := modes.needed(_RESIDUAL_SHARE * request.tolerance):
            mixer = Mixer(modes.vectors[:count])
            return problem.with_coils(modes.keep(count)), mixer, modes.residual(count) * _NOISE
    return problem, None, 0.0


def precorrections(problem: Problem, request: Request) -> Iterator[Problem]:
    """Yield the ways to split the phase that are worth trying, the likelier first."""
    linear, given = replace(problem, precorrection="linear"), request.precorrection
    # Lines would leave their lattice, and a count of levels is of the map as it is.
    if given == "auto" and not (problem.sampling.lines or request.levels):
        before, after = (np.ptp(p.split.rest_hz[p.mask]) for p in (problem, linear))
        if (before - after) * np.ptp(problem.sampling.times_s) >= _WORTHWHILE_TURNS:
            yield linear
    yield problem if given in ("auto", "centre") else replace(problem, precorrection=given)


def _choose(
    problem: Problem, request: Request, kernel: KaiserBessel, magnitude: Real, fixed_error: float
) -> Choice:
    method, tolerance, target = request.method, request.tolerance, problem.target
    gridder, svd = problem.split.sampling.gridder(kernel), factorise(target)
    *shortcuts, per_term = routes = _routes(problem, gridder, request.coil_shortcuts)
    small = problem
    if problem.combination and len(problem.combination.smooth) > _TRIAL_COILS:
        small = problem.with_coils(Modes.of(problem.combination, problem.mask).keep(_TRIAL_COILS))
    fine = svd.within(_REFERENCE_SHARE * tolerance)
    trial = Trial(small, gridder, fine, magnitude)

    def error(build: Build, basis: Basis) -> float:
        return float(np.hypot(trial.error(build(small, basis)), fixed_error))

    build = next((b for b in shortcuts if error(b, fine) <= _SHORTCUT_SHARE * tolerance), per_term)
    make_levels = partial(LevelBasis, target, spacing=request.level_spacing)
    make_basis: Callable[[int], Basis] = make_levels
    terms, most, allowed = 1, MOST_LEVELS, _TRIAL_SHARE * tolerance
    if method != "segmented":
        # The series' own error gives a first guess, and the trial confirms it.
        series = Chebyshev(target, tolerance) if method == "chebyshev" else svd
        make_basis = series.basis
        terms, most = series.terms_for(2 * tolerance), series.terms_for(_REFERENCE_SHARE * tolerance)
    terms, most = request.levels or terms, request.levels or most
    while (expected := error(build, basis := make_basis(terms))) > allowed and terms < most:
        # The error of levels falls as 1/L.
        factor = min(expected / allowed, 2) if method == "segmented" else 1
        terms = min(max(int(terms * factor), terms + 1), most)
    # A map of few distinct values is rendered exactly by as many masks, which are cheaper.
    stepped = method == "auto" and terms > 1 and np.unique(target.phase.maps[0, problem.mask]).size <= terms
    if stepped and (with_masks := error(build, masks := make_levels(terms))) <= allowed:
        basis, expected = masks, with_masks
    return Choice(basis.method, problem, build(problem, basis), basis, expected, rank=routes.index(build))


def rough_route(problem: Problem) -> Route:
    """Return a route that is good to a few percent, without the cost of a trial."""
    gridder = problem.sampling.gridder(KERNELS[0])
    if not problem.has_phase:
        return Uncorrected(problem, gridder)
    return _routes(problem, gridder)[0](problem, factorise(problem.target).within(_ROUGH))


def _choose_kernel(problem: Problem, tolerance: float, magnitude: Real) -> tuple[KaiserBessel, float]:
    """Return the cheapest kernel that is accurate enough, and its error."""
    sampling = problem.sampling
    plain = Problem(sampling, np.zeros(sampling.matrix), problem.mask, None)
    operator = LowRank(plain, sampling.gridder(KERNELS[0]), SmoothBasis.constant(sampling.matrix))
    data = operator.forward(magnitude.astype(np.complex64))
    reference = Uncorrected(plain, sampling.gridder(KERNELS[-1]))(data)
    for kernel in KERNELS:
        error = image_error(Uncorrected(plain, sampling.gridder(kernel))(data), reference, magnitude > 0)
        if error <= _KERNEL_SHARE * tolerance:
            break
    return kernel, error


def _routes(problem: Problem, gridder: Gridder, combine_first: bool = True) -> list[Build]:
    """Return the routes that could serve, cheapest first."""
    sampling, courses = problem.split.sampling, problem.split.rest.time_courses

    def shortcut(
        bands: int, maps: list[Real], axes: tuple[int, ...], problem: Problem, basis: Basis
    ) -> Route:
        segmented_fft = partial(SegmentedFft, basis, maps, axes)
        if bands > 1:
            return InBands(problem, gridder, segmented_fft, bands)
        return (CombineFirst if bands else CorrectEachCoil)(problem, gridder, segmented_fft())

    timings: list[tuple[list[Real], tuple[int, ...]]] = [(problem.timing_maps, (0, 1))]
    if sampling.lines and sampling.seconds_per_ky:
        timings.insert(
            0, ([sampling.line_timing_map if len(courses) == 1 else sampling.line_map_of(courses)], (1,))
        )
    # No bands stands for coil by coil.
    counts = (1,) if not problem.combination else (1, 2, 3, 0) if combine_first else (0,)
    shortcuts: list[Build] = [partial(shortcut, bands, *timing) for bands in counts for timing in timings]
    return [*shortcuts, lambda problem, basis: GridEachTerm(problem, gridder, basis)]
