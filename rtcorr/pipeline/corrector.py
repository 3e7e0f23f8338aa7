"""From a run's frames to images, through the per-slice plan cache."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from rtcorr.fields.fieldmap import SliceField
from rtcorr.pipeline.encoding import Encoding, arrange, signature
from rtcorr.pipeline.run_map import RunMap
from rtcorr.pipeline.shots import Context
from rtcorr.pipeline.slices import Calibration, SliceCorrector, Unpacker
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import slice_affine
from rtcorr.scan.image import Image

T = TypeVar("T")

BAD_SAMPLES = "holds NaN or infinite samples"

# Trajectories may rotate and slices may move, so the oldest plans must go.
_PLANS_PER_SLICE = 8
_ENCODINGS = 64


class _Lazy(Generic[T]):
    """A value made by the first thread that needs it. Who is first does not change the value."""

    def __init__(self, make: Callable[[], T]) -> None:
        self._make: Callable[[], T] | None = make
        self._lock = threading.Lock()

    def get(self) -> T:
        with self._lock:
            if self._make:
                self._value = self._make()
                self._make = None  # It holds a frame.
            return self._value


def _cached(cache: OrderedDict[Hashable, T], key: Hashable, make: Callable[[], T], size: int) -> T:
    value = cache[key] = cache.pop(key) if key in cache else make()
    if len(cache) > size:
        cache.popitem(last=False)
    return value


@dataclass(frozen=True, slots=True, eq=False)
class Job:
    """One frame's work, for any thread."""

    run: Callable[[int], Image]
    """Takes the number of threads to use."""
    builds_plan: bool = False
    corrector: Callable[[], SliceCorrector] | None = None
    """Returns what `run` uses, for a frame that is whole."""


class Corrector:
    """Hands out jobs for a run's frames, which must come from one thread and in order.

    Which frame a plan or a calibration learns from is settled here, so that images do not depend on how
    the jobs are scheduled.
    """

    def __init__(self, context: Context, run_map: RunMap | None) -> None:
        self._context, self._map = context, run_map
        self._encodings: OrderedDict[Hashable, _Lazy[Encoding]] = OrderedDict()
        self._calibrations: dict[int, _Lazy[Calibration]] = {}
        self._plans: dict[tuple[int, int], OrderedDict[Hashable, _Lazy[SliceCorrector]]] = {}
        self._affines: dict[int, tuple[bytes, Real]] = {}

    def job(self, frame: Frame) -> Job:
        """Return the work for a frame."""
        plans = self._plans.setdefault(frame.key[1:], OrderedDict())
        affine = self._affine(frame)
        if frame.problem:
            return self._salvage(frame, affine, next(reversed(plans.values()), None))
        readouts = arrange(frame, self._context.protocol)
        encoding_key = signature(readouts)
        key = (encoding_key, frame.first.pose)
        if builds := key not in plans:
            # A plan must not learn from a frame that is blank or bad.
            if not all_finite(frame):
                return self._flag_bad(frame, affine)
            if not any(readout.data.any() for readout in readouts):
                return Job(lambda _: self.blank(frame, affine))

        def make() -> _Lazy[SliceCorrector]:
            build = _Lazy(lambda: Encoding(readouts, self._context))
            encoding = _cached(self._encodings, encoding_key, lambda: build, _ENCODINGS)
            return self._plan(frame, affine, encoding, self._calibrations)

        plan = _cached(plans, key, make, _PLANS_PER_SLICE)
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
            time_stamp=frame.first.time_stamp,
            received_s=frame.received_s,
            corrected_s=time.time(),
        )

    def _affine(self, frame: Frame) -> Real:
        first = frame.first
        if self._affines.get(first.slice, (None,))[0] != first.pose:
            affine = slice_affine(first, self._context.protocol, self._context.warn)
            self._affines[first.slice] = (first.pose, affine)
        return self._affines[first.slice][1]

    def _plan(
        self,
        frame: Frame,
        affine: Real,
        encoding: _Lazy[Encoding],
        calibrations: dict[int, _Lazy[Calibration]],
    ) -> _Lazy[SliceCorrector]:
        context, run_map, counter = self._context, self._map, frame.key.slice
        unpacker = _Lazy(lambda: Unpacker(encoding.get(), affine, frame, context))
        field: SliceField | None = run_map.on_slice(counter, affine) if run_map else None

        def calibrate() -> Calibration:
            calibration = Calibration.measure(unpacker.get(), frame, field, context.settings)
            if run_map and field:
                run_map.check_object(counter, field, calibration.magnitude > 0)
            if calibration.jacobian_detail < 1:
                context.warn(
                    "the images do not show the pile-up that the map's fine detail predicts, "
                    "so that part of the "
                    "intensity correction is damped; --jacobian full applies all of it"
                )
            return calibration

        calibration = calibrations.setdefault(counter, _Lazy(calibrate))
        return _Lazy(lambda: SliceCorrector(unpacker.get(), field, calibration.get(), context.settings))

    def _correct(self, frame: Frame, affine: Real, corrector: SliceCorrector, threads: int) -> Image:
        try:
            data = corrector(frame, threads)
        except InputError:
            if all_finite(frame):
                raise
            return self._flag_bad(frame, affine).run(threads)
        plan = corrector.plan
        image = self.blank(frame, affine)
        return replace(
            image, data=data, method=plan.method, levels=plan.levels, expected_error=plan.expected_error
        )

    def _flag_bad(self, frame: Frame, affine: Real) -> Job:
        return Job(lambda _: self.blank(replace(frame, problem=f"{frame.key} {BAD_SAMPLES}"), affine))

    def _salvage(self, frame: Frame, affine: Real, plan: _Lazy[SliceCorrector] | None) -> Job:
        """Correct what there is of a frame, without letting the run's plans learn from it."""
        if plan is None:
            readouts = arrange(frame, self._context.protocol)
            plan = self._plan(frame, affine, _Lazy(lambda: Encoding(readouts, self._context)), {})

        def run(threads: int) -> Image:
            try:
                if all_finite(frame):
                    return self._correct(frame, affine, plan.get(), threads)
            except InputError:
                pass
            return self.blank(frame, affine)

        return Job(run)


def all_finite(frame: Frame) -> bool:
    """Return whether every sample of a frame is a number."""
    return all(np.isfinite(readout.data.view(np.float32)).all() for readout in frame.readouts.values())
