"""The chain of a finished image. It joins at the plan, since the scanner has done all that comes before."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from rtcorr.analysis.masks import object_mask
from rtcorr.bases.basis import SmoothBasis
from rtcorr.coils.signal import Signal
from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.fieldmaps.object_masking import masking_change_hz
from rtcorr.fields.effect import SliceInfo
from rtcorr.fourier.interpolation import KERNELS
from rtcorr.fourier.sampling import Sampling
from rtcorr.pipeline import compatibility
from rtcorr.pipeline.calibration import widened
from rtcorr.pipeline.chain import FrameChain, SampleChain
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.slice_plan import SlicePlan
from rtcorr.recon.operators import LowRank
from rtcorr.recon.problem import Problem
from rtcorr.recon.recipe import Recipe, rough_route
from rtcorr.recon.request import Request
from rtcorr.recon.unwarping import Unwarping
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.clock import now_s
from rtcorr.runtime.errors import InputError
from rtcorr.scan.applied_field import AppliedField
from rtcorr.scan.frame import Frame
from rtcorr.scan.image import Image
from rtcorr.stages.stage import Samples
from rtcorr.trajectories.kind import Kind


def image_chain(frame: Frame, where: SliceInfo, field: SliceField | None, run: RunContext) -> FrameChain:
    """Return the chain of a slice and echo, given its first frame."""
    pixels, trajectory = Pixels(where), where.trajectory
    first, sampling, (axis, voxels_per_hz) = (
        pixels(frame).data,
        trajectory.sampling,
        trajectory.phase_encoding,
    )

    def corrected(field_hz: Real) -> Real:
        if trajectory.kind == Kind.EPI:
            return Unwarping(field_hz * voxels_per_hz, axis)(np.abs(first))
        images = rough_route(sampling, field_hz).coil_images(_transform(sampling).forward(first), 1, None)
        return np.asarray(np.abs(images[0]))

    field_hz = field.field_hz + masking_change_hz(field, corrected) if field else np.zeros(sampling.matrix)
    # A slice that is blank now need not stay so.
    magnitude = np.abs(first) if first.any() else np.ones(sampling.matrix, np.float32)
    inside = object_mask(magnitude)
    problem = Problem(sampling, field_hz, widened(inside), None)
    kind = SplinePlan if trajectory.kind == Kind.EPI or not field else TransformedPlan
    return FrameChain(
        pixels, lambda samples: [samples], [kind(where, problem, magnitude * inside, run)], frame, run
    )


class Pixels(SampleChain):
    """Gives a frame's pixels [x, y] in the place of its samples."""

    def __init__(self, where: SliceInfo) -> None:
        self.where, self.ghost = where, None

    def __call__(self, frame: Frame, drift_hz: float | None = None, good: Signal | None = None) -> Samples:
        pieces = [readout.data for _, readout in sorted(frame.readouts.items())]
        data, matrix = pieces[0] if len(pieces) == 1 else np.hstack(pieces), self.where.protocol.recon.matrix
        if data.size != matrix[0] * matrix[1]:
            raise InputError(f"{frame.key} has {data.size} pixels, unlike its header; send one size of image")
        return Samples(data.reshape(matrix))


@lru_cache(8)
def _transform(sampling: Sampling) -> LowRank:
    """Return the operator from an image to its samples, with no field."""
    return LowRank(
        Problem.field_free(sampling), sampling.gridder(KERNELS[-1]), SmoothBasis.constant(sampling.matrix)
    )


class TransformedPlan(SlicePlan):
    """Takes a complex image back to its trajectory's samples, and corrects those as if they were raw."""

    def kspace(self, samples: Samples) -> Samples:
        return Samples(_transform(self.problem.sampling).forward(samples.data))

    def __call__(self, samples: Samples, blank: Image, threads: int = 1) -> Image:
        return super().__call__(self.kspace(samples), blank, threads)


class SplinePlan(TransformedPlan):
    """Moves an EPI's pixels back along the phase axis. With no field it leaves any image as it is."""

    def __init__(self, where: SliceInfo, problem: Problem, magnitude: Real, run: RunContext) -> None:
        (axis, voxels_per_hz), jacobian = where.trajectory.phase_encoding, run.settings.jacobian != "none"
        problem = replace(problem, with_jacobian=jacobian)
        # The direct sum stands for the spline where k-space is needed: in the self-check, and in previews.
        super().__init__(where, problem, magnitude, run, recipe=Recipe(Request(), problem, "direct sum"))
        self._unwarp = None
        if where.field_hz is not None:
            self._unwarp = Unwarping(problem.fieldmap_hz * voxels_per_hz, axis, jacobian=jacobian)
            compatibility.note_unused({compatibility.SPLINE}, run.settings, run.note)

    def __call__(self, samples: Samples, blank: Image, threads: int = 1) -> Image:
        magnitudes, unwarp = self._run.protocol.magnitudes, self._unwarp
        data: Array = samples.data.real if magnitudes else samples.data
        if not unwarp:
            data = data.copy()
        elif magnitudes:
            data = unwarp(data)
        else:  # Where the phase winds fast, interpolating the parts would lose magnitude.
            phase = np.arctan2(unwarp(data.imag, signed=True), unwarp(data.real, signed=True))
            data = unwarp(np.abs(data)) * np.exp(1j * phase)
        if not np.isfinite(data.sum()):
            raise InputError("an image holds NaN or infinite values")
        return replace(
            blank, data=data, method=compatibility.SPLINE if unwarp else "none", corrected_s=now_s()
        )

    def _remade(self, where: SliceInfo, problem: Problem, recipe: Recipe | None) -> SlicePlan:
        kind = SplinePlan if where.trajectory.kind == Kind.EPI else TransformedPlan
        return kind(where, problem, self.magnitude, self._run)

    def __str__(self) -> str:
        jacobian = ", with the Jacobian" * self.problem.with_jacobian
        return f"cubic spline along phase{jacobian}" if self._unwarp else "left as it is"

    @cached_property
    def applied(self) -> AppliedField:
        field_hz, problem = self.problem.fieldmap_hz.astype(np.float32), self.problem
        return AppliedField(
            field_hz, field_hz, problem.mask, np.empty(0), 0.0, 0.0, 1.0, problem.with_jacobian
        )
