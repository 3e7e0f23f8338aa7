"""From a run's frames to images, through the per-slice plan cache."""

import time
from collections import OrderedDict
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from rtcorr.pipeline.blending import Blender
from rtcorr.pipeline.drift import DriftTracker
from rtcorr.pipeline.echo_line import EchoLineCheck
from rtcorr.pipeline.encoding import Encoding, arrange, signature
from rtcorr.pipeline.jobs import Job, Work
from rtcorr.pipeline.measured import probe_frame
from rtcorr.pipeline.planner import Planner
from rtcorr.pipeline.setup import Context
from rtcorr.pipeline.slices import SliceCorrector
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.lazy import Lazy, cached
from rtcorr.scan.echoes import INWARD, OUTWARD
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import slice_affine
from rtcorr.scan.image import Image

BAD_SAMPLES = "holds NaN or infinite samples"

# Trajectories may rotate and slices may move, so the oldest plans must go.
_PLANS_PER_SLICE = 8
_ENCODINGS = 64


class Corrector:
    """Hands out jobs for a run's frames, which must come from one thread and in order.

    Which frame a plan or a calibration learns from is settled here, so that images do not depend on how
    the jobs are scheduled.
    """

    def __init__(self, context: Context, planner: Planner) -> None:
        self._context, self._planner = context, planner
        self._blender = Blender(context)
        self._drift = DriftTracker(context) if context.settings.track_drift else None
        self.echo_line = EchoLineCheck(context)
        self._encodings: OrderedDict[Hashable, Encoding] = OrderedDict()
        self._latest: dict[tuple[int, int], Encoding] = {}
        self._plans: dict[tuple[int, int], OrderedDict[Hashable, Lazy[SliceCorrector]]] = {}
        self._affines: dict[int, tuple[bytes, Real]] = {}
        self.readout_s = 0.0
        """The longest so far."""

    def work(self, frame: Frame, place: int = 0) -> list[Work]:
        """Return a job for each of a frame's images. `place` is its slice's, in the order of acquisition."""
        return self._blender(self._parts(frame, place))

    def stand_ins(self, frame: Frame, place: int) -> list[Image]:
        """Return the images of a frame that may yet be completed. Nothing learns from it."""
        return [job.run(1) for _, job in self._parts(frame, place)]

    def _parts(self, frame: Frame, place: int) -> list[Work]:
        encoding = self._encoding(frame, place)
        if encoding and encoding.units == "described" and encoding.sampling.lines:
            self.echo_line.add(frame)
        if self._drift:
            frame.drift_hz = self._drift(frame, encoding)
        key = frame.key
        parts: list[tuple[Frame, Encoding | None]] = [(frame, encoding)]
        if self._context.protocol.multiband > 1:
            bands = self._planner.bands(frame)
            parts = [
                (replace(frame, key=key._replace(slice=band.slice), band=band), encoding) for band in bands
            ]
        elif encoding and self._context.settings.spiral_halves and encoding.halves:
            pairs = zip((INWARD, OUTWARD), encoding.halves, strict=True)
            parts = [(replace(frame, key=key._replace(echo=key.echo + more)), half) for more, half in pairs]
        return [(part, self._job(part, own)) for part, own in parts]

    def _encoding(self, frame: Frame, place: int) -> Encoding | None:
        """Return a frame's encoding. One that lacks readouts has that of the frame before, if any."""
        context = self._context
        if frame.problem and frame.key[1:] in self._latest:
            return self._latest[frame.key[1:]]
        readouts, index = arrange(frame, context.protocol), probe_frame(frame.key, place, context)
        if frame.problem:
            try:
                return Encoding.of(readouts, context, index)
            except InputError:
                return None

        def make() -> Encoding:
            encoding = Encoding.of(readouts, context, index)
            self.readout_s = max(self.readout_s, float(np.ptp(encoding.sampling.times_s)))
            return encoding

        # A measured trajectory depends on the slice's directions.
        key = (signature(readouts), index, frame.first.pose[12:] * context.settings.measured)
        encoding = self._latest[frame.key[1:]] = cached(self._encodings, key, make, _ENCODINGS)
        return encoding

    def _job(self, frame: Frame, encoding: Encoding | None) -> Job:
        plans = self._plans.setdefault(frame.key[1:], OrderedDict())
        affine = self._affine(frame)
        if frame.problem or encoding is None:
            return self._salvage(frame, affine, encoding, next(reversed(plans.values()), None))
        key = (encoding, frame.first.pose)
        if builds := key not in plans:
            # A plan must not learn from a frame that is blank or bad.
            if not frame.finite:
                return self._flag_bad(frame, affine)
            if not any(readout.data.any() for readout in frame.readouts.values()):
                return Job(lambda _: self.blank(frame, affine))
        plan = cached(plans, key, lambda: self._planner.plan(frame, encoding, learn=True), _PLANS_PER_SLICE)
        return Job(lambda threads: self._correct(frame, affine, plan.get(), threads), builds, plan.get)

    def correctors(self) -> dict[tuple[int, int], SliceCorrector]:
        """Return the latest corrector of each slice and echo."""
        return {key: next(reversed(plans.values())).get() for key, plans in self._plans.items() if plans}

    def blank(self, frame: Frame, affine: Real | None = None) -> Image:
        """Return a frame's image with all zeros."""
        summed = frame.first.coils > 1 and self._context.settings.coil_combination == "rss"
        return Image(
            data=np.zeros(self._context.protocol.recon.matrix, np.float32 if summed else np.complex64),
            affine=self._affine(frame) if affine is None else affine,
            repetition=frame.key.repetition,
            slice=frame.key.slice,
            echo=frame.key.echo,
            problem=frame.problem,
            drift_hz=frame.drift_hz,
            time_stamp=frame.first.time_stamp,
            received_s=frame.received_s,
            corrected_s=time.time(),
        )

    def _affine(self, frame: Frame) -> Real:
        located = frame.located
        if self._affines.get(located.slice, (None,))[0] != located.pose:
            affine = slice_affine(located, self._context.protocol, self._context.warn)
            self._affines[located.slice] = (located.pose, affine)
        return self._affines[located.slice][1]

    def _correct(self, frame: Frame, affine: Real, corrector: SliceCorrector, threads: int) -> Image:
        try:
            data, removed = corrector(frame, threads)
        except InputError:
            if frame.finite:
                raise
            return self._flag_bad(frame, affine).run(threads)
        if (scale := self._context.settings.scale) != 1:
            data *= np.float32(scale)
        plan, image = corrector.plan, self.blank(frame, affine)
        if removed:
            if removed.problem:
                self._context.warn(f"the line phases of some frames are left as they are: {removed.problem}")
            image = replace(
                image,
                doubt=removed.problem,
                line_phases_rad=tuple(removed.phases_rad.tolist()),
                line_phase_rms_rad=None if removed.problem else float(removed.rms_rad),
            )
        return replace(
            image,
            data=data if np.iscomplexobj(image.data) else np.abs(data),
            method=plan.method,
            levels=plan.levels,
            expected_error=plan.expected_error,
        )

    def _flag_bad(self, frame: Frame, affine: Real) -> Job:
        return Job(lambda _: self.blank(replace(frame, problem=f"{frame.key} {BAD_SAMPLES}"), affine))

    def _salvage(
        self, frame: Frame, affine: Real, encoding: Encoding | None, plan: Lazy[SliceCorrector] | None
    ) -> Job:
        """Correct what there is of a frame, without letting the run's plans learn from it."""
        if plan is None and encoding:
            with suppress(InputError):
                plan = self._planner.plan(frame, encoding, learn=False)

        def run(threads: int) -> Image:
            with suppress(InputError):
                if plan and frame.finite:
                    return self._correct(frame, affine, plan.get(), threads)
            return self.blank(frame, affine)

        return Job(run)
