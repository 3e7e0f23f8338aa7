"""Saying which volumes and slices of a run never came."""

from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import FrameKey


class Completeness:
    """Follows a run's frames in order. A volume counts as lost once one that is two later has begun."""

    def __init__(self, protocol: Protocol, warn: Warn) -> None:
        self._protocol, self._warn = protocol, warn
        self._seen: set[int] = set()
        self._first: int | None = None
        self._next = 0
        self._lost = 0

    def add(self, key: FrameKey, slices: int, last_dummy: int) -> None:
        """Take a frame. `slices` have come so far, and dummy scans had repetitions up to `last_dummy`."""
        if self._first is None:
            self._first = self._next = key.repetition
            self._start = max(self._protocol.first("repetition"), last_dummy + 1)
            # Some sequences count from 1, whatever the header says.
            if key.repetition > self._start + 1:
                self._lose_first()
        self._seen.add(key.repetition)
        if key.repetition >= self._next + 2:
            if slices > 1:  # One slice may yet be followed by all repetitions of the next.
                self._check_slices(slices)
            self._pass(key.repetition - 1)

    def finish(self, slices: int) -> None:
        """End the run."""
        if self._first is None:
            return
        self._check_slices(slices)
        declared, last = self._protocol.counters.get("repetition"), max(self._seen)
        if declared and declared.count > 1 and self._first == self._start + 1 and last <= declared.maximum:
            self._lose_first()
        self._pass(last)

    def take_lost(self) -> int:
        """Return how many volumes were found to be lost since the last call."""
        lost, self._lost = self._lost, 0
        return lost

    def _pass(self, end: int) -> None:
        if lost := [n for n in range(self._next, end) if n not in self._seen]:
            self._lost += len(lost)
            which = f"repetition {lost[0]}" + f" and {len(lost) - 1} more" * (len(lost) > 1)
            self._warn(f"{which} never came; time the volumes by their repetitions, and check the link")
        self._seen, self._next = {n for n in self._seen if n >= end}, end

    def _lose_first(self) -> None:
        assert self._first is not None
        self._lost += (lost := self._first - self._start)
        self._warn(
            f"the run starts at repetition {self._first}, so its first {lost} volumes are lost, and its time "
            f"course begins {lost} TR late; shift the events by that, or send the whole run"
        )

    def _check_slices(self, slices: int) -> None:
        if slices < (declared := self._protocol.declared("slice") or 0):
            multiband = self._protocol.epi and declared % slices == 0
            hint = f"give --multiband {declared // slices} with single-band scans, or " if multiband else ""
            self._warn(
                f"the header declares {declared} slices, but only {slices} came, and a declared slice that "
                f"never comes is left out; {hint}check the converter"
            )
