"""Writing one run to disk, with one sync for whatever has gathered meanwhile."""

import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rtcorr.formats import recording
from rtcorr.formats.journal import Extent, Journal, Record, record_bytes
from rtcorr.scan.limits import MIB
from rtcorr.scan.readout import HEAD_BYTES
from rtcorr_live.metrics import Metrics

QUEUE_BYTES = 320 * MIB

_OVERHEAD_BYTES = 1024
_IMAGE_QUEUE_BYTES = 64 * MIB
_GROUP_BYTES = 32 * MIB
_RETRY_S = 0.5
# Writing takes as much processor time as correcting, so it lets a frame's image go first.
_GATHER_S, _GATHER_BYTES = 0.015, 4 * MIB


class Recorder:
    """The run's queue of readouts: in memory until they are on disk, and read back from there if need be.

    If the disk fails, writing is retried for as long as the queue has room. After that the recording
    is given up, and the queue serves the live images alone.

    Parameters
    ----------
    create
        Makes the run's folder. None for a run that is resumed.
    changed
        Called when more is on disk, or `failure` changes.
    """

    def __init__(
        self, folder: Path, create: Callable[[], None] | None, metrics: Metrics, changed: Callable[[], None]
    ) -> None:
        self._folder, self._create, self._metrics, self._changed = folder, create, metrics, changed
        self._raw: Journal | None = None
        self._images: Journal | None = None
        self.stored = Extent()
        """What is on disk."""
        self.earlier_images = Extent()
        if create is None:
            self.stored, self.earlier_images = self._open()
        self.received = self.stored
        self.failure: str | None = None
        """Why nothing is being written."""
        self.queued_bytes = 0
        self._given_up = self._closing = False
        self._queue: dict[int, Record] = {}
        self._consumed = 0
        self._image_queue: deque[Record] = deque()
        self._image_bytes = 0
        self._state = threading.Condition()
        self._thread = threading.Thread(target=self._run, name="rtcorr-recorder", daemon=True)
        self._thread.start()

    @property
    def lag_s(self) -> float:
        """The age of the oldest record that is not on disk."""
        with self._state:
            return time.time() - next(iter(self._queue.values())).time_s if self._queue else 0.0

    def offer(self, record: Record) -> bool:
        """Queue readouts, if there is room."""
        size = record_bytes(record.parts)
        with self._state:
            if self._queue and self.queued_bytes + size > QUEUE_BYTES and self.failure:
                self._given_up = True
                self._release(self._consumed)
            if self._queue and self.queued_bytes + size > QUEUE_BYTES:
                return False
            self._queue[self.received.end] = record
            self.queued_bytes += size + _OVERHEAD_BYTES
            self.received = _grown(self.received, [record])
            if len(self._queue) == 1 or self.queued_bytes > _GATHER_BYTES:
                self._state.notify()
        return True

    def take(self, at: int) -> Record:
        """Return the record at an offset. Correction takes each in turn."""
        with self._state:
            record, self._consumed = self._queue.get(at), at + 1
            if self._given_up:
                self._release(self._consumed)
        if record is None:
            assert self._raw
            record = self._raw.read(at)
        return record

    def add_image(self, record: Record) -> None:
        """Queue a live image. Images can be made again from the readouts, so they give way to them."""
        with self._state:
            if self._image_bytes < _IMAGE_QUEUE_BYTES:
                self._image_queue.append(record)
                self._image_bytes += record_bytes(record.parts)

    def flush(self) -> None:
        """Write all that is queued, with one more try if the disk is failing, and stop."""
        with self._state:
            self._closing = True
            self._state.notify()
        self._thread.join()

    def close(self, ending: dict[str, Any] | None) -> None:
        """Let go of the files, and mark the run as over if all of it is on disk."""
        self.flush()
        try:
            if self._images:
                self._images.sync()
            if ending is not None and not self.failure:
                counts = {"messages": self.stored.records, "readouts": self.stored.first_bytes // HEAD_BYTES}
                recording.write_ending(self._folder, ending | counts | {"raw_bytes": self.stored.end})
        except OSError as error:
            self.failure = self.failure or _explain(error)
        finally:
            for journal in filter(None, (self._raw, self._images)):
                journal.close()

    def _open(self) -> tuple[Extent, Extent]:
        self._raw = self._raw or Journal(self._folder / recording.RAW, writable=True)
        self._images = self._images or Journal(self._folder / recording.IMAGES, writable=True)
        return self._raw.resume(), self._images.resume()

    def _release(self, before: int) -> None:
        while self._queue and (at := next(iter(self._queue))) < before:
            self.queued_bytes -= record_bytes(self._queue.pop(at).parts) + _OVERHEAD_BYTES

    def _run(self) -> None:
        while True:
            with self._state:
                if self.failure or not (self._queue or self._create):
                    self._state.wait_for(
                        lambda: self._closing or (self._queue and not self.failure), _RETRY_S
                    )
                self._state.wait_for(lambda: self._closing or self.queued_bytes > _GATHER_BYTES, _GATHER_S)
                closing, group, size = self._closing, [], 0
                if self._given_up:
                    return
                for record in self._queue.values():
                    group.append(record)
                    if (size := size + record_bytes(record.parts)) > _GROUP_BYTES:
                        break
            before = (self.stored, self.failure)
            try:
                self._commit(group)
                with self._state:
                    self.failure = self.failure if self._given_up else None
            except OSError as error:
                self.failure = _explain(error)
            if before != (self.stored, self.failure):
                self._changed()
            if not self.failure:
                self._write_images()
            if closing and (self.failure or self.stored == self.received):
                return

    def _commit(self, group: list[Record]) -> None:
        if self._create:
            if not self._folder.exists():
                self._create()
            self._open()
            self._create = None
        assert self._raw
        if not group:
            return
        written, start_s = [], time.perf_counter()
        try:
            for record in group:
                self._raw.append(record)
                written.append(record)
        finally:  # What fitted before the disk filled is kept.
            middle_s = time.perf_counter()
            self._raw.sync()
            self._metrics.stages["write"].observe(middle_s - start_s)
            self._metrics.stages["sync"].observe(time.perf_counter() - middle_s)
            with self._state:
                self.stored = _grown(self.stored, written)
                self._release(self.stored.end)

    def _write_images(self) -> None:
        assert self._images
        while self._image_queue:
            try:
                self._images.append(self._image_queue[0])
            except OSError:
                return
            with self._state:
                self._image_bytes -= record_bytes(self._image_queue.popleft().parts)


def _grown(extent: Extent, records: list[Record]) -> Extent:
    size, heads = sum(record_bytes(r.parts) for r in records), sum(len(r.parts[0]) for r in records)
    return Extent(extent.end + size, extent.records + len(records), extent.first_bytes + heads)


def _explain(error: OSError) -> str:
    cause = f"the service cannot write to its disk ({error.strerror})"
    return f"{cause}, so readouts are not being recorded; free some space"
