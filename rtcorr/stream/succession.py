"""Telling when a run that never ended has been given up for another."""

from rtcorr.scan.image import Image, Run

_LEAST_S = 5.0


def has_taken_over(other: Image, last: Image, run: Run | None) -> bool:
    """Return whether another run's image came so long after a run's `last` that the scanner has moved on."""
    period_s = (run and run.repetition_time_s) or 0
    return other.received_s - last.received_s > max(3 * period_s, _LEAST_S)
