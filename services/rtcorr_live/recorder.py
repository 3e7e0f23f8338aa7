"""Writing one run to disk, with one sync for whatever has gathered meanwhile."""

import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

from rtcorr.formats import recording
from rtcorr.formats.journal import Extent, Journal, Record, record_bytes
from rtcorr.runtime.clock import now_s
from rtcorr.runtime.errors import InputError
from rtcorr.scan.limits import MIB
from rtcorr.scan.readout import HEAD_BYTES
from rtcorr_live.metrics import Metrics

QUEUE_BYTES = 320 * MIB
"""For the readouts of all runs that are not yet on disk."""

_OVERHEAD_BYTES = 1024
# An open run has this much even if runs that ended on a full disk hold all the rest.
_OWN_BYTES = 8 * MIB
_IMAGE_QUEUE_BYTES = 64 * MIB
_GROUP_BYTES = 32 * MIB
# A long run would fill the file cache, and writing to ever new pages is several times slower.
_CACHED_BYTES = 256 * MIB
_RETRY_S = 0.5
# Writing takes as much processor time as correcting, so it lets a frame's image go first.
_GATHER_S, _GATHER_BYTES = 0.015, 4 * MIB
_LOST = "the service's disk was full for longer than its memory could bridge, so the recording lacks its end"


