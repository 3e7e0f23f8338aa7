"""Where a live run's slices go. Each sink gets them in order; `previews.py` has one more."""

import time
from collections.abc import Callable

from rtcorr.formats.journal import Record
from rtcorr.pipeline.work import Result
from rtcorr.scan.applied_field import AppliedField
from rtcorr.scan.echoes import INWARD
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr.stream import wire
from rtcorr_live.metrics import Metrics
from rtcorr_live.publisher import Publisher
from rtcorr_live.recorder import Recorder

_TOLD_INCOMPLETE = 10


class Publishing:
    """Numbers slices and volumes, and sends them to subscribers. Skipped ones leave a gap in the numbers."""

    def __init__(self, publisher: Publisher, listener: Callable[[Image], None], metrics: Metrics) -> None:
        self._publisher, self._listener, self._metrics = publisher, listener, metrics
        self.slices = self.volumes = 0

    def __call__(self, result: Result) -> None:
        self.slices = result.sequence + 1
        if result.image.data.size:
            self._publisher.publish(result.image, result.sequence)
            self._listener(result.image)

    def volume(self, volume: Image) -> None:
        if volume.data.size:
            self._publisher.publish(volume, self.volumes)
            if volume.drift_hz is not None:
                self._metrics.drift.set(volume.drift_hz)
        self.volumes += 1


class Journalling:
    """Stores each new slice, and with a field map what its plan applied, whenever that changes."""

    def __init__(self, recorder: Recorder, *, mapped: bool) -> None:
        self._recorder, self._mapped = recorder, mapped
        self._applied: dict[tuple[int | None, int], AppliedField] = {}

    def __call__(self, result: Result) -> None:
        image, work, packed = result.image, result.work, b""
        if not result.span_s:
            return
        applies = self._mapped and work.chain and image.complete and not work.blended
        if applies and work.plan.applied is not self._applied.get(key := (image.slice, image.echo)):
            self._applied[key], packed = work.plan.applied, work.plan.applied.pack()
        header, pixels = wire.pack_image(image, result.sequence)
        self._recorder.add_image(Record((header, pixels, packed), time.time()))


def measure(metrics: Metrics, period_s: float | None, result: Result) -> None:
    """Count and time a slice that the other sinks have just had."""
    if not result.span_s:
        return
    image, (start_s, stop_s), now_s = result.image, result.span_s, time.time()
    (metrics.plan_misses if result.work.new_plan else metrics.plan_hits).inc()
    metrics.published.inc()
    metrics.incomplete.inc(bool(image.problem))
    metrics.doubted.inc(bool(image.doubt))
    if image.line_phase_rms_rad is not None:
        metrics.line_phase.set(image.line_phase_rms_rad)
    metrics.stages["queue"].observe(start_s - image.received_s)
    metrics.stages["plan" if result.work.new_plan else "correct"].observe(stop_s - start_s)
    metrics.stages["publish"].observe(now_s - stop_s)
    metrics.latency.observe(now_s - image.received_s)
    if period_s and now_s - image.received_s > period_s:
        metrics.deadline_misses.inc()


class Census:
    """Notes what the run has had, which tells what kind of run it is and how it ends."""

    def __init__(self, warn: Warn) -> None:
        self._warn, self._incomplete = warn, 0
        self.bad_samples: str | None = None
        """The first frame whose samples were not numbers."""
        self.repetitions: set[int] = set()
        """The first two that were seen, as are `echoes`."""
        self.echoes: set[int] = set()

    def __call__(self, result: Result) -> None:
        image = result.image
        for seen, value in ((self.repetitions, image.repetition), (self.echoes, image.echo % INWARD)):
            if len(seen) < 2:
                seen.add(value)
        if result.bad_samples:
            self.bad_samples = self.bad_samples or image.problem
        elif image.problem and image.data.size and self._incomplete < _TOLD_INCOMPLETE:
            self._incomplete += 1
            self._warn(f"{image.problem}, and is flagged as incomplete")
