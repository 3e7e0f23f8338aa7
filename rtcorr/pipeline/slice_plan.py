"""The plan of one slice and echo of a run."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rtcorr.coils.espirit import NOTICEABLE
from rtcorr.fields.effect import SliceInfo
from rtcorr.fields.terms import Terms
from rtcorr.pipeline.setup import RunContext
from rtcorr.recon.columns import has_columns
from rtcorr.recon.plans import Plan, applied_field_of, apply, build, search
from rtcorr.recon.problem import Problem
from rtcorr.recon.recipe import Recipe
from rtcorr.recon.request import Request, unfolding
from rtcorr.recon.wrap_removal import WrapRemoval
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.clock import now_s
from rtcorr.scan.applied_field import AppliedField
from rtcorr.scan.image import Image
from rtcorr.stages.stage import Samples

# An image that is only for comparison needs no more.
_ROUGH = 0.05
# The cheapest route corrects so many pixels in about the time that sharing them between threads takes.
_FEW_PIXELS = 64 * 64


class SlicePlan:
    """Turns one image's samples into its slice.

    Parameters
    ----------
    problem
        With the slice's field in `where`, and whatever has been added to that.
    magnitude
        The object, on which the search measures its errors; zero outside it.
    aliased
        Whether lines or interleaves are left out, so that the coils must unfold the image.
    recipe
        One that is known, to spare the search.
    """

    def __init__(
        self, where: SliceInfo, problem: Problem, magnitude: Real, run: RunContext, *, aliased: bool = False,
        recipe: Recipe | None = None,
    ) -> None:  # fmt: skip
        self.where, self.magnitude = where, magnitude
        self._run, self._aliased = run, aliased
        self.recipe = recipe or self._search(problem, run.settings.request)
        self.problem = replace(problem, with_spiral_jacobian=self.recipe.problem.with_spiral_jacobian)
        self.plan = build(problem, self.recipe)
        self._summed = run.settings.coil_combination == "rss" and where.readout.coils > 1
        cheapest = self.recipe.route in ("gridding", "timing map") and self.recipe.bands == 1
        self._brief = cheapest and problem.mask.size <= _FEW_PIXELS
        self._wrap, maps, sampling = None, problem.coil_maps, problem.sampling
        wider = sampling.lines and maps and maps.beyond(sampling.matrix[1]) > NOTICEABLE
        if aliased and wider and self.recipe.route != "columns":
            if has_columns(sampling):
                self._wrap = WrapRemoval(problem, run.settings.regularisation)
            else:
                run.warn("the object is wider than the FOV, which leaves aliases in this scan; widen the FOV")

    def _search(self, problem: Problem, request: Request) -> Recipe:
        return search(problem, unfolding(request) if self._aliased else request, self.magnitude)

    def __call__(self, samples: Samples, blank: Image, threads: int = 1) -> Image:
        values = self._wrap.remove(samples.values(), samples.ghost) if self._wrap else samples.unmixed()
        threads = 1 if self._brief else threads
        plan, data = self.plan, apply(self.plan, values, threads, samples.ghost, samples.mixing)
        return replace(
            blank, data=np.abs(data) if self._summed else data, method=plan.method, levels=plan.levels,
            expected_error=plan.expected_error, corrected_s=now_s(), **samples.notes,
        )  # fmt: skip

    def __str__(self) -> str:
        return str(self.plan)

    def kspace(self, samples: Samples) -> Samples:
        """Return the k-space of what it takes. Only an image's plan takes anything else."""
        return samples

    def with_map(self, field_hz: Real) -> "SlicePlan":
        """Return the plan for another static map, by the same recipe."""
        change_hz = field_hz - (0 if self.where.field_hz is None else self.where.field_hz)
        where = replace(self.where, field_hz=field_hz)
        problem = replace(self.problem, fieldmap_hz=self.problem.fieldmap_hz + change_hz)
        # With no map, nothing was chosen that would serve one.
        recipe = self.recipe if self.problem.fieldmap_hz.any() and self.where.field_hz is not None else None
        return self._remade(where, problem, recipe)

    def _remade(self, where: SliceInfo, problem: Problem, recipe: Recipe | None) -> "SlicePlan":
        return type(self)(where, problem, self.magnitude, self._run, aliased=self._aliased, recipe=recipe)

    @cached_property
    def applied(self) -> AppliedField:
        return applied_field_of(self.plan)

    @cached_property
    def uncorrected(self) -> Plan:
        """The plan with no field map."""
        terms = Terms(self.problem.terms.phase if self.problem.terms.measured else None)
        problem = replace(self.problem, fieldmap_hz=np.zeros_like(self.problem.fieldmap_hz), terms=terms)
        return build(problem, self._search(problem, Request(tolerance=_ROUGH)))
