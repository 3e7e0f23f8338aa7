"""Choosing the iterative solver's operator, and its solver."""

from dataclasses import replace

import numpy as np

from rtcorr.bases.basis import Basis, SmoothBasis
from rtcorr.bases.levels import LevelBasis
from rtcorr.bases.target import Target
from rtcorr.fourier.interpolation import KERNELS, KaiserBessel
from rtcorr.fourier.sampling import ALIASED
from rtcorr.recon.columns import column_error, separates
from rtcorr.recon.operators import LowRank
from rtcorr.recon.problem import Problem
from rtcorr.recon.recipe import OPERATOR_SHARE, Recipe, series_of
from rtcorr.recon.reductions import compress, precorrections
from rtcorr.recon.request import FINEST_TOLERANCE, MOST_LEVELS, Request
from rtcorr.recon.tiles import tiles_pay

_CHECKED = 400
_FEWEST_TILED_TERMS = 4


def search_iterative(problem: Problem, request: Request) -> Recipe:
    """Return the iterative solver that the request asks for."""
    mixer = None
    if request.basis != "exact":
        problem, mixer, _ = compress(problem, request)
    if request.pixel_basis == "point" and not request.basis.startswith("taylor") and separates(problem):
        return Recipe(request, problem, "columns", mixer=mixer, error=column_error(problem))
    recipe = replace(_search_tiles(problem, request) or search_operator(problem, request), mixer=mixer)
    # Unfolding stops short of convergence, and there conjugate gradients are not linear.
    if request.jacobian == "full" and (recipe.tiled or problem.sampling.gap > ALIASED):
        return replace(recipe, route="fixed steps")
    return recipe


def _search_tiles(problem: Problem, request: Request) -> Recipe | None:
    """Return the signal model tile by tile, if that is quicker and the request leaves the basis open."""
    free = request.basis == "svd" and not request.levels and request.precorrection == "auto"
    if not (free and tiles_pay(problem, KERNELS[0])):
        return None
    # Each tile takes out its own plane, so all slices can share one trajectory and its gridders.
    whole = search_operator(problem, replace(request, precorrection="centre"))
    if whole.terms < _FEWEST_TILED_TERMS or not tiles_pay(problem, whole.kernel):
        return None
    error = float(np.hypot(whole.error, OPERATOR_SHARE * request.tolerance))
    return replace(whole, request=request, basis=None, tiled=True, error=error)


def search_operator(problem: Problem, request: Request) -> Recipe:
    """Return the cheapest signal model whose RMS error on white noise is within the tolerance."""
    if request.basis == "exact" or request.tolerance < FINEST_TOLERANCE:
        return Recipe(request, problem, "conjugate gradients")
    problem, allowed = next(precorrections(problem, request)), OPERATOR_SHARE * request.tolerance
    basis, terms = _choose_basis(problem.operator_target, request, allowed)
    kernel, gridding_error = _kernel_for_noise(problem, allowed)
    error = float(np.hypot(_basis_error(problem.operator_target, basis), gridding_error))
    return Recipe(request, problem, "conjugate gradients", kernel, basis=basis, terms=terms, error=error)


def _choose_basis(target: Target, request: Request, allowed: float) -> tuple[Basis, int]:
    if request.basis == "segmented":
        levels = request.levels or 1
        while True:
            basis = LevelBasis(target, levels, request.level_spacing)
            if request.levels or levels == MOST_LEVELS or (error := _basis_error(target, basis)) <= allowed:
                return basis, levels
            levels = min(int(levels * min(error / allowed, 4)) + 1, MOST_LEVELS)
    series = series_of(target, request.basis, allowed)
    terms = request.levels or series.terms_for(allowed)
    most = terms if request.levels or request.basis.startswith("taylor") else series.terms_for(allowed / 10)
    while _basis_error(target, fitted := series.basis(terms)) > allowed and terms < most:
        terms += 1
    return fitted, terms


def _basis_error(target: Target, basis: Basis) -> float:
    """Return the relative RMS error, on some pixels and samples that are drawn at random."""
    random = np.random.default_rng(0)
    weights, courses = target.pixel_weights.ravel(), target.phase.time_courses
    pixels = random.choice(weights.size, _CHECKED, p=weights / weights.sum())
    courses = courses[:, random.integers(courses.shape[1], size=_CHECKED)]
    exact = target.waves(target.features[:, pixels], courses).dense()
    fitted = basis.spatial().reshape(basis.terms, -1)[:, pixels].T @ basis.temporal(courses)
    return float(np.linalg.norm(fitted - exact) / np.linalg.norm(exact))


def _kernel_for_noise(problem: Problem, allowed: float) -> tuple[KaiserBessel, float]:
    """Return the cheapest kernel whose signal of white noise is within that error, and its error."""
    sampling, random = problem.split.sampling, np.random.default_rng(0)
    plain = Problem.field_free(sampling)
    noise = (random.standard_normal(sampling.matrix) * problem.mask).astype(np.complex64)
    some = random.integers(len(sampling.k), size=_CHECKED)
    checked = plain.encoding_matrix().select(slice(None), some)
    exact = checked.transposed().times(noise.reshape(-1, 1))[:, 0].conj()
    for kernel in KERNELS:
        operator = LowRank(plain, sampling.gridder(kernel), SmoothBasis.constant(sampling.matrix))
        error = float(np.linalg.norm(operator.forward(noise)[0, some] - exact) / np.linalg.norm(exact))
        if error <= allowed:
            break
    return kernel, error
