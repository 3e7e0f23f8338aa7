"""What goes out for one run: numbered slices and volumes, and what is left out to catch up."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from rtcorr.formats.journal import Record
from rtcorr.pipeline.corrector import BAD_SAMPLES
from rtcorr.pipeline.jobs import Job
from rtcorr.pipeline.setup import once
from rtcorr.scan.applied_field import AppliedField
from rtcorr.scan.echoes import INWARD
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.volumes import VolumeBuilder
from rtcorr.stream import wire
from rtcorr_live.metrics import Metrics
from rtcorr_live.previews import Previews
from rtcorr_live.publisher import Publisher
from rtcorr_live.recorder import Recorder


class Feed:
    """Reviews each frame before correction, and publishes it afterwards. Both come in the same order.

    Parameters
    ----------
    earlier
        The images that were stored before a restart. They are published again, not corrected again.
    listener
        Also gets each slice.
    mapped
        Whether the run is corrected with a field map.
    """

    def __init__(
        self,
        run: str,
        protocol: Protocol,
        publisher: Publisher,
        recorder: Recorder,
        metrics: Metrics,
        earlier: Iterator[Record],
        listener: Callable[[Image], None],
        warn: Warn,
        *,
        mapped: bool,
    ) -> None:
        self._run, self._period_s = run, protocol.repetition_time_s
        self._publisher, self._recorder, self._metrics = publisher, recorder, metrics
        self._listener, self._warn = listener, once(warn)
        self._volumes = VolumeBuilder(protocol.declared("slice"), self._warn)
        self._earlier = ((wire.unpack(record.parts[0]), record.parts[1:]) for record in earlier)
        self._stored = next(self._earlier, None)
        self._reviewed = self._replayed = 0
        self._mapped = mapped
        self._jobs: deque[tuple[Frame, Job]] = deque()
        self._previews = Previews(publisher)
        self._applied_fields: dict[tuple[int | None, int], AppliedField] = {}
        self._repetition, self._skipping = -1, False
        self.slices = self.volumes = self.incomplete = 0
        self.bad_samples: str | None = None
        """The first frame whose samples were not numbers."""
        self.repetitions: set[int] = set()
        """The first two that were seen, as are `echoes`."""
        self.echoes: set[int] = set()

    def expect(self, slices: int | None) -> None:
        """Say how many slices make a volume."""
        self._volumes.declared = slices

    def review(self, frame: Frame, job: Job, blank: Callable[[Frame], Image], newest: int) -> Job:
        """Return the job to run for a frame. A volume is skipped if it starts when `newest` is later."""
        self._jobs.append((frame, job))
        sequence, self._reviewed = self._reviewed, self._reviewed + 1
        for seen, value in ((self.repetitions, frame.key.repetition), (self.echoes, frame.key.echo % INWARD)):
            if len(seen) < 2:
                seen.add(value)
        if self._stored:
            self._replayed = self._reviewed
            header, frames = self._stored
            if header["sequence"] > sequence:
                return _skipped(blank(frame))
            self._stored = next(self._earlier, None)
            return Job(lambda _: wire.unpack_image(header, frames))
        metrics = self._metrics
        metrics.received.inc()
        if frame.key.repetition > self._repetition:
            self._repetition, self._skipping = frame.key.repetition, newest > frame.key.repetition
        if self._skipping:
            metrics.skipped.inc()
            self._warn(
                "correction fell behind, so volumes are skipped in the feed; the recording has them all"
            )
            return _skipped(blank(frame))
        (metrics.plan_misses if job.builds_plan else metrics.plan_hits).inc()

        def timed(threads: int) -> Image:
            start_s = time.time()
            image = job.run(threads)
            metrics.stages["queue"].observe(start_s - frame.received_s)
            metrics.stages["plan" if job.builds_plan else "correct"].observe(time.time() - start_s)
            return image

        return Job(timed)

    def deliver(self, image: Image) -> None:
        """Publish a slice, and any volume that it completes."""
        start_s, image = time.time(), replace(image, run=self._run)
        sequence, self.slices = self.slices, self.slices + 1
        frame, job = self._jobs.popleft()
        if image.data.size:
            self._publisher.publish(image, sequence)
            self._listener(image)
        self._publish_volumes(self._volumes.add(image))
        if image.problem:
            self.incomplete += 1
            if image.problem.endswith(BAD_SAMPLES):
                self.bad_samples = self.bad_samples or image.problem
            elif self.incomplete <= 10:
                self._warn(f"{image.problem}, and is flagged as incomplete")
        if image.data.size and sequence >= self._replayed:
            header, pixels = wire.pack_image(image, sequence)
            self._recorder.add_image(Record((header, pixels, self._new_applied_field(image, job)), start_s))
            metrics, now_s = self._metrics, time.time()
            if job.corrector and image.complete:
                self._previews.offer(image, frame, job.corrector())
            metrics.published.inc()
            metrics.incomplete.inc(bool(image.problem))
            metrics.doubted.inc(bool(image.doubt))
            if image.line_phase_rms_rad is not None:
                metrics.line_phase.set(image.line_phase_rms_rad)
            metrics.stages["publish"].observe(now_s - start_s)
            metrics.latency.observe(now_s - image.received_s)
            if self._period_s and now_s - image.received_s > self._period_s:
                metrics.deadline_misses.inc()

    def deliver_overdue(self, image: Image) -> None:
        """Publish a flagged stand-in for a frame that may yet be completed."""
        self._metrics.overdue.inc()
        self._publisher.publish(replace(image, run=self._run), None)

    def finish(self) -> None:
        """Publish the volumes that are left."""
        self._publish_volumes(self._volumes.finish())

    def _new_applied_field(self, image: Image, job: Job) -> bytes:
        """Return the image's applied, packed, unless the slice's last image had the same."""
        if not (self._mapped and job.corrector) or image.problem or job.blends:
            return b""
        applied, key = job.corrector().applied, (image.slice, image.echo)
        known, self._applied_fields[key] = self._applied_fields.get(key), applied
        return b"" if applied is known else applied.pack()

    def _publish_volumes(self, volumes: list[Image]) -> None:
        for volume in volumes:
            if volume.data.size:
                self._publisher.publish(volume, self.volumes)
                if volume.drift_hz is not None:
                    self._metrics.drift.set(volume.drift_hz)
            self.volumes += 1


def _skipped(blank: Image) -> Job:
    return Job(lambda _: replace(blank, data=np.empty(0, np.float32), problem=None))
