"""Telling when a consumer should go on to the next run."""

from rtcorr.scan.image import Image, Run

_LEAST_S = 5.0


def is_imageless(run: Run) -> bool:
    """Return whether a run of which no image came had none to give, as a noise measurement has not."""
    return run.state == "ended" and not (run.error or run.missed)


def has_taken_over(other: Image, last: Image, run: Run | None) -> bool:
    """Return whether another run's image came so long after a run's `last` that the scanner has moved on."""
    period_s = (run and run.repetition_time_s) or 0
    return other.received_s - last.received_s > max(3 * period_s, _LEAST_S)
