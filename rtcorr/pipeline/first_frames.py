"""Choosing the frame that a slice learns from, so that a bad first one does not spoil the run."""

from collections import Counter, defaultdict

from rtcorr.coils.signal import Limits, Signal
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn
from rtcorr.stages.samples.unpacking import unpack
from rtcorr.trajectories.trajectory import Trajectory

_TRIAL_FRAMES = 5
# Learning again costs little, so it takes less than a warning does.
_BETTER = Limits(spike=6, signal=50, coil=3)
# A slice with less than this share of the strongest one's energy lies at the head's edge, or beyond.
# Slight motion changes it wholly.
_FAINT = 0.05


class FirstFrames:
    """A slice learns anew from each of its first five frames that has what the earlier ones lack.

    One thread calls it, in order.
    """

    def __init__(self, warn: Warn) -> None:
        self._warn = warn
        # By slice and echo: the best frame so far with its repetition, and how many were tried.
        self._best: dict[tuple[int, int], tuple[Signal, int]] = {}
        self._tried = Counter[tuple[int, int]]()
        self._strongest = defaultdict[int, float](float)  # By echo.
        self._attempts: dict[int, list[int]] = {}  # By slice: the repetitions at which it learnt anew.

    def judge(self, frame: Frame, trajectory: Trajectory | None) -> tuple[int, Signal | None]:
        """Return how often a frame's slice has learnt anew, and any good frame to hold this one against."""
        key, attempts = frame.key[1:], self._attempts.setdefault(frame.key.slice, [])
        if frame.problem or not trajectory:
            return len(attempts), None
        if self._tried[key] < _TRIAL_FRAMES:
            signal = Signal.of(unpack(frame, trajectory).data, trajectory.sampling)
            if signal.usable:
                self._try(frame, signal, attempts)
        return len(attempts), self._good(key)

    def settled(self, counter: int) -> bool:
        """Return whether a slice will learn no more."""
        tried = [count for (own, _), count in self._tried.items() if own == counter]
        return min(tried, default=0) >= _TRIAL_FRAMES

    def _good(self, key: tuple[int, int]) -> Signal | None:
        best = self._best[key][0] if key in self._best else None
        return best if best and best.total >= _FAINT * self._strongest[key[1]] else None

    def _try(self, frame: Frame, signal: Signal, attempts: list[int]) -> None:
        key, (repetition, _, echo) = frame.key[1:], frame.key
        self._tried[key] += 1
        if key in self._best:
            best, earlier = self._best[key]
            if not signal.beats(best, _BETTER):
                return
            attempts += [repetition] * (repetition not in attempts)
            if self._good(key) and best.fault(signal):
                self._warn(
                    f"repetition {earlier} has a spike, or lacks signal that repetition {repetition} has, "
                    f"so the coils are learnt again; leave out the volumes before {repetition}"
                )
        self._best[key] = (signal, repetition)
        self._strongest[echo] = max(self._strongest[echo], signal.total)
