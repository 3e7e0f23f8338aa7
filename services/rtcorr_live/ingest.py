"""Taking runs over ZeroMQ: each message once and in order, whatever the link does to them."""

import logging
import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

from rtcorr.formats.mrd_header import header_text
from rtcorr.formats.recording import ENDING, Recording
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan import limits
from rtcorr.scan.readout import Batch
from rtcorr.stream import wire
from rtcorr.stream.endpoints import Socket
from rtcorr_live.logs import log
from rtcorr_live.loop import IDLE_S, SocketLoop
from rtcorr_live.metrics import Metrics
from rtcorr_live.registry import MOST_OPEN_RUNS, YIELDS_S, CrowdedError, Registry
from rtcorr_live.run import LiveRun
from rtcorr_live.sequences import RunSequence
from rtcorr_live.shared import Listener

_EARLY_BYTES = 32 * limits.MIB
_EARLY_MESSAGES = 4096
_RECEIPT_BYTES = 4 * limits.MIB
_TOKEN_LENGTH = 128
_KEPT_DONE = 64


@dataclass(slots=True, eq=False)
class _Session:
    run: LiveRun
    peer: bytes
    early: dict[int, tuple[wire.Header, list[memoryview]]] = field(default_factory=dict)
    """Messages that wait for those before them, or for room."""
    early_bytes: int = 0
    ended: bool = False
    """Whether the sender's end message has been taken."""
    acknowledged: object = None


