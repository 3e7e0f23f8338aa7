"""One run in the service: from readouts offered, through journal and correction, to its ending."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from rtcorr.formats import journal, recording
from rtcorr.formats.journal import Journal, Record
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.setup import once
from rtcorr.pipeline.volume_chain import LiveVolumes
from rtcorr.runtime.clock import now_s
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.counters import VolumeCounter
from rtcorr.scan.image import Image, Run
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Batch
from rtcorr.scan.roles import Role, could_map, is_passed_over
from rtcorr_live.catch_up import CatchUp
from rtcorr_live.census import Census
from rtcorr_live.history import STORED
from rtcorr_live.logs import log, log_fault
from rtcorr_live.mapping import (
    map_from_scan,
    map_with_partner,
    may_end_a_pair,
    reversed_partner,
    role_by_its_data,
)
from rtcorr_live.maps import FAILED_PAIR, ends_failed_pair
from rtcorr_live.opening import Opening
from rtcorr_live.previews import Previews
from rtcorr_live.recorder import Recorder
from rtcorr_live.reference import OwnReference
from rtcorr_live.sequences import RunSequence
from rtcorr_live.shared import Listener, Shared
from rtcorr_live.sinks import Journalling, Publishing, measure

# The first frames are taken as whole once they look it, and nothing has come for this long.
_QUIET_S = 0.015
_TICK_S = 0.1


class LiveRun:
    """Records whatever it is offered, and corrects it on a thread of its own, as fast as that goes.

    If correction fails, recording goes on. `all_queued` is as for `Recorder`.
    """

    def __init__(
        self,
        folder: Path,
        description: Run,
        protocol: Protocol,
        prepare: Callable[[], Opening],
        shared: Shared,
        listener: Listener,
        all_queued: Callable[[], int],
        sequence: RunSequence,
    ) -> None:
        self._sequence = sequence
        self.id, self.protocol, self.description = folder.name, protocol, description
        self._folder, self._shared, self._listener = folder, shared, listener
        self._unrecorded = description.role == Role.OTHER and not shared.options.record_others
        self._count_volume = VolumeCounter()
        self._state = threading.Condition()
        self._closing: str | None = None
        self._sender_error: str | None = None
        self._cursor, self._newest = journal.START, -1
        self.warn = once(self._add_warning)
        self.active_s = time.monotonic()
        """When its sender was last heard."""
        self.done = threading.Event()
        """Set once its images are out, and its recorder has closed or has failed to."""
        self._publishing = Publishing(shared.publisher, listener.image, shared.metrics)
        self._census = Census(protocol, self.warn)
        self.recorder = Recorder(folder, shared.metrics, all_queued, self._disk_changed)
        if description.role == Role.MAPPING:
            shared.maps.expect(self.id)
        self.thread = threading.Thread(target=self._run, args=(prepare,), name="rtcorr-run", daemon=True)
        self.thread.start()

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
    def may_give_map(self) -> bool:
        """Whether it is a mapping scan, or has ended and may yet prove to be one."""
        unsure = may_end_a_pair(self.protocol) or (could_map(self.protocol) and not self.imaging)
        return self.description.role == Role.MAPPING or (self.ending and unsure)

    @property
    def error(self) -> str | None:
        """Why its images have stopped, or once it is done, why it is not all on disk."""
        of_disk = self.done.is_set() and (self.recorder.lost or self.recorder.failure)
        return of_disk or self.description.error

    @property
    def backlog_bytes(self) -> int:
        """What correction has yet to take, in memory or on disk."""
        return 0 if self.description.error else self.recorder.received.end - self._cursor

    def offer(self, batch: Batch) -> bool:
        """Take readouts, unless the queue is full. A malformed batch raises `InputError`."""
        received_s = now_s()
        batch.sizes()
        batch = self._sequence.describe(batch)
        # Empty records keep the count of messages, by which a sender resumes.
        record = Record((b"", b"", b"") if self._unrecorded else batch.parts, received_s)
        with self._state:
            if not (self.open and self.recorder.offer(record)):
                return False
            self._sequence.take()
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
        if self.recorder.failure and not self.done.is_set():
            self.warn(self.recorder.failure)
        self._listener.changed()

    def _verdict(self, passed: bool) -> None:
        self._update(
            self_check="passed" if passed and self.description.self_check != "doubted" else "doubted"
        )

    def _earlier_images(self) -> Iterator[Record]:
        if self.recorder.earlier_images.records:
            with Journal(self._folder / recording.IMAGES) as images:
                yield from images.records(self.recorder.earlier_images.end)

    def _run(self, prepare: Callable[[], Opening]) -> None:
        try:
            self._work(prepare)
        except Exception:
            log_fault("run failed", run=self.id)
            self._update(state="ended", error="the service failed; see its log")
            self._shared.maps.settle(self.id, failed=self.description.role == Role.MAPPING)
            self._close("ended", None)
            self.recorder.close(None)
        finally:
            self.done.set()
            self._listener.changed()
        self.recorder.closed.wait()
        outcome = "interrupted" if not self.ending else "failed" if self.error else "complete"
        self._shared.metrics.outcomes[outcome].inc()
        counts = {"slices": self._publishing.slices, "volumes": self._publishing.volumes}
        if self.ending:
            log("run ended", run=self.id, role=self.description.role, **counts, error=self.error)
        else:
            log("run interrupted", logging.WARNING, run=self.id)

    def _work(self, prepare: Callable[[], Opening]) -> None:
        opening = None
        try:
            opening = prepare()
        except (InputError, OSError) as error:  # Only a recording can be damaged, so there is a folder.
            self._update(error=printable(error))
        finally:
            self.recorder.start(opening.create if opening else None)
        if opening:
            event = "run started" if opening.create else "run resumed"
            log(event, run=self.id, role=self.description.role, corrected=opening.setup.fieldmap is not None)
            self._update(**opening.facts)
            if not (self._unrecorded or is_passed_over(self.protocol)):
                self._try_to_correct(opening)
        # Recording goes on after a failure. The queue is emptied, in case the disk fails too.
        while (record := self._next(None)) is not None:
            del record
        self._conclude()

    def _try_to_correct(self, opening: Opening) -> None:
        try:
            self._correct(opening)
        except InputError as error:
            if self.description.role == Role.OTHER and not self.imaging:
                self.warn(f"this scan is passed over: {error}")
            else:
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

    def _correct(self, opening: Opening) -> None:
        shared, protocol, started_s = self._shared, self.protocol, now_s()
        run, publishing, metrics = (
            opening.setup.for_run(protocol, self.warn),
            self._publishing,
            shared.metrics,
        )
        functional = self.description.role == Role.FUNCTIONAL
        reference = OwnReference(self._folder, run.settings, self.warn)

        def deliver(volume: Image) -> None:
            publishing.volume(volume)
            reference(volume)

        volumes = LiveVolumes(run, lambda: pipeline.intake.declared_slices, deliver)
        sinks = (
            publishing,
            volumes,
            self._census,
            Journalling(self.recorder, mapped=opening.setup.mapped),
            Previews(shared.publisher),
            partial(measure, metrics, protocol.repetition_time_s, alerts=functional),
        )
        catch_up = CatchUp(self._earlier_images(), lambda: self._newest, metrics, self.warn)
        pipeline: Pipeline = Pipeline(
            run, shared.pool, sinks, name=self.id, substitute=catch_up, verdict=self._verdict,
            first_image=partial(self._greet, opening),
        )  # fmt: skip
        intake, awaits_noise = pipeline.intake, protocol.noise_measurement and run.settings.whiten
        timeout_s = shared.options.frame_timeout_s or max(2 * (protocol.repetition_time_s or 0), 2.0)

        def count_lost() -> None:
            metrics.lost_volumes.inc(pipeline.completeness.take_lost())

        try:
            pipeline.add(opening.noise)
            while self.open or self.backlog_bytes:
                if record := self._next(_QUIET_S / 2 if intake.assembler.undecided else _TICK_S):
                    self._sequence.check()
                    pipeline.add(Batch(*record.parts).unpack(), record.time_s, more=self.backlog_bytes > 0)
                    if functional and awaits_noise and intake.assembler.slices and not intake.noise.samples:
                        self.warn("the coils are not whitened; send the noise measurement first")
                    count_lost()
                if not self.backlog_bytes:
                    pipeline.settle(now_s() - _QUIET_S)
                    # After a restart, the frame that was cut is old, but its sender needs time.
                    if functional and (before_s := now_s() - timeout_s) > started_s:
                        for image in pipeline.overdue(before_s):
                            metrics.overdue.inc()
                            shared.publisher.publish(image, None)
            if self.ending:
                self._sequence.finish(self.warn)
                pipeline.finish()
        finally:
            pipeline.drain()
            count_lost()
            volumes.close(ending=self.ending)
        if bad := self._census.bad_samples:
            raise InputError(f"{bad}, and was published blank and flagged; check the converter")
        if self.ending and not publishing.slices:
            if protocol.adjustment or (
                intake.noise.samples and not (opening.noise or intake.calibrations.slices)
            ):
                self._update(role=Role.CALIBRATION.value, map_source=None, map_s=None)
            elif not self._sender_error:
                raise InputError("the run holds no image readouts; check the readouts' flags")

    def _greet(self, opening: Opening) -> None:
        """Say what the run starts with, now that it is known to have images and not noise alone."""
        for text in opening.warnings:
            self.warn(text)
        if opening.lack and self._shared.options.require_map:
            raise InputError(f"{opening.lack}. With --require-map it is recorded, but not published")
        if opening.lack:
            self.warn(opening.lack)

    def _conclude(self) -> None:
        maps, role, error = (
            self._shared.maps,
            self.description.role,
            self._sender_error or self.description.error,
        )
        if self.ending and self._publishing.slices:
            role = role_by_its_data(role, self.protocol, self._census, maps)
        if (self.description.role, role) == (Role.MAPPING, Role.FUNCTIONAL):
            self.warn("this run is not corrected, since its header declares a mapping scan of one repetition")
        if self.ending and not self._sender_error:
            error = self._learn_map(role, error)
        failed = role == Role.MAPPING and bool(error or not self.ending)
        maps.settle(self.id, failed=failed or ends_failed_pair(self.description))
        if role == Role.OTHER:
            error = None
        if self.ending or self._sender_error:
            self._update(state=self._closing, role=role, error=error)
        ending = {name: getattr(self.description, name) for name in (*STORED, "error", "warnings")}
        counts = {"slices": self._publishing.slices, "volumes": self._publishing.volumes}
        self.recorder.close(ending | counts if self.ending else None)

    def _learn_map(self, role: str, error: str | None) -> str | None:
        """Make any map that this scan gives that of later runs. Return its error after that."""
        shared, protocol, scanned = self._shared, self.protocol, None
        setup = shared.maps.for_mapping(protocol)
        try:
            if may_end_a_pair(protocol):
                if partner := reversed_partner(
                    self.description, protocol, self.recorder, setup, shared.store
                ):
                    shared.maps.expect(self.id)
                    scanned = map_with_partner(partner, protocol, self.recorder, setup, self.warn)
            elif role == Role.MAPPING and not error:
                shared.maps.expect(self.id)
                scanned = map_from_scan(protocol, self.recorder, self._census, setup, self.warn)
        except (InputError, OSError) as fault:
            if role == Role.MAPPING:
                return f"no field map could be made of it: {printable(fault)}"
            self.warn(f"{FAILED_PAIR}: {fault}")
        if scanned is None:
            if role == Role.MAPPING and not error:
                self.warn("this scan gives a field map together with the next, if that is its reverse")
            return error
        self._update(map_source=self.id, map_s=shared.maps.adopt(self.id, scanned, self.warn))
        log("field map scanned", run=self.id)
        return None if role == Role.MAPPING else error
