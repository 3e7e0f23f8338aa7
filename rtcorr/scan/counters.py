"""Numbering volumes, which sequences count in the repetition, the set or the phase counter."""

from rtcorr.runtime.errors import InputError
from rtcorr.scan.readout import GHOST_NAVIGATOR, Readout
from rtcorr.scan.roles import VOLUME_COUNTERS


class VolumeCounter:
    """Puts each readout's volume in its `repetition`, so that nothing after it need know of the others."""

    def __init__(self) -> None:
        # Of the image lines, and of the navigators, which may have a set of their own.
        self._first: dict[int, tuple[int, int, int]] = {}
        self._counting: set[str] = set()
        self._unchanged: object = None  # The latest counters that were right as they stood.

    def __call__(self, readout: Readout) -> Readout:
        counters = (readout.repetition, readout.set, readout.phase)
        navigator = readout.flags & GHOST_NAVIGATOR
        if (counters, navigator) == self._unchanged or readout.auxiliary:
            return readout
        first = self._first.setdefault(navigator, counters)
        if not navigator:
            self._counting.update(
                n for n, a, b in zip(VOLUME_COUNTERS, counters, first, strict=True) if a != b
            )
        sets, phases = readout.set - first[1], readout.phase - first[2]
        volume = readout.repetition + max(sets, 0) + max(phases, 0)
        if len(self._counting) > 1 or (not navigator and min(sets, phases) < 0):
            raise InputError(
                f"the {' and '.join(sorted(self._counting))} counters do not make one time series; count "
                "volumes upward in just one of repetition, set and phase"
            )
        if volume != readout.repetition:
            return readout._replace(repetition=volume)
        self._unchanged = (counters, navigator)
        return readout
