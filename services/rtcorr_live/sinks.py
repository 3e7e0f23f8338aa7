"""Where a live run's slices go. Each sink gets them in order; `previews.py` and `census.py` have more."""

from collections.abc import Callable

from rtcorr.formats.journal import Record
from rtcorr.pipeline.work import Result
from rtcorr.runtime.clock import now_s
from rtcorr.scan.applied_field import AppliedField
from rtcorr.scan.image import Image
from rtcorr.stream import wire
from rtcorr_live.metrics import Metrics
from rtcorr_live.publisher import Publisher
from rtcorr_live.recorder import Recorder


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
            if volume.framewise_displacement_mm is not None and volume.dvars_percent is not None:
                self._metrics.displacement.set(volume.framewise_displacement_mm)
                self._metrics.dvars.set(volume.dvars_percent)
            self._metrics.unaligned.inc("is not realigned" in (volume.problem or ""))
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
        self._recorder.add_image(Record((header, pixels, packed), now_s()))


def measure(metrics: Metrics, period_s: float | None, result: Result, *, alerts: bool) -> None:
    """Count and time a slice that the other sinks have just had. Without `alerts`, only count it."""
    if not result.span_s:
        return
    image, (start_s, stop_s), sent_s = result.image, result.span_s, now_s()
    (metrics.plan_misses if result.work.new_plan else metrics.plan_hits).inc()
    metrics.published.inc()
    if not alerts:
        return
    metrics.incomplete.inc(bool(image.problem))
    metrics.doubted.inc(bool(image.doubt))
    if image.line_phase_rms_rad is not None:
        metrics.line_phase.set(image.line_phase_rms_rad)
    metrics.stages["queue"].observe(start_s - image.received_s)
    metrics.stages["plan" if result.work.new_plan else "correct"].observe(stop_s - start_s)
    metrics.stages["publish"].observe(sent_s - stop_s)
    metrics.latency.observe(sent_s - image.received_s)
    if period_s and sent_s - image.received_s > period_s:
        metrics.deadline_misses.inc()