class Ingest(SocketLoop):
    """The senders' side of the service."""

    def __init__(self, link: Socket, registry: Registry, metrics: Metrics) -> None:
        super().__init__(link, "ingest")
        self._registry, self._metrics = registry, metrics
        self._sessions: dict[str, _Session] = {}
        # Start messages that wait for a place, each with the time of its second and last try.
        self._waiting: dict[str, tuple[float, bytes, list[memoryview]]] = {}
        # Start messages that wait for their sequences, which are read in turn beside this thread.
        self._reading: dict[str, tuple[Future[RunSequence], bytes, list[memoryview]]] = {}
        self._reader = ThreadPoolExecutor(1, "rtcorr-sequences")

    def _handle(self, peer: bytes, frames: list[memoryview]) -> None:
        token = None
        try:
            header = wire.unpack(frames[0])
            if header["type"] == "subscribe":
                raise InputError(
                    "this is the service's --ingest address; subscribers use its --publish address"
                )
            limits.check("the length of a run's name", len(wire.field(header, "run", str)), _TOKEN_LENGTH)
            token = header["run"]
            if header["type"] == "start":
                self._start(peer, token, header, frames)
            elif session := self._sessions.get(token):
                session.peer, session.run.active_s = peer, time.monotonic()
                self._take(session, header, frames[1:])
            else:
                self._send(peer, [wire.pack("unknown", run=token)])
        except CrowdedError as error:
            assert token is not None
            due_s = self._waiting.get(token, (time.monotonic() + YIELDS_S,))[0]
            if time.monotonic() < due_s and len(self._waiting) < MOST_OPEN_RUNS:
                self._waiting[token] = (due_s, peer, frames)
            else:
                self._waiting.pop(token, None)
                self._refuse(peer, token, error)
        except (InputError, OSError) as error:
            self._refuse(peer, token, error)

    def _refuse(self, peer: bytes, token: str | None, error: Exception) -> None:
        """Tell a sender why, and end its run. A message that names no run ends none."""
        reason = printable(error)
        self._reading.pop(token or "", None)
        self._metrics.refused.inc()
        log("message refused", logging.WARNING, reason=reason)
        if token is not None and (session := self._sessions.get(token)):
            session.run.end(reason)
        self._send(peer, [wire.pack("error", run=token, error=reason)])

    def _start(self, peer: bytes, token: str, header: wire.Header, message: list[memoryview]) -> None:
        frames = message[1:]
        probe, resume = wire.field(header, "probe", int, 0), wire.field(header, "resume", int, 0)
        session = self._sessions.get(token)
        if session and not (session.run.open or session.run.ending):
            if not session.run.recorder.closed.is_set():
                session.run.recorder.abandon()  # The sender has what is not on disk.
                return  # It is being let go of. The sender will ask again.
            session = None
        if session is None:
            if self._registry.stopping:
                return
            folder = self._registry.store.folder_for(token)
            if (folder / ENDING).exists() and (ending := Recording(folder).ending):
                count = ending["messages"] + 1
                facts = {"received": count, "stored": count, "done": True}
                facts |= {name: ending[name] for name in ("error", "warnings")}
                self._send(peer, [wire.pack("ack", run=token, probe=probe, id=folder.name, **facts)])
                return
            if len(frames) != 1:
                raise InputError("a start message has the MRD header as its second and last frame")
            limits.check("the header's size in bytes", len(frames[0]), limits.TEXT_BYTES)
            if resume and not folder.exists():
                raise InputError(
                    "the service has no recording of this run to resume; was its --data changed?"
                )
            if not (sequence := self._sequence(peer, token, folder, message)):
                return
            run = self._registry.open(folder, sequence, Listener(self.wake))
            session = self._sessions[token] = _Session(run, peer)
            self._reading.pop(token, None)
        if resume > session.run.recorder.received.records + session.ended:
            raise InputError(
                "readouts that could not be written to disk were lost in a restart; send the run again"
            )
        session.peer, session.run.active_s = peer, time.monotonic()
        self._acknowledge(token, session, probe)

    def _sequence(self, peer: bytes, token: str, folder: Path, start: list[memoryview]) -> RunSequence | None:
        """Return a run's sequence; or None while it is read, after which `start` is handled again."""
        xml = header_text(bytes(start[1]))
        if not self._registry.takes_sequences:
            return self._registry.read_sequence(folder, xml)
        if token in self._reading:
            future = self._reading[token][0]
        elif len(self._reading) >= MOST_OPEN_RUNS:
            raise CrowdedError(f"{MOST_OPEN_RUNS} runs wait for their sequences to be read; try again")
        else:
            future = self._reader.submit(self._registry.read_sequence, folder, xml)
            future.add_done_callback(lambda _: self.wake())
        self._reading[token] = (future, peer, start)
        return future.result() if future.done() else None

    def _take(self, session: _Session, header: wire.Header, frames: list[memoryview]) -> None:
        sequence, size = wire.field(header, "sequence", int), sum(map(len, frames))
        if (header["type"], len(frames)) not in (("readouts", 3), ("end", 0)):
            raise InputError(
                f"a '{printable(header['type'], 30)}' message of {len(frames) + 1} frames is not part of the "
                "protocol; see rtcorr's docs/wire.md"
            )
        ahead = sequence - session.run.recorder.received.records
        # What is dropped here is sent again, once the sender sees that it was not received.
        room = session.early_bytes + size <= _EARLY_BYTES and ahead < _EARLY_MESSAGES
        if session.run.open and sequence not in session.early and (ahead == 0 or (ahead > 0 and room)):
            session.early[sequence] = (header, frames)
            session.early_bytes += size
            self._advance(session)
        elif ahead < 0:
            session.acknowledged = None

    def _advance(self, session: _Session) -> None:
        run = session.run
        while run.open and (sequence := run.recorder.received.records) in session.early:
            header, frames = session.early[sequence]
            if header["type"] == "end":
                session.ended = True
                run.end(printable(wire.field(header, "error", str, "")) or None)
            elif not run.offer(Batch(*frames)):
                return
            del session.early[sequence]
            session.early_bytes -= sum(map(len, frames))

    def _work(self) -> float:
        for token, (future, peer, frames) in list(self._reading.items()):
            if future.done() and token not in self._waiting:
                try:
                    self._handle(peer, frames)
                finally:
                    if token not in self._waiting:  # One that waits for a place keeps what was read.
                        self._reading.pop(token, None)
        for token, (due_s, peer, frames) in list(self._waiting.items()):
            if time.monotonic() >= due_s:
                self._handle(peer, frames)
                self._waiting.pop(token, None)
        over = []
        for token, session in self._sessions.items():
            try:
                self._advance(session)
            except InputError as error:
                self._refuse(session.peer, token, error)
            if not session.run.open:
                session.early.clear()
            done = session.run.done.is_set() and session.run.recorder.closed.is_set()
            self._acknowledge(token, session, None)
            if done:
                over.append(token)
        for token in over:
            # The outcome of a run that did not reach the disk can be told only from memory.
            run = self._sessions[token].run
            if (
                not (run.ending and (run.recorder.lost or run.recorder.failure))
                or len(self._sessions) > _KEPT_DONE
            ):
                del self._sessions[token]
        return 0.1 if self._waiting or any(session.early for session in self._sessions.values()) else IDLE_S

    def _acknowledge(self, token: str, session: _Session, probe: int | None) -> None:
        """Tell the sender where the run stands, if it asked or that has changed."""
        run = session.run
        done = run.done.is_set() and run.ending
        recorder, closed = run.recorder, run.recorder.closed.is_set()
        whole = done and closed and not (recorder.lost or recorder.failure)
        facts = {
            "received": recorder.received.records + session.ended,
            "stored": recorder.stored.records + (whole and session.ended),
            "done": done,
            "held": done and not (closed or recorder.lost),
            "disk_failing": recorder.failure is not None,
            "error": run.error,
            "warnings": run.description.warnings,
        }
        # Receipt alone is news only now and then: the disk's acknowledgement follows shortly.
        news = facts | {"received": recorder.received.end // _RECEIPT_BYTES}
        if probe is not None or news != session.acknowledged:
            session.acknowledged = news
            self._send(session.peer, [wire.pack("ack", run=token, id=run.id, probe=probe, **facts)])
