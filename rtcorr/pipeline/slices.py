"""Correcting the frames of one slice."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.fourier.sampling import Sampling
from rtcorr.pipeline import effects
from rtcorr.pipeline.calibration import Calibration
from rtcorr.pipeline.line_phases import Removed
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Context
from rtcorr.pipeline.unpacking import Source
from rtcorr.recon.iterative import unfolding
from rtcorr.recon.partial_fourier import PartialFourier, is_partial
from rtcorr.recon.plans import Plan, applied_field_of, run
from rtcorr.recon.problem import Effects, Problem
from rtcorr.recon.request import Request
from rtcorr.runtime.arrays import Array, Real
from rtcorr.scan.applied_field import AppliedField
from rtcorr.scan.frame import Frame

# An image that is only for comparison needs no more.
_ROUGH = 0.05


def request_of(settings: Settings) -> Request:
    """Return what the settings ask of a plan."""
    return Request(*(getattr(settings, field.name) for field in fields(Request)))


class SlicePlan:
    """A slice's plan, which needs none of its frames.

    Parameters
    ----------
    phase
        What is in W besides the static map and the decay.
    """

    def __init__(
        self,
        sampling: Sampling,
        field: SliceField | None,
        phase: Effects,
        calibration: Calibration,
        context: Context,
        *,
        aliased: bool = False,
    ) -> None:
        self.calibration, self._aliased = calibration, aliased
        self.field_hz: Real = (field.field_hz if field else np.zeros(sampling.matrix)) + calibration.change_hz
        own = replace(phase, decay=Effects.of(effects.decays(field, context), sampling).decay)
        self._problem = problem = Problem(
            sampling,
            self.field_hz,
            calibration.mask,
            calibration.combination,
            calibration.jacobian_detail,
            own,
        )
        request = request_of(context.settings)
        self.plan = Plan(problem, unfolding(request) if aliased else request, calibration.magnitude)
        self.filler = None
        if is_partial(sampling) and context.settings.partial_fourier == "pocs":
            self.filler = PartialFourier(sampling, problem.phase_at_centre)
            if context.settings.coil_combination == "rss":
                context.warn("a root-sum-of-squares leaves partial Fourier's lines at zero, which blurs")

    @cached_property
    def plain(self) -> Plan:
        """The plan with no field map."""
        problem, request = self._problem, Request(tolerance=_ROUGH)
        own = Effects(problem.effects.phase if problem.effects.measured else None)
        problem = replace(problem, fieldmap_hz=np.zeros_like(self.field_hz), effects=own)
        return Plan(problem, unfolding(request) if self._aliased else request, self.calibration.magnitude)


@dataclass(frozen=True, eq=False)
class SliceCorrector:
    """One slice's samples and plan, for one encoding and position."""

    source: Source
    prepared: SlicePlan

    @property
    def plan(self) -> Plan:
        return self.prepared.plan

    @cached_property
    def applied(self) -> AppliedField:
        return applied_field_of(self.plan)

    def uncorrected(self, frame: Frame) -> Array:
        """Return a frame's image as it would be with no field map."""
        data, turns, _ = self.source(frame)
        return run(self.prepared.plain, data, 1, turns)

    def __call__(self, frame: Frame, threads: int) -> tuple[Array, Removed | None]:
        data, turns, removed = self.source(frame)
        image, filler = run(self.plan, data, threads, turns), self.prepared.filler
        return filler(image) if filler and np.iscomplexobj(image) else image, removed
