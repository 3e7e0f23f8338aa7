"""Choosing conjugate phase's kernel, pre-correction, route, basis and size, by measuring their errors."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from rtcorr.analysis.quality import image_error
from rtcorr.bases.basis import Basis, Expansion, SmoothBasis
from rtcorr.bases.chebyshev import Chebyshev
from rtcorr.bases.levels import LevelBasis
from rtcorr.bases.svd import factorise
from rtcorr.bases.weighted import AddedTerms
from rtcorr.fields.phase import Phase
from rtcorr.fourier.interpolation import KERNELS, KaiserBessel
from rtcorr.recon.operators import LowRank
from rtcorr.recon.problem import Problem
from rtcorr.recon.recipe import JACOBIAN_SHARE, Recipe
from rtcorr.recon.reductions import compress, precorrections, sortable, spare_weak_coils, strongest_coils
from rtcorr.recon.request import MOST_LEVELS, Request
from rtcorr.recon.routes import Uncorrected
from rtcorr.recon.trial import Trial
from rtcorr.runtime.arrays import Real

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


def search_conjugate_phase(problem: Problem, request: Request, magnitude: Real) -> Recipe:
    """Return the cheapest conjugate phase that meets the request on an object like `magnitude`."""
    problem, field_error = _simplified(problem, request.tolerance)
    kernel, gridding_error = _choose_kernel(problem, request.tolerance, magnitude)
    problem, mixer, coil_error = compress(problem, request)
    error = float(np.linalg.norm([field_error, gridding_error, coil_error]))
    plain = Recipe(request, problem, "gridding", kernel, mixer=mixer, error=error)
    if request.method == "none" or not problem.has_phase:
        return plain
    found = []
    for candidate in precorrections(problem, request):
        found.append(_choose(replace(plain, problem=candidate), magnitude))
        if not found[-1][0]:
            break
    return spare_weak_coils(min(found, key=lambda ranked: ranked[:2])[2])


def _simplified(problem: Problem, tolerance: float) -> tuple[Problem, float]:
    """Return the problem with the simpler form of its field if that will do, and the error of that."""
    if not ((full := problem.terms.phase) and full.simpler):
        return problem, 0.0
    difference, target = Phase.sum([full, -full.simpler]), problem.target
    error = difference.rms_rad(target.pixel_weights, target.sample_weights)
    if error > _SIMPLER_SHARE * tolerance:
        return problem, 0.0
    return replace(problem, terms=replace(problem.terms, phase=full.simpler)), error


def _choose(plain: Recipe, magnitude: Real) -> tuple[int, int, Recipe]:
    """Return the place of the first route that will do, how many terms it takes, and its recipe."""
    problem, tolerance = plain.problem, plain.request.tolerance
    svd, added = factorise(problem.target), None
    fine = svd.within(_REFERENCE_SHARE * tolerance)
    if jacobian := problem.spiral_jacobian:
        added = AddedTerms(problem.target, fine, jacobian.slopes_hz_per_fov, jacobian.time_gradient)
        fine = added.after(fine, added.terms_for(_REFERENCE_SHARE * tolerance))
    small = strongest_coils(plain, _TRIAL_COILS) if len(problem.coils) > _TRIAL_COILS else problem
    trial = Trial(small, problem.split.sampling.gridder(plain.kernel), fine, magnitude)

    def error(route: Recipe, basis: Basis) -> float:
        on_trial = replace(route, problem=small, basis=basis).make_route()
        return float(np.hypot(trial.error(on_trial), plain.error))

    *shortcuts, per_term = routes = _routes(plain)
    route = next((one for one in shortcuts if error(one, fine) <= _SHORTCUT_SHARE * tolerance), per_term)
    basis, terms, expected = _smallest_basis(plain, svd, added, partial(error, route))
    return routes.index(route), basis.terms, replace(route, basis=basis, terms=terms, error=expected)


def _smallest_basis(
    plain: Recipe, svd: Expansion, added: AddedTerms | None, error: Callable[[Basis], float]
) -> tuple[Basis, int, float]:
    """Return the first basis whose `error` will do, its terms without any `added` ones, and that error."""
    request, target, mask = plain.request, plain.problem.target, plain.problem.mask
    method, tolerance = request.method, request.tolerance
    make_levels = partial(LevelBasis, target, spacing=request.level_spacing)
    make_basis: Callable[[int], Basis] = make_levels
    terms, most, allowed = 1, MOST_LEVELS, _TRIAL_SHARE * tolerance
    if method != "segmented":
        # The series' own error gives a first guess, and the trial confirms it.
        series = Chebyshev(target, tolerance) if method == "chebyshev" else svd
        make_basis = series.basis
        terms, most = series.terms_for(2 * tolerance), series.terms_for(_REFERENCE_SHARE * tolerance)
    terms, most = request.levels or terms, request.levels or most
    extra = most_extra = added.terms_for(JACOBIAN_SHARE * tolerance) if added else 0
    if added and not (request.levels or method == "segmented"):
        extra, most_extra = added.terms_for(2 * tolerance), added.terms_for(_REFERENCE_SHARE * tolerance)

    def weighted(basis: Basis, extra: int) -> Basis:
        return added.after(basis, extra) if added else basis

    while (expected := error(basis := weighted(make_basis(terms), extra))) > allowed:
        # Of two series, the one that leaves out more grows.
        if added and extra < most_extra and (terms >= most or added.errors[extra] > series.errors[terms]):
            extra += 1
        elif terms < most:
            # The error of levels falls as 1/L.
            factor = min(expected / allowed, 2) if method == "segmented" else 1
            terms = min(max(int(terms * factor), terms + 1), most)
        else:
            break
    # A map of few distinct values is rendered exactly by as many masks, which are cheaper.
    stepped = method == "auto" and terms > 1 and np.unique(target.phase.maps[0, mask]).size <= terms
    if stepped and (with_masks := error(masks := weighted(make_levels(terms), extra))) <= allowed:
        return masks, terms, with_masks
    return basis, terms, expected


def _choose_kernel(problem: Problem, tolerance: float, magnitude: Real) -> tuple[KaiserBessel, float]:
    """Return the cheapest kernel that is accurate enough, and its error."""
    sampling = problem.sampling
    if sampling.gridder(KERNELS[0]).exact:
        return KERNELS[0], 0.0
    plain = Problem.field_free(sampling)
    operator = LowRank(plain, sampling.gridder(KERNELS[0]), SmoothBasis.constant(sampling.matrix))
    data = operator.forward(magnitude.astype(np.complex64))
    reference = Uncorrected(plain, sampling.gridder(KERNELS[-1]))(data)
    for kernel in KERNELS:
        error = image_error(Uncorrected(plain, sampling.gridder(kernel))(data), reference, magnitude > 0)
        if error <= _KERNEL_SHARE * tolerance:
            break
    return kernel, error


def _routes(plain: Recipe) -> list[Recipe]:
    """Return the routes that could serve, cheapest first."""
    problem = plain.problem
    counts = (1,) if not problem.combination else (1, 2, 3, 0) if plain.request.coil_shortcuts else (0,)
    timings = (True, False) if problem.split.sampling.lines and problem.sampling.seconds_per_ky else (False,)
    shortcuts = [replace(plain, route="timing map", bands=n, along_y=y) for n in counts for y in timings]
    if sortable(plain):
        shortcuts.append(replace(plain, route="strong per term"))
    return [*shortcuts, replace(plain, route="per term")]
