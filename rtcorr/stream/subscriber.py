"""Receiving images from the service."""

import contextlib
import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from types import TracebackType
from typing import ClassVar, Literal, Self

import zmq

from rtcorr.runtime.errors import InputError, StreamError, printable
from rtcorr.scan.image import Image, Run
from rtcorr.stream import wire
from rtcorr.stream.endpoints import connect
from rtcorr.stream.succession import has_taken_over, is_imageless

_PING_S = 0.25
_REMEMBERED_RUNS = 32


@dataclass(slots=True)
class _Progress:
    description: Run | None = None
    next: int = 0
    """The sequence number of the image that is due."""
    got: int = 0

    @property
    def ended(self) -> bool:
        return self.description is not None and self.description.state == "ended"


class Subscriber:
    """Receives images in order, from the start of the run that is on, or else of the next one.

    Iterating over it yields the images of every run, without end. It reconnects by itself, and gets no
    image twice. Use a subscriber from one thread.

    Parameters
    ----------
    address
        The service's ``--publish``.
    by
        ``slice`` for each slice as soon as it is corrected, or ``volume``.
    key
        A client's file from ``rtcorr keys``.
    timeout_s
        How long the service may stay silent before `StreamError` is raised. An idle service is not silent.
    """

    _KINDS: ClassVar[tuple[str, ...]] = ("slice", "volume")

    def __init__(
        self,
        address: str,
        *,
        by: Literal["slice", "volume"] = "slice",
        key: str | os.PathLike[str] | None = None,
        timeout_s: float | None = None,
    ) -> None:
        if by not in self._KINDS:
            raise InputError(f"by must be 'slice' or 'volume', not {by!r}")
        self._address, self._by = address, by
        self.timeout_s = timeout_s
        self._link = connect(address, key)
        self._link.rcvtimeo = int(1e3 * _PING_S) + 1
        self._born_s = self._pinged_s = time.monotonic()
        self._heard_s: float | None = None
        self._after_s: float | None = None
        self._runs: dict[str, _Progress] = {}
        self._ping()

    def __iter__(self) -> Iterator[Image]:
        return (event for event in self.events() if isinstance(event, Image))

    def next_run(self) -> Iterator[Image]:
        """Yield one run's images, and stop at its end. If the run fails, raise `StreamError` then.

        A run that ends well without an image, as a noise measurement does, is passed over.
        """
        followed, last = None, None
        for event in self.events():
            if isinstance(event, Image):
                followed = followed or event.run
                if event.run == followed:
                    yield (last := event)
                elif last and has_taken_over(event, last, self._runs.get(followed, _Progress()).description):
                    name = printable(followed, 40)
                    raise StreamError(f"run {name} stopped without ending, and another began")
            elif event.state != "running" and followed in (event.id, None):
                if event.error:
                    raise StreamError(f"run {printable(event.id, 40)}: {printable(event.error)}")
                if followed or not is_imageless(event):
                    return

    def events(self) -> Iterator[Image | Run]:
        """Yield images, and each run's description when it starts, changes and ends."""
        while True:
            frames = self._receive()
            try:
                event = self._read(wire.unpack(frames[0]), frames[1:])
            except InputError as error:
                raise StreamError(str(error)) from None
            if event:
                yield event

    def close(self) -> None:
        """Let go of the connection."""
        self._link.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close()

    def _ping(self) -> None:
        """Subscribe, or renew the subscription: the service may have restarted since the last time."""
        self._pinged_s = time.monotonic()
        have = {run: None if progress.ended else progress.next for run, progress in self._runs.items()}
        age_s = self._pinged_s - self._born_s
        with contextlib.suppress(zmq.Again):
            ping = wire.pack("subscribe", by=self._by, age_s=age_s, after_s=self._after_s, have=have)
            self._link.send(ping, zmq.DONTWAIT)

    def _receive(self) -> list[bytes]:
        since_s = time.monotonic()
        while True:
            if time.monotonic() - self._pinged_s > _PING_S:
                self._ping()
            with contextlib.suppress(zmq.Again):
                frames = self._link.recv_multipart()
                self._heard_s = time.monotonic()
                return frames
            if self.timeout_s is not None and time.monotonic() - since_s > self.timeout_s:
                raise StreamError(
                    f"no answer from {printable(self._address, 80)} for {self.timeout_s:g} s; check that "
                    "rtcorr serve publishes there, and that the key is right"
                )

    def _read(self, header: wire.Header, frames: list[bytes]) -> Image | Run | None:
        if header["type"] == "error":
            raise StreamError(f"the service refused the subscription: {printable(header.get('error'))}")
        if header["type"] not in ("image", "run"):
            return None
        self._after_s = wire.field(header, "published_s", float)
        progress = self._runs.setdefault(wire.field(header, "run", str), _Progress())
        if len(self._runs) > _REMEMBERED_RUNS:
            ended = (run for run, old in self._runs.items() if old.ended)
            del self._runs[next(ended, next(iter(self._runs)))]
        if progress.ended:
            return None
        if header["type"] == "run":
            total = wire.field(wire.field(header, "images", dict), self._by, int)
            missed = max(total - progress.got, 0) if header.get("state") == "ended" else 0
            run = wire.unpack_run(header, missed)
            known, progress.description = progress.description, run
            return None if run == known else run
        if header.get("sequence") is None:  # A stand-in for a frame that is overdue.
            return wire.unpack_image(header, frames)
        if (missed := wire.field(header, "sequence", int) - progress.next) < 0:
            return None
        progress.next += missed + 1
        progress.got += 1
        return wire.unpack_image(header, frames, missed)


class DashboardSubscriber(Subscriber):
    """The dashboard's subscriber. It may ask for previews, and other threads may ask it about the link.

    It also gets every ended run that the service remembers, so what it gets does not depend on any clock.
    """

    _KINDS = (*Subscriber._KINDS, wire.PREVIEW)
    _EVER_S = 1e9
    _idle_s = math.inf
    _clock_offset_s: float | None = None
    stopping = False
    """Another thread may set it, to have `events` raise `EOFError`."""

    def _ping(self) -> None:
        if self.stopping:
            raise EOFError
        self._born_s, self._after_s = time.monotonic() - self._EVER_S, None
        super()._ping()

    def _receive(self) -> list[bytes]:
        idle = not self._link.poll(0)
        frames = super()._receive()
        self._idle_s = time.monotonic() if idle else min(self._idle_s, time.monotonic())
        return frames

    def _read(self, header: wire.Header, frames: list[bytes]) -> Image | Run | None:
        if header["type"] == "alive" and "now_s" in header:
            self._clock_offset_s = wire.field(header, "now_s", float) - time.monotonic()
        return super()._read(header, frames)

    @property
    def service_s(self) -> float | None:
        """The Unix time by the service's own clock, if it has told it."""
        return None if self._clock_offset_s is None else time.monotonic() + self._clock_offset_s

    @property
    def behind_s(self) -> float:
        """For how long there has always been a further message waiting."""
        return max(time.monotonic() - self._idle_s, 0)

    @property
    def silent_s(self) -> float:
        """For how long the service has not been heard."""
        return math.inf if self._heard_s is None else time.monotonic() - self._heard_s
