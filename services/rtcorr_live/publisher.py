"""Handing images to subscribers, each at its own pace, from one bounded buffer."""

import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

from rtcorr.runtime.clock import now_s
from rtcorr.runtime.errors import InputError
from rtcorr.scan.image import Image, Run
from rtcorr.scan.limits import MIB
from rtcorr.scan.readout import Bytes
from rtcorr.stream import wire
from rtcorr.stream.endpoints import Socket
from rtcorr_live.loop import IDLE_S, SocketLoop

_BUFFER_BYTES = 32 * MIB
_OVERHEAD_BYTES = 1024
_KEPT_RUNS = 64
_MOST_SUBSCRIBERS = 64
_SILENT_S = 30.0
_RETRY_S = 0.01
_LONG_AGO_S = 3600
_SENDS_PER_TURN = 32

Counts = tuple[int, int]
"""How many slices and volumes a run has had."""


@dataclass(frozen=True, slots=True, eq=False)
class _Entry:
    run: str
    by: str
    sequence: int | None
    frames: list[Bytes]

    @property
    def size(self) -> int:
        return sum(map(len, self.frames)) + _OVERHEAD_BYTES


@dataclass(slots=True, eq=False)
class _Notice:
    """A run's latest description."""

    frames: list[Bytes]
    after: int
    """The number of images before it, of all runs."""
    over_s: float | None


@dataclass(slots=True, eq=False)
class _Subscription:
    by: str
    since_s: float
    """Runs that were over before this are not wanted."""
    have: dict[str, int | None]
    heard_s: float = 0.0
    cursor: int = 0
    told: dict[str, _Notice] = field(default_factory=dict)


