"""One run in the service: from readouts offered, through journal and pipeline, to its ending."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rtcorr.formats import journal, recording
from rtcorr.formats.journal import Journal, Record
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.setup import Setup, once
from rtcorr.pipeline.volume_chain import LiveVolumes
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.counters import VolumeCounter
from rtcorr.scan.image import Image, Run
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Batch, Readout
from rtcorr_live.catch_up import CatchUp
from rtcorr_live.logs import log, log_fault
from rtcorr_live.maps import MapKeeper, is_mapping_scan
from rtcorr_live.metrics import Metrics
from rtcorr_live.options import ServeOptions
from rtcorr_live.previews import Previews
from rtcorr_live.publisher import Publisher
from rtcorr_live.recorder import Recorder
from rtcorr_live.sinks import Census, Journalling, Publishing, measure

# The first frames are taken as whole once they look it, and nothing has come for this long.
_QUIET_S = 0.015
_TICK_S = 0.1


@dataclass(frozen=True, slots=True, eq=False)
class Shared:
    """What all runs use."""

    options: ServeOptions
    pool: Executor
    publisher: Publisher
    maps: MapKeeper
    metrics: Metrics


@dataclass(frozen=True, slots=True, eq=False)
class Listener:
    """How a run reaches whoever sends it. The calls come from any thread, and must not block."""

    changed: Callable[[], None]
    image: Callable[[Image], None] = lambda _: None
    resumable: bool = True


def describe(run: str, protocol: Protocol) -> Run:
    """Return the description that subscribers get."""
    return Run(
        id=run,
        name=protocol.name,
        matrix=protocol.recon.matrix,
        slices=protocol.declared("slice"),
        repetitions=protocol.declared("repetition"),
        repetition_time_s=protocol.repetition_time_s,
    )


class LiveRun:
    """Records whatever it is offered, and corrects it on a thread of its own, as fast as that goes.

    If correction fails, recording goes on.

    Parameters
    ----------
    noise
        The readouts of a separate noise measurement.
    create
        Makes the folder. None to resume the run that is in it.
    """

    def __init__(
        self,
        folder: Path,
        protocol: Protocol,
        setup: Setup,
        noise: list[Readout],
        create: Callable[[], None] | None,
        warnings: list[str],
        shared: Shared,
        listener: Listener,
    ) -> None:
        self.id, self.protocol = folder.name, protocol
        self._folder, self._setup, self._shared, self._listener = folder, setup, shared, listener
        self._noise, self._count_volume = noise, VolumeCounter()
        self._state = threading.Condition()
        self._closing: str | None = None
        self._sender_error: str | None = None
        self._cursor, self._newest = journal.START, -1
        self._warn = once(self._add_warning)
        self.description = describe(self.id, protocol)
        self.active_s = time.monotonic()
        """When its sender was last heard."""
        self.done = threading.Event()
        self._publishing = Publishing(shared.publisher, listener.image, shared.metrics)
        self._census = Census(self._warn)
        self.recorder = Recorder(folder, create, shared.metrics, self._disk_changed)
        log("run started" if create else "run resumed", run=self.id, corrected=setup.fieldmap is not None)
        self._update()
        for text in warnings:
            self._warn(text)
        threading.Thread(target=self._run, name="rtcorr-run", daemon=True).start()

    @property
    def open(self) -> bool:
        """Whether it still takes readouts."""
        return self._closing is None

    @property
    def ending(self) -> bool:
        """Whether its sender has ended it."""
        return self._closing == "ended"

    @property
    def resumable(self) -> bool:
        """Whether its sender can come back to it."""
        return self._listener.resumable

    @property
    def imaging(self) -> bool:
        """Whether it is past its first repetition."""
        return len(self._census.repetitions) > 1

    @property
    def backlog_bytes(self) -> int:
        """What correction has yet to take, in memory or on disk."""
        return 0 if self.description.error else self.recorder.received.end - self._cursor

    def offer(self, batch: Batch) -> bool:
        """Take readouts, unless the queue is full. A malformed batch raises `InputError`."""
        received_s = time.time()
        batch.sizes()
        with self._state:
            if not (self.open and self.recorder.offer(Record(batch.parts, received_s))):
                return False
            if self._shared.options.overload == "skip":
                with suppress(InputError):  # Correction reports it.
                    volumes = (self._count_volume(r).repetition for r in batch.unpack() if not r.auxiliary)
                    self._newest = max([self._newest, *volumes])
            self._state.notify()
        return True

    def end(self, error: str | None = None) -> None:
        """End the run for good, once what it has received is corrected."""
        self._close("ended", error)

    def suspend(self, reason: str | None) -> None:
        """Let go of the run so that it can be resumed. With a `reason`, subscribers stop waiting for it."""
        self._close("interrupted", reason)

    def _close(self, state: str, error: str | None) -> None:
        with self._state:
            if self.open:
                self._closing, self._sender_error = state, error
                self._state.notify()

    def _update(self, **changes: object) -> None:
        with self._state:
            self.description = replace(self.description, **changes)  # type: ignore[arg-type]
            counts = (self._publishing.slices, self._publishing.volumes)
            self._shared.publisher.announce(self.description, counts)
        self._listener.changed()

    def _add_warning(self, text: str) -> None:
        log("run warning", logging.WARNING, run=self.id, reason=printable(text))
        with self._state:
            self._update(warnings=(*self.description.warnings, printable(text)))

    def _disk_changed(self) -> None:
        # The recorder's first report may come before it is known here.
        if (recorder := getattr(self, "recorder", None)) and recorder.failure:
            self._warn(recorder.failure)
        self._listener.changed()

    def _earlier_images(self) -> Iterator[Record]:
        if self.recorder.earlier_images.records:
            with Journal(self._folder / recording.IMAGES) as images:
                yield from images.records(self.recorder.earlier_images.end)

    def _run(self) -> None:
        try:
            self._try_to_correct()
            # Recording goes on after a failure. The queue is emptied, in case the disk fails too.
            while (record := self._next(None)) is not None:
                del record
            self._conclude()
        except Exception:
            log_fault("run failed", run=self.id)
            self.description = replace(self.description, error="the service failed; see its log")
        finally:
            self._close("ended", None)
            self.done.set()
            self._listener.changed()

    def _try_to_correct(self) -> None:
        try:
            self._correct()
        except InputError as error:
            log("correction stopped", logging.ERROR, run=self.id, reason=printable(error))
            self._update(error=printable(error))
        except Exception as error:
            log_fault("correction stopped", run=self.id)
            self._update(error=f"correction failed with {type(error).__name__}; see the service's log")

    def _next(self, timeout_s: float | None) -> Record | None:
        """Return the next record, or None if the time is up or the run is closing."""
        recorder = self.recorder
        with self._state:
            self._state.wait_for(lambda: self._cursor < recorder.received.end or not self.open, timeout_s)
            if self._cursor == recorder.received.end:
                return None
        record = recorder.take(self._cursor)
        self._cursor += journal.record_bytes(record.parts)
        return record

    def _correct(self) -> None:
        shared, protocol, started_s = self._shared, self.protocol, time.time()
        run, publishing, metrics = self._setup.for_run(protocol, self._warn), self._publishing, shared.metrics
        volumes = LiveVolumes(run, lambda: pipeline.intake.declared_slices, publishing.volume)
        sinks = (
            publishing,
            volumes,
            self._census,
            Journalling(self.recorder, mapped=self._setup.mapped),
            Previews(shared.publisher),
            partial(measure, metrics, protocol.repetition_time_s),
        )
        catch_up = CatchUp(self._earlier_images(), lambda: self._newest, metrics, self._warn)
        pipeline: Pipeline = Pipeline(run, shared.pool, sinks, name=self.id, substitute=catch_up)
        intake, awaits_noise = pipeline.intake, protocol.noise_measurement and run.settings.whiten
        timeout_s = shared.options.frame_timeout_s or max(2 * (protocol.repetition_time_s or 0), 2.0)

        def count_lost() -> None:
            metrics.lost_volumes.inc(pipeline.completeness.take_lost())

        try:
            pipeline.add(self._noise)
            while self.open or self.backlog_bytes:
                if record := self._next(_QUIET_S / 2 if intake.assembler.undecided else _TICK_S):
                    pipeline.add(Batch(*record.parts).unpack(), record.time_s, more=self.backlog_bytes > 0)
                    if awaits_noise and intake.assembler.slices and not intake.noise.samples:
                        self._warn("the coils are not whitened; send the noise measurement first")
                    count_lost()
                now_s = time.time()
                if not self.backlog_bytes:
                    pipeline.settle(now_s - _QUIET_S)
                    # After a restart, the frame that was cut is old, but its sender needs time.
                    for image in pipeline.overdue(now_s - timeout_s) if now_s - started_s > timeout_s else ():
                        metrics.overdue.inc()
                        shared.publisher.publish(image, None)
            if self.ending:
                pipeline.finish()
        finally:
            pipeline.drain()
            count_lost()
            volumes.close(ending=self.ending)
        if bad := self._census.bad_samples:
            raise InputError(f"{bad}, and was published blank and flagged; check the converter")
        noise_alone = intake.noise.samples and not (self._noise or intake.calibrations.slices)
        if self.ending and not (publishing.slices or noise_alone or self._sender_error):
            raise InputError("the run holds no image readouts; check the readouts' flags")

    def _conclude(self) -> None:
        error, metrics = self._sender_error or self.description.error, self._shared.metrics
        two_echoes_once = len(self._census.echoes) == 2 and len(self._census.repetitions) == 1
        if self.ending and two_echoes_once and is_mapping_scan(self.protocol):
            # Whether it gave a map is part of how it ended.
            self.recorder.flush()
            if error or self.recorder.failure:
                self._shared.maps.note_failure()
            else:
                error = self._learn_map()
        if self.ending or self._sender_error:
            self._update(state=self._closing, error=error)
        self.recorder.flush()
        if not self.ending:
            self.recorder.close(None)
            metrics.outcomes["interrupted"].inc()
            log("run interrupted", logging.WARNING, run=self.id)
            return
        counts = {"slices": self._publishing.slices, "volumes": self._publishing.volumes}
        self.recorder.close({"error": error, "warnings": self.description.warnings, **counts})
        self.description = replace(self.description, error=self.recorder.failure or error)
        metrics.outcomes["failed" if self.description.error else "complete"].inc()
        log("run ended", run=self.id, **counts, error=self.description.error)

    def _learn_map(self) -> str | None:
        try:
            self._shared.maps.learn(self._folder, self._warn)
        except (InputError, OSError) as error:
            return f"no field map could be made of it, or kept: {printable(error)}"
        log("field map scanned", run=self.id)
        return None
