"""Choosing the frame that a slice learns from, so that a bad first one does not spoil the run."""

from dataclasses import dataclass, field

from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn
from rtcorr.stages.samples.signal_watch import Signal
from rtcorr.stages.samples.unpacking import unpack
from rtcorr.trajectories.trajectory import Trajectory

# If so many frames all differ, the scan is one whose contrast changes, and the latest serves.
_MOST_ATTEMPTS = 4


@dataclass(slots=True)
class _Slice:
    echo: int
    """The first that came, by which the slice is judged."""
    candidates: list[tuple[int, Signal]] = field(default_factory=list)
    """With their repetitions."""
    attempt: int = 0
    settled: bool = False


class FirstFrames:
    """A slice learns anew from each frame that is unlike all before it, until two frames are alike.

    From then on it keeps what it learnt from the earlier of those two. One thread calls it, in order.
    """

    def __init__(self, warn: Warn) -> None:
        self._warn, self._slices = warn, dict[int, _Slice]()

    def attempt(self, frame: Frame, trajectory: Trajectory | None) -> int:
        """Return which of its slice's attempts at learning serves a frame, counting from 0."""
        own = self._slices.setdefault(frame.key.slice, _Slice(frame.key.echo))
        if own.settled or frame.key.echo != own.echo or frame.problem or not (trajectory and frame.finite):
            return own.attempt
        if not (signal := Signal.of(unpack(frame, trajectory).data, trajectory.sampling)).energies.any():
            return own.attempt
        alike = [not (signal.fault(other) or other.fault(signal)) for _, other in own.candidates]
        own.attempt = alike.index(True) if any(alike) else len(alike)
        own.settled = any(alike) or len(alike) + 1 == _MOST_ATTEMPTS
        own.candidates.append((frame.key.repetition, signal))
        if len(own.candidates) > 1 and not any(alike):
            self._report(*own.candidates[-2], signal)
        if own.settled:
            own.candidates.clear()
        return own.attempt

    def settled(self, counter: int) -> bool:
        """Return whether a slice will learn no more."""
        return counter in self._slices and self._slices[counter].settled

    def _report(self, repetition: int, earlier: Signal, later: Signal) -> None:
        cause = (
            "a spike" if "spike" in f"{earlier.fault(later)} {later.fault(earlier)}" else "the coils' signal"
        )
        self._warn(
            f"repetition {repetition} and the next differ by {cause}, so the coils are learnt again; look at "
            "both volumes, and leave the faulty one out of the analysis"
        )
