"""What the threads of one live run share: its queue of readouts, and its description."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from rtcorr.formats import journal
from rtcorr.formats.journal import Record
from rtcorr.pipeline.setup import once
from rtcorr.runtime.clock import now_s
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.counters import VolumeCounter
from rtcorr.scan.image import Run
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Batch
from rtcorr.scan.roles import Role
from rtcorr_live.census import Census
from rtcorr_live.logs import log
from rtcorr_live.recorder import Recorder
from rtcorr_live.sequences import RunSequence
from rtcorr_live.shared import Listener, Shared
from rtcorr_live.sinks import Publishing


class RunState:
    """Senders `offer` readouts, and correction takes the `next`. `all_queued` is as for `Recorder`."""

    def __init__(
        self,
        folder: Path,
        description: Run,
        protocol: Protocol,
        shared: Shared,
        listener: Listener,
        all_queued: Callable[[], int],
        sequence: RunSequence,
    ) -> None:
        self.sequence = sequence
        self.id, self.protocol, self.description = folder.name, protocol, description
        self.folder, self.shared, self._listener = folder, shared, listener
        self._unrecorded = description.role == Role.OTHER and not shared.options.record_others
        self._count_volume = VolumeCounter()
        self._state = threading.Condition()
        self.closing: str | None = None
        """Its state to be, once it takes no more readouts."""
        self.sender_error: str | None = None
        self._cursor = journal.START
        self.newest = -1
        """The latest repetition that has come, if an overloaded service is to skip to it."""
        self.warn = once(self._add_warning)
        self.active_s = time.monotonic()
        """When its sender was last heard."""
        self.done = threading.Event()
        """Set once its images are out, and its recorder has closed or has failed to."""
        self.publishing = Publishing(shared.publisher, listener.image, shared.metrics)
        self.census = Census(protocol, self.warn)
        self.recorder = Recorder(folder, shared.metrics, all_queued, self._disk_changed)

    @property
    def open(self) -> bool:
        """Whether it still takes readouts."""
        return self.closing is None

    @property
    def ending(self) -> bool:
        """Whether its sender has ended it."""
        return self.closing == "ended"

    @property
    def backlog_bytes(self) -> int:
        """What correction has yet to take, in memory or on disk."""
        return 0 if self.description.error else self.recorder.received.end - self._cursor

    def offer(self, batch: Batch) -> bool:
        """Take readouts, unless the queue is full. A malformed batch raises `InputError`."""
        received_s = now_s()
        batch.sizes()
        batch = self.sequence.describe(batch)
        # Empty records keep the count of messages, by which a sender resumes.
        record = Record((b"", b"", b"") if self._unrecorded else batch.parts, received_s)
        with self._state:
            if not (self.open and self.recorder.offer(record)):
                return False
            self.sequence.take()
            if self.shared.options.overload == "skip":
                with suppress(InputError):  # Correction reports it.
                    volumes = (self._count_volume(r).repetition for r in batch.unpack() if not r.auxiliary)
                    self.newest = max([self.newest, *volumes])
            self._state.notify()
        return True

    def end(self, error: str | None = None) -> None:
        """End the run for good, once what it has received is corrected."""
        self.close("ended", error)

    def suspend(self, reason: str | None) -> None:
        """Let go of the run so that it can be resumed. With a `reason`, subscribers stop waiting for it."""
        self.close("interrupted", reason)

    def close(self, state: str, error: str | None) -> None:
        with self._state:
            if self.open:
                self.closing, self.sender_error = state, error
                self._state.notify()

    def update(self, **changes: object) -> None:
        with self._state:
            self.description = replace(self.description, **changes)  # type: ignore[arg-type]
            counts = (self.publishing.slices, self.publishing.volumes)
            self.shared.publisher.announce(self.description, counts)
        self._listener.changed()

    def _add_warning(self, text: str) -> None:
        log("run warning", logging.WARNING, run=self.id, reason=printable(text))
        with self._state:
            self.update(warnings=(*self.description.warnings, printable(text)))

    def _disk_changed(self) -> None:
        if self.recorder.failure and not self.done.is_set():
            self.warn(self.recorder.failure)
        self._listener.changed()

    def verdict(self, passed: bool) -> None:
        self.update(self_check="passed" if passed and self.description.self_check != "doubted" else "doubted")

    def next(self, timeout_s: float | None) -> Record | None:
        """Return the next record, or None if the time is up or the run is closing."""
        recorder = self.recorder
        with self._state:
            self._state.wait_for(lambda: self._cursor < recorder.received.end or not self.open, timeout_s)
            if self._cursor == recorder.received.end:
                return None
        record = recorder.take(self._cursor)
        self._cursor += journal.record_bytes(record.parts)
        return record
