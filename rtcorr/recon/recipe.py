"""A recipe: all that a search has chosen. Following it again for another map takes no trials."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from rtcorr.bases.basis import Basis, Expansion
from rtcorr.bases.chebyshev import Chebyshev
from rtcorr.bases.levels import LevelBasis
from rtcorr.bases.svd import factorise
from rtcorr.bases.target import Target
from rtcorr.bases.taylor import Taylor
from rtcorr.bases.weighted import AddedTerms, Weighted
from rtcorr.coils.compression import Mixer
from rtcorr.fields.terms import Terms
from rtcorr.fourier.interpolation import KERNELS, KaiserBessel
from rtcorr.fourier.sampling import Sampling
from rtcorr.recon import routes
from rtcorr.recon.columns import ColumnSolver, LimitedColumns
from rtcorr.recon.echo_loss import one_pass_share
from rtcorr.recon.fixed_steps import FixedSteps
from rtcorr.recon.operators import LowRank, OnDemand, Operator
from rtcorr.recon.problem import Problem
from rtcorr.recon.request import Request
from rtcorr.recon.segmented_fft import SegmentedFft
from rtcorr.recon.solvers import ConjugateGradients
from rtcorr.recon.tiles import Tiled
from rtcorr.runtime.arrays import Real

OPERATOR_SHARE = 0.65
"""The iterative solver's basis and its gridding kernel may each take this fraction of the tolerance."""

JACOBIAN_SHARE = 0.25
"""The terms of a spiral's Jacobian may take this fraction of it, where no trial counts them."""

_ROUGH = 0.05

RouteName = Literal[
    "direct sum",
    "gridding",
    "timing map",
    "strong per term",
    "per term",
    "columns",
    "conjugate gradients",
    "fixed steps",
]


@dataclass(frozen=True, slots=True, eq=False)
class Recipe:
    """How to correct one slice."""

    request: Request
    problem: Problem
    """As the search solved it: with its virtual coils, its form of the fields, and its pre-correction."""
    route: RouteName
    kernel: KaiserBessel = KERNELS[0]
    bands: int = 1
    """Of a timing map: in how many bands of frequency the coils are combined first; 0 for coil by coil."""
    along_y: bool = False
    """Whether a timing map leaves out the time within an EPI's lines."""
    basis: Basis | None = None
    """For `problem`. Another map gets as many `terms` of the same kind, and as many for the Jacobian."""
    terms: int = 0
    mixer: Mixer | None = None
    """Makes the virtual coils."""
    reach: tuple[int, ...] = ()
    """To how many blocks of four virtual coils each term is applied; empty for all."""
    tiled: bool = False
    """Whether a solver's operator goes tile by tile, each with a basis of its own in place of `basis`."""
    error: float = 0.0
    """Expected against the direct sum; for a solver, that of its model."""

    @property
    def iterative(self) -> bool:
        return self.route in ("columns", "conjugate gradients", "fixed steps")

    @property
    def method(self) -> str:
        """As in `Plan.method`."""
        if self.iterative:
            return "iterative"
        return self.basis.method if self.basis else "exact" if self.route == "direct sum" else "none"

    def for_map(self, problem: Problem) -> "Recipe":
        """Return it for a problem that differs from the one searched in its static map alone."""
        old = self.problem
        if problem.fieldmap_hz is old.fieldmap_hz:
            return self
        new = replace(old, fieldmap_hz=problem.fieldmap_hz, earlier=old.split if self.basis else None)
        if self.basis is None:
            return replace(self, problem=new)
        target, name = new.operator_target if self.iterative else new.target, self.basis.method
        tolerance = self.request.tolerance * (OPERATOR_SHARE if self.iterative else 1)
        if name == "segmented":
            basis: Basis = LevelBasis(target, self.terms, self.request.level_spacing)
        else:
            basis = series_of(target, name, tolerance).basis(self.terms)
        terms = self.basis.added.terms if isinstance(self.basis, Weighted) else None
        return replace(self, problem=new, basis=with_jacobian(new, basis, tolerance, terms))

    def make_operator(self) -> Operator:
        """Return the signal model, which is exact if it has neither tiles nor a basis."""
        problem, rect = self.problem, self.request.pixel_basis == "rect"
        if self.tiled:
            return Tiled(problem, self.kernel, OPERATOR_SHARE * self.request.tolerance, rect=rect)
        if self.basis is None:
            return OnDemand(problem, rect=rect)
        return LowRank(problem, problem.split.sampling.gridder(self.kernel), self.basis, rect=rect)

    def _make_solver(self) -> routes.Route:
        problem, request, limited = self.problem, self.request, self.request.jacobian == "full"
        if self.route == "columns":
            by_column = LimitedColumns if limited and one_pass_share(problem).any() else ColumnSolver
            return by_column(problem, request.regularisation, self.mixer)
        given = (problem, self.make_operator(), request.iterations, request.regularisation)
        if self.route == "fixed steps":
            solver: routes.Route = FixedSteps(*given, request.tolerance)
        else:
            solver = ConjugateGradients(*given, limited=limited)
        if self.tiled:
            solver.name += ", tile by tile"
        return solver

    def make_route(self) -> routes.Route:
        """Return what turns samples into the image."""
        problem, basis = self.problem, self.basis
        if self.route == "direct sum":
            return routes.DirectSum(problem)
        if self.iterative:
            return self._make_solver()
        if basis is None:
            return routes.Uncorrected(problem, problem.sampling.gridder(self.kernel))
        sampling, courses = problem.split.sampling, problem.split.rest.time_courses
        gridder = sampling.gridder(self.kernel)
        # The basis of a simpler map may have fewer terms than were chosen.
        reach = self.reach if len(self.reach) == basis.terms else ()
        if self.route == "per term":
            return routes.GridEachTerm(problem, gridder, basis, reach)
        if self.along_y:
            timing = sampling.line_timing_map if len(courses) == 1 else sampling.line_map_of(courses)
            segmented_fft = SegmentedFft(basis, [timing], (1,))
        else:
            segmented_fft = SegmentedFft(basis, problem.timing_maps, (0, 1))
        if self.route == "strong per term":
            return routes.StrongPerTerm(problem, gridder, segmented_fft, reach)
        if self.bands > 1:
            return routes.InBands(problem, gridder, segmented_fft, self.bands)
        if self.bands:
            return routes.CombineFirst(problem, gridder, segmented_fft)
        return routes.CorrectEachCoil(problem, gridder, segmented_fft, reach)