class Recorder:
    """The run's queue of readouts: in memory until they are on disk, and read back from there if need be.

    If the disk fails, writing is tried again and again, also after the run's end. Once the queues of all
    runs are full, an open run's recording stops where it is, and its queue serves the live images alone.

    Parameters
    ----------
    all_queued
        Returns the `queued_bytes` of all runs.
    changed
        Called when more is on disk, or `failure` changes.
    """

    def __init__(
        self, folder: Path, metrics: Metrics, all_queued: Callable[[], int], changed: Callable[[], None]
    ) -> None:
        self._folder, self._metrics, self._all_queued, self._changed = folder, metrics, all_queued, changed
        self._raw: Journal | None = None
        self._images: Journal | None = None
        self.stored = Extent()
        """What is on disk."""
        self.earlier_images = Extent()
        if folder.exists():
            self.stored, self.earlier_images = self._open()
        self.received = self.stored
        self.failure: str | None = None
        """Why nothing is being written."""
        self.lost: str | None = None
        """Why the recording will never be whole."""
        self.queued_bytes = 0
        self.closed = threading.Event()
        self._closing = self._last_try = False
        self._ending: dict[str, Any] | None = None
        self._tried_to_close = threading.Event()
        self._queue: dict[int, Record] = {}
        self._consumed = 0
        self._image_queue: deque[Record] = deque()
        self._image_bytes = 0
        self._state = threading.Condition()

    def start(self, create: Callable[[], None] | None) -> None:
        """Begin to write. `create` makes the run's folder, unless the run is resumed."""
        self._create = create
        threading.Thread(target=self._run, name="rtcorr-recorder", daemon=True).start()

    @property
    def lag_s(self) -> float:
        """The age of the oldest record that is not on disk."""
        with self._state:
            return now_s() - next(iter(self._queue.values())).time_s if self._queue else 0.0

    def offer(self, record: Record) -> bool:
        """Queue readouts, if there is room."""
        size = record_bytes(record.parts)
        with self._state:
            if self.failure and not (self.lost or self._has_room(size)):
                self.lost = _LOST
                self._release(self._consumed)
            if not self._has_room(size):
                return False
            self._queue[self.received.end] = record
            self.queued_bytes += size + _OVERHEAD_BYTES
            self.received = _grown(self.received, [record])
            if len(self._queue) == 1 or self.queued_bytes > _GATHER_BYTES:
                self._state.notify()
        return True

    def take(self, at: int) -> Record:
        """Return the record at an offset. Correction takes each in turn."""
        record = self.read(at)
        with self._state:
            self._consumed = at + 1
            if self.lost:
                self._release(self._consumed)
        return record

    def read(self, at: int) -> Record:
        """Return the record at an offset, from memory or from disk."""
        if record := self._queue.get(at):
            return record
        if self._raw is None or at >= self.stored.end:
            raise InputError(f"{_LOST}; free some space, and scan again")
        return self._raw.read(at)

    def add_image(self, record: Record) -> None:
        """Queue a live image. Images can be made again from the readouts, so they give way to them."""
        with self._state:
            if self._image_bytes < _IMAGE_QUEUE_BYTES:
                self._image_queue.append(record)
                self._image_bytes += record_bytes(record.parts)

    def close(self, ending: dict[str, Any] | None) -> None:
        """Write all that is queued, and then any `ending`. If the disk fails, return, and go on trying."""
        with self._state:
            self._closing, self._ending = True, ending
            self._state.notify()
        self._tried_to_close.wait()

    def abandon(self) -> None:
        """Try just once more to close."""
        with self._state:
            self._last_try = True
            self._state.notify()

    def _has_room(self, size: int) -> bool:
        own = not self._queue or self.queued_bytes + size <= _OWN_BYTES
        return own or self._all_queued() + size <= QUEUE_BYTES

    def _open(self) -> tuple[Extent, Extent]:
        self._raw = self._raw or Journal(self._folder / recording.RAW, writable=True)
        self._images = self._images or Journal(self._folder / recording.IMAGES, writable=True)
        return self._raw.resume(), self._images.resume()

    def _release(self, before: int) -> None:
        while self._queue and (at := next(iter(self._queue))) < before:
            self.queued_bytes -= record_bytes(self._queue.pop(at).parts) + _OVERHEAD_BYTES

    def _run(self) -> None:
        try:
            while not self._turn():
                pass
        finally:
            for journal in filter(None, (self._raw, self._images)):
                journal.close()
            self._release(self.received.end)
            self._image_queue.clear()
            self.closed.set()
            self._tried_to_close.set()
            self._changed()

    def _turn(self) -> bool:
        """Wait for a group of records and write it. Return whether the recorder's work is over."""
        group, closing, last_try = self._gather()
        before, over = (self.stored, self.failure), False
        try:
            if closing or not self.lost:
                self._commit(group)
                self._write_images()
                if over := closing and bool(self.lost or self.stored == self.received):
                    self._write_ending()
                self.failure = None if closing or not self.lost else self.failure
        except OSError as error:
            self.failure, over = _explain(error), closing and last_try
            if closing:
                with self._state:
                    self._image_queue.clear()
                self._tried_to_close.set()
        if before != (self.stored, self.failure):
            self._changed()
        return over

    def _gather(self) -> tuple[list[Record], bool, bool]:
        """Return the next records, whether the run is closing, and whether this is the last try."""

        def due() -> bool:
            if self.failure:
                return self._closing and (self._last_try or not self._tried_to_close.is_set())
            return bool(self._closing or self._queue or self._create)

        with self._state:
            self._state.wait_for(due, _RETRY_S)
            self._state.wait_for(lambda: self._closing or self.queued_bytes > _GATHER_BYTES, _GATHER_S)
            group, size = [], 0
            for record in () if self.lost else self._queue.values():
                group.append(record)
                if (size := size + record_bytes(record.parts)) > _GROUP_BYTES:
                    break
            return group, self._closing, self._last_try

    def _commit(self, group: list[Record]) -> None:
        if self._create:
            if not self._folder.exists():
                self._create()
            self._open()
            self._create = None
        assert self._raw
        if not group:
            return
        written, start_s = [], perf_counter()
        try:
            for record in group:
                self._raw.append(record)
                written.append(record)
        finally:  # What fitted before the disk filled is kept.
            middle_s = perf_counter()
            self._raw.sync()
            self._metrics.stages["write"].observe(middle_s - start_s)
            self._metrics.stages["sync"].observe(perf_counter() - middle_s)
            with self._state:
                self.stored = _grown(self.stored, written)
                self._release(self.stored.end)
        self._raw.uncache(self._consumed - _CACHED_BYTES)

    def _write_images(self) -> None:
        assert self._images
        while self._image_queue and not self.lost:
            try:
                self._images.append(self._image_queue[0])
            except OSError:
                return
            with self._state:
                self._image_bytes -= record_bytes(self._image_queue.popleft().parts)

    def _write_ending(self) -> None:
        assert self._images
        self._images.sync()
        if self._ending is not None:
            counts = {"messages": self.stored.records, "readouts": self.stored.first_bytes // HEAD_BYTES}
            facts = counts | {"raw_bytes": self.stored.end, "error": self.lost or self._ending["error"]}
            recording.write_ending(self._folder, self._ending | facts)


def _grown(extent: Extent, records: list[Record]) -> Extent:
    size, heads = sum(record_bytes(r.parts) for r in records), sum(len(r.parts[0]) for r in records)
    return Extent(extent.end + size, extent.records + len(records), extent.first_bytes + heads)


def _explain(error: OSError) -> str:
    cause = f"the service cannot write to its disk ({error.strerror})"
    return f"{cause}, so it holds the readouts in memory for as long as it can; free some space"