class Publisher(SocketLoop):
    """Keeps the latest images. A subscriber that falls out of the buffer sees a gap in the sequence.

    Parameters
    ----------
    recall
        Returns how a run ended before this process started, given its ID.
    """

    def __init__(self, link: Socket, recall: Callable[[str], tuple[Run, Counts] | None]) -> None:
        super().__init__(link, "publish")
        self._recall = recall
        self._lock = threading.Lock()
        self._images: dict[int, _Entry] = {}
        self._first = self._next = 0
        self._notices: OrderedDict[str, _Notice] = OrderedDict()
        self._running: dict[str, list[Bytes]] = {}
        self.subscriptions: dict[bytes, _Subscription] = {}
        self.bytes = 0
        self._behind, self._born_s = False, now_s()

    def wants_previews(self) -> bool:
        """Return whether a dashboard is subscribed."""
        return any(subscription.by == wire.PREVIEW for subscription in list(self.subscriptions.values()))

    def publish(self, image: Image, sequence: int | None, kind: str | None = None) -> None:
        """Queue an image for every subscriber of its kind."""
        frames = wire.pack_image(image, sequence, published_s=now_s())
        entry = _Entry(image.run, kind or ("volume" if image.slice is None else "slice"), sequence, frames)
        with self._lock:
            self._images[self._next] = entry
            self._next += 1
            self.bytes += entry.size
            # Two of the largest volumes always fit, so that one does not push out the slices before it.
            while self.bytes > max(_BUFFER_BYTES, 4 * entry.size) and len(self._images) > 2:
                self.bytes -= self._images.pop(self._first).size
                self._first += 1
            self._behind = True
        if any(subscription.by == entry.by for subscription in list(self.subscriptions.values())):
            self.work_now()

    def announce(self, run: Run, counts: Counts, *, earlier: bool = False) -> None:
        """Queue a run's description, in place of its last one. An `earlier` one is from before a restart."""
        frames = wire.pack_run(run, *counts, published_s=(sent_s := now_s()))
        # If the clock has stepped back meanwhile, an earlier run must not look like one that is yet to end.
        over_s = (
            sent_s if not earlier else run.started_s if run.started_s < self._born_s else sent_s - _LONG_AGO_S
        )
        with self._lock:
            if run.state == "running":
                self._running[run.id] = frames
            self._notices[run.id] = _Notice(frames, self._next, None if run.state == "running" else over_s)
            self._notices.move_to_end(run.id)
            if len(self._notices) > _KEPT_RUNS:
                oldest = next(name for name, notice in self._notices.items() if notice.over_s)
                del self._notices[oldest]
                self._running.pop(oldest, None)
            self._behind = True
        self.wake()

    def flush(self, seconds: float) -> None:
        """Wait until every subscriber has been sent everything, or the time is up."""
        until_s = time.monotonic() + seconds
        while self._behind and time.monotonic() < until_s:
            time.sleep(_RETRY_S)

    def _handle(self, peer: bytes, frames: list[memoryview]) -> None:
        try:
            header = wire.unpack(frames[0])
            if header["type"] != "subscribe":
                raise InputError("this is the service's --publish address; senders use its --ingest address")
            if peer not in self.subscriptions:
                self.subscriptions[peer] = self._subscribe(header)
        except InputError as error:
            self._send(peer, [wire.pack("error", error=str(error))])
            return
        self.subscriptions[peer].heard_s = time.monotonic()
        self._send(peer, [wire.pack("alive", now_s=now_s())])

    def _subscribe(self, header: wire.Header) -> _Subscription:
        by, have = wire.field(header, "by", str, "slice"), wire.field(header, "have", dict, {})
        if by not in ("slice", "volume", wire.PREVIEW) or len(have) > _KEPT_RUNS:
            raise InputError("a subscription is by slice, volume or preview, and names at most 64 runs")
        if len(self.subscriptions) >= _MOST_SUBSCRIBERS:
            raise InputError(f"the service has {_MOST_SUBSCRIBERS} subscribers already; close one")
        since_s = wire.field(header, "after_s", float, now_s() - wire.field(header, "age_s", float, 0.0))
        if since_s > now_s():  # It is from before a restart, and the clock has stepped back.
            since_s = self._born_s
        for name, sequence in have.items():
            if sequence is not None:
                wire.field(have, name, int)
                if name not in self._notices and (ended := self._recall(name)):
                    self.announce(*ended)
        return _Subscription(by, since_s, have)

    def _work(self) -> float:
        with self._lock:
            self._behind, pause_s = False, IDLE_S
            for peer, subscription in list(self.subscriptions.items()):
                caught_up = self._serve(peer, subscription)
                # A consumer that is busy sends no pings, and subscribes again when it is back.
                if caught_up is None or time.monotonic() - subscription.heard_s > _SILENT_S:
                    del self.subscriptions[peer]
                elif not caught_up:
                    self._behind, pause_s = True, min(pause_s, _RETRY_S)
        return pause_s

    def _wanted(self, subscription: _Subscription, run: str) -> bool:
        if run in subscription.have:
            return subscription.have[run] is not None
        notice = self._notices.get(run)
        return notice is not None and (notice.over_s is None or notice.over_s >= subscription.since_s)

    def _serve(self, peer: bytes, subscription: _Subscription) -> bool | None:
        """Send what a subscriber lacks, in order. Return as `_send` does, with True for caught up."""
        subscription.cursor = max(subscription.cursor, self._first)
        untold = (run for run, notice in self._notices.items() if subscription.told.get(run) is not notice)
        due = [(run, self._notices[run]) for run in untold if self._wanted(subscription, run)]
        sends = 0
        while sends < _SENDS_PER_TURN:
            if due and due[0][1].after <= subscription.cursor:
                run, notice = due.pop(0)
                if not (sent := self._send(peer, notice.frames)):
                    return sent
                kept = {name: told for name, told in subscription.told.items() if name in self._notices}
                subscription.told = kept | {run: notice}
                continue
            if (entry := self._images.get(subscription.cursor)) is None:
                return True
            if entry.by == subscription.by and self._wanted(subscription, entry.run):
                # The latest description may lie ahead; the images need one before them.
                if entry.run not in subscription.told and entry.run in self._running:
                    if not (sent := self._send(peer, self._running[entry.run])):
                        return sent
                    subscription.told[entry.run] = _Notice([], 0, None)
                if entry.sequence is None or entry.sequence >= (subscription.have.get(entry.run) or 0):
                    if not (sent := self._send(peer, entry.frames)):
                        return sent
                    sends += 1
            subscription.cursor += 1
        self.wake()
        return False