def with_jacobian(problem: Problem, basis: Basis, tolerance: float, terms: int | None = None) -> Basis:
    """Return a basis of the problem's target, with so many terms added for any spiral's Jacobian."""
    if not (jacobian := problem.spiral_jacobian):
        return basis
    allowed = JACOBIAN_SHARE * tolerance
    fine = factorise(problem.target).within(allowed)
    added = AddedTerms(problem.target, fine, jacobian.slopes_hz_per_fov, jacobian.time_gradient)
    return added.after(basis, terms or added.terms_for(allowed))


def series_of(target: Target, name: str, tolerance: float) -> Expansion:
    """Return the expansion that a basis's name stands for, other than ``segmented``."""
    if name.startswith("taylor"):
        return Taylor(target, int(name[-1]))
    return Chebyshev(target, tolerance) if name == "chebyshev" else factorise(target)


def rough_route(sampling: Sampling, field_hz: Real | None = None, terms: Terms | None = None) -> routes.Route:
    """Return a route to each coil's image that undoes these phases to a few percent, and needs no search."""
    phase = terms.phase if terms else None
    if not (phase or (field_hz is not None and field_hz.any())):
        return _uncorrected(sampling)
    field_hz = np.zeros(sampling.matrix) if field_hz is None else field_hz
    problem = Problem(sampling, field_hz, np.ones(sampling.matrix, bool), None, terms=Terms(phase))
    basis, along_y = factorise(problem.target).within(_ROUGH), bool(sampling.seconds_per_ky)
    return Recipe(Request(), problem, "timing map", along_y=along_y, basis=basis).make_route()


@lru_cache(16)
def _uncorrected(sampling: Sampling) -> routes.Route:
    return routes.Uncorrected(Problem.field_free(sampling), sampling.gridder(KERNELS[0]))
