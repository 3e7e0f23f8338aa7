"""Choosing the iterative solver's operator, and its solver."""

from dataclasses import replace

import numpy as np

from rtcorr.bases.basis import Basis, Expansion, SmoothBasis
from rtcorr.bases.chebyshev import Chebyshev
from rtcorr.bases.levels import LevelBasis
from rtcorr.bases.svd import factorise
from rtcorr.bases.target import OUTSIDE_WEIGHT, Target
from rtcorr.bases.taylor import Taylor
from rtcorr.fourier.interpolation import KERNELS, KaiserBessel
from rtcorr.recon.choice import FINEST_TOLERANCE, Choice, compress, precorrections
from rtcorr.recon.columns import ColumnSolver, separates
from rtcorr.recon.operators import LowRank, OnDemand, Operator
from rtcorr.recon.problem import Problem
from rtcorr.recon.request import MOST_LEVELS, Request
from rtcorr.recon.routes import encoding_matrix
from rtcorr.recon.solvers import ConjugateGradients
from rtcorr.runtime.arrays import Real

# The basis and the gridding kernel may each take this fraction of the tolerance.
_SHARE = 0.65
_CHECKED = 400


def choose_iterative(problem: Problem, request: Request, magnitude: Real) -> Choice:
    """Return the iterative solver that the request asks for."""
    mixer = None
    if request.basis != "exact":
        problem, mixer, _ = compress(problem, request)
    if request.pixel_basis == "point" and not request.basis.startswith("taylor") and separates(problem):
        return Choice("iterative", problem, ColumnSolver(problem, request.regularisation), None, 0.0, mixer)
    operator, problem, basis, error = make_operator(problem, request)
    solver = ConjugateGradients(problem, operator, request.iterations, request.regularisation)
    return Choice("iterative", problem, solver, basis, error, mixer)


def unfolding(request: Request) -> Request:
    """Return the request for accelerated data, where only a solver will do: the method names its basis."""
    levels = None if request.method == "auto" else request.levels
    basis = request.basis if request.method in ("auto", "iterative", "none") else request.method
    return replace(request, method="iterative", basis=basis, levels=levels)


def make_operator(problem: Problem, request: Request) -> tuple[Operator, Problem, Basis | None, float]:
    """Return the operator, the problem as that splits it, its basis, and its RMS error on white noise."""
    rect, allowed = request.pixel_basis == "rect", _SHARE * request.tolerance
    if request.basis == "exact" or request.tolerance < FINEST_TOLERANCE:
        return OnDemand(problem, rect=rect), problem, None, 0.0
    problem = next(precorrections(problem, request))
    even = np.ones(len(problem.sampling.k))
    target = Target.of(problem.split.rest, problem.mask, even, problem.effects.decay)
    target = replace(target, pixel_weights=np.maximum(problem.mask, OUTSIDE_WEIGHT))
    basis = _choose_basis(target, request, allowed)
    kernel, gridding_error = _choose_kernel(problem, allowed)
    operator = LowRank(problem, problem.split.sampling.gridder(kernel), basis, rect=rect)
    return operator, problem, basis, float(np.hypot(_basis_error(target, basis), gridding_error))


def _choose_basis(target: Target, request: Request, allowed: float) -> Basis:
    if request.basis == "segmented":
        levels = request.levels or 1
        while True:
            basis = LevelBasis(target, levels, request.level_spacing)
            if request.levels or levels == MOST_LEVELS or (error := _basis_error(target, basis)) <= allowed:
                return basis
            levels = min(int(levels * min(error / allowed, 4)) + 1, MOST_LEVELS)
    series: Expansion
    if request.basis in ("taylor2", "taylor4"):
        series = Taylor(target, int(request.basis[-1]))
    else:
        series = Chebyshev(target, allowed) if request.basis == "chebyshev" else factorise(target)
    if request.levels or isinstance(series, Taylor):
        return series.basis(request.levels or series.terms_for(allowed))
    terms, most = series.terms_for(allowed), series.terms_for(allowed / 10)
    while _basis_error(target, fitted := series.basis(terms)) > allowed and terms < most:
        terms += 1
    return fitted


def _basis_error(target: Target, basis: Basis) -> float:
    """Return the relative RMS error, on some pixels and samples that are drawn at random."""
    random, weights, courses = (
        np.random.default_rng(0),
        target.pixel_weights.ravel(),
        target.phase.time_courses,
    )
    pixels = random.choice(weights.size, _CHECKED, p=weights / weights.sum())
    courses = courses[:, random.integers(courses.shape[1], size=_CHECKED)]
    exact = target.waves(target.features[:, pixels], courses).dense()
    fitted = basis.spatial().reshape(basis.terms, -1)[:, pixels].T @ basis.temporal(courses)
    return float(np.linalg.norm(fitted - exact) / np.linalg.norm(exact))


def _choose_kernel(problem: Problem, allowed: float) -> tuple[KaiserBessel, float]:
    sampling, random = problem.split.sampling, np.random.default_rng(0)
    plain = Problem(sampling, np.zeros(sampling.matrix), problem.mask, None)
    noise = (random.standard_normal(sampling.matrix) * problem.mask).astype(np.complex64)
    some = random.integers(len(sampling.k), size=_CHECKED)
    exact = (
        encoding_matrix(plain).select(slice(None), some).transposed().times(noise.reshape(-1, 1))[:, 0].conj()
    )
    for kernel in KERNELS:
        operator = LowRank(plain, sampling.gridder(kernel), SmoothBasis.constant(sampling.matrix))
        if (
            error := float(np.linalg.norm(operator.forward(noise)[0, some] - exact) / np.linalg.norm(exact))
        ) <= allowed:
            break
    return kernel, error
