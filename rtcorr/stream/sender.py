"""Sending a run to the service, so that none of it is lost."""

import contextlib
import logging
import os
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable
from types import TracebackType
from typing import Any, NamedTuple, Self

import numpy as np
import zmq

from rtcorr.runtime.errors import InputError, NoAnswerError, StreamError, printable
from rtcorr.scan import limits
from rtcorr.scan.readout import Batch, Bytes, Readout, body_floats
from rtcorr.stream import wire
from rtcorr.stream.endpoints import connect, has_message, send_now

_logger = logging.getLogger("rtcorr")

_IN_FLIGHT_BYTES = 16 * limits.MIB
_KEPT_BYTES = 256 * limits.MIB
_BATCH_BYTES = 8 * limits.MIB
_PROBE_S = 0.4
# A failure is told as a warning only if the run goes on for this long; otherwise `finish` tells it.
_FAILURE_GRACE_S = 2.0


class _Message(NamedTuple):
    frames: list[Bytes]
    start: int
    """The bytes of all messages before it."""


class Sender:
    """Sends runs, one after another. What is not yet on the service's disk is kept for resending.

    There is no background thread: resending happens within the calls. Use a sender from one thread.

    Parameters
    ----------
    address
        The service's ``--ingest``.
    key
        A client's file from ``rtcorr keys``.
    retry_s
        How long the service may stay silent, or its disk full at a run's end, before `StreamError` is raised.
    warn
        Gets the service's warnings. By default they are logged.
    """

    def __init__(
        self,
        address: str,
        *,
        key: str | os.PathLike[str] | None = None,
        retry_s: float = 60.0,
        warn: Callable[[str], None] = _logger.warning,
    ) -> None:
        self._address, self._retry_s, self._warn = address, retry_s, warn
        self._link = connect(address, key)
        self._token: str | None = None

    def start(self, xml: str | bytes) -> str:
        """Begin a run with its MRD header, and return the run's ID."""
        if self._token:
            raise StreamError("a run is still open; call finish() first")
        self._xml = xml.encode() if isinstance(xml, str) else bytes(xml)
        limits.check("the header's size in bytes", len(self._xml), limits.TEXT_BYTES)
        self._token, self._id = uuid.uuid4().hex, ""
        # Counts of messages: on disk ≤ received ≤ sent ≤ queued. `_kept` starts at `_dropped`.
        self._kept: deque[_Message] = deque()
        self._dropped = self._stored = self._received = self._sent = self._bytes = 0
        self._probes = 0
        self._awaited: int | None = None
        self._heard_s, self._progress_s, self._failed_s = time.monotonic(), -np.inf, np.inf
        self._held_s, self._done = np.inf, False
        self._told: set[str] = set()
        self._pump_until(lambda: bool(self._id))
        return self._id

    def send(self, acquisitions: Any) -> None:
        """Send one ``ismrmrd.Acquisition`` or an iterable of them. They are copied, and may be reused."""
        several = isinstance(acquisitions, Iterable) and not isinstance(acquisitions, Readout)
        batch: list[Readout] = []
        size = 0
        for readout in map(_as_readout, acquisitions if several else [acquisitions]):
            if batch and (size + readout.size > _BATCH_BYTES or len(batch) == limits.READOUTS_PER_MESSAGE):
                self._queue("readouts", *Batch.pack(batch).parts)
                batch, size = [], 0
            batch.append(readout)
            size += readout.size
        if batch:
            self._queue("readouts", *Batch.pack(batch).parts)

    def wait(self, seconds: float) -> None:
        """Let time pass, while resending whatever needs it. Use it in place of ``time.sleep``."""
        until_s = time.monotonic() + seconds
        self._pump_until(lambda: time.monotonic() >= until_s, until_s)

    def finish(self) -> None:
        """End the run. It returns once all is on disk and corrected, and raises `StreamError` otherwise."""
        self._end(None)

    def close(self) -> None:
        """Let go of the connection. A run that is still open is left unfinished."""
        self._token = None
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        """Finish any open run; after an exception, mark it as cut short."""
        try:
            if self._token and error is None:
                self.finish()
            elif self._token and self._id:
                self._retry_s = min(self._retry_s, 2.0)
                with contextlib.suppress(StreamError):
                    self._end("the sender stopped before the end of the scan")
        finally:
            self.close()

    def _end(self, error: str | None) -> None:
        self._queue("end", error=error)
        self._pump_until(lambda: self._done)
        self._token = None

    @property
    def _queued(self) -> int:
        return self._dropped + len(self._kept)

    def _bytes_before(self, sequence: int) -> int:
        return self._kept[sequence - self._dropped].start if sequence < self._queued else self._bytes

    def _queue(self, kind: str, *parts: Bytes, **fields: Any) -> None:
        self._pump_until(lambda: self._bytes - self._bytes_before(self._dropped) < _KEPT_BYTES)
        if self._stored == self._queued:
            self._heard_s = self._progress_s = time.monotonic()
        frames = [wire.pack(kind, run=self._token, sequence=self._queued, **fields), *parts]
        self._kept.append(_Message(frames, self._bytes))
        self._bytes += sum(map(len, frames))
        self._transmit()

    def _pump_until(self, ready: Callable[[], bool], until_s: float = np.inf) -> None:
        if not self._token:
            raise StreamError("no run is open; call start() first")
        try:
            while True:
                while has_message(self._link):
                    self._hear(wire.unpack(self._link.recv_multipart()[0]))
                self._transmit()
                now_s = time.monotonic()
                if not self._done and (self._stored < self._queued or not self._id):
                    if now_s - self._progress_s > _PROBE_S:
                        self._probe()
                    if now_s - self._heard_s > self._retry_s:
                        raise NoAnswerError(
                            f"no answer from {printable(self._address, 80)} for {self._retry_s:g} s, "
                            "so the run is not all recorded; check that rtcorr serve is running there, "
                            "and that the key is right"
                        )
                if ready():
                    return
                if (left_s := min(until_s - now_s, 0.05)) >= 1e-3:
                    self._link.poll(int(1e3 * left_s))
                else:
                    time.sleep(max(left_s, 0))
        except StreamError:
            self._token = None
            raise
        except InputError as error:
            self._token = None
            raise StreamError(str(error)) from None

    def _transmit(self) -> None:
        while self._awaited is None and self._sent < self._queued:
            if self._bytes_before(self._sent) - self._bytes_before(self._received) > _IN_FLIGHT_BYTES:
                return
            if not self._try_send(self._kept[self._sent - self._dropped].frames):
                return
            self._sent += 1

    def _try_send(self, frames: list[Bytes]) -> bool:
        try:
            send_now(self._link, frames)
        except zmq.Again:
            return False
        return True

    def _probe(self) -> None:
        """Ask where the service stands. Sending pauses, so that the answer accounts for all that was sent."""
        self._probes += 1
        self._awaited = self._awaited or self._probes
        self._progress_s = time.monotonic()
        header = wire.pack("start", run=self._token, probe=self._probes, resume=self._dropped)
        self._try_send([header, self._xml])

    def _hear(self, reply: wire.Header) -> None:
        if reply.get("run") not in (self._token, None):
            return
        self._heard_s = time.monotonic()
        if reply["type"] == "error":
            raise StreamError(f"the service refused the run: {printable(reply.get('error'))}")
        if reply["type"] == "unknown" and self._awaited is None:
            self._probe()
        if reply["type"] != "ack":
            return
        received = min(wire.field(reply, "received", int), self._queued)
        stored = min(wire.field(reply, "stored", int), self._queued)
        if self._awaited is not None and wire.field(reply, "probe", int, 0) >= self._awaited:
            self._id, self._awaited = wire.field(reply, "id", str), None
            self._sent = self._received = max(received, self._dropped)
        if received > self._received or stored > self._stored:
            self._progress_s = self._heard_s
        self._received, self._stored = max(self._received, received), max(self._stored, stored)
        self._sent = max(self._sent, self._received)
        # With the service's disk full, holding on to everything would stop the images too.
        crowded = reply.get("disk_failing") and self._bytes - self._bytes_before(self._dropped) >= _KEPT_BYTES
        while self._dropped < (self._received if crowded else self._stored):
            self._kept.popleft()
            self._dropped += 1
        self._report(reply)

    def _report(self, reply: wire.Header) -> None:
        texts, error = list(wire.field(reply, "warnings", list, [])), reply.get("error")
        if reply.get(
            "held"
        ):  # The service's disk is full. Waiting keeps a second copy, and learns the outcome.
            self._held_s = min(self._held_s, self._heard_s)
            error = error if self._heard_s - self._held_s > self._retry_s else None
        self._done = self._done or bool(reply.get("done") and (error or not reply.get("held")))
        if error and not self._done:
            self._failed_s = min(self._failed_s, self._heard_s)
            texts += [error] * (self._heard_s - self._failed_s > _FAILURE_GRACE_S)
        for text in map(printable, texts):
            if text not in self._told:
                self._told.add(text)
                self._warn(text)
        if error and self._done:
            raise StreamError(f"run {printable(reply.get('id'), 40)}: {printable(error)}")


def _as_readout(acquisition: Any) -> Readout:
    if isinstance(acquisition, Readout):
        return acquisition
    try:
        head = bytes(acquisition.getHead())
        trajectory = np.ascontiguousarray(acquisition.traj, np.float32)
        data = np.ascontiguousarray(acquisition.data, np.complex64)
    except AttributeError:
        kind = type(acquisition).__name__
        raise InputError(f"send takes ismrmrd.Acquisition objects, not {kind}") from None
    body_floats(head)
    return Readout.from_parts(head, trajectory.ravel(), data.ravel().view(np.float32))
