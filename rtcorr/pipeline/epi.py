"""When each line of an EPI is read."""

import numpy as np

from rtcorr.pipeline.settings import Settings
from rtcorr.runtime.arrays import Int, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.protocol import Protocol


def echo_spacing_s(protocol: Protocol, settings: Settings) -> float | None:
    """Return the time from one line to the next, if anything gives it."""
    if settings.echo_spacing_ms:
        return 1e-3 * settings.echo_spacing_ms
    given = protocol.parameters
    lobe_us = sum(given.get(name, 0) for name in ("rampUpTime", "flatTopTime", "rampDownTime"))
    return protocol.echo_spacing_s or 1e-6 * (given.get("echoSpacing") or lobe_us) or None


def echo_numbers(ky: Real, segments: Int, train: int, *, staggered: bool) -> Real:
    """Return each line's time from the centre line, in echo spacings, for lines in the order they were read.

    A new shot starts where ky breaks its stride, or the segment counter changes. If neither ever
    happens, it starts after every `train` lines.
    """
    steps = np.diff(ky)
    stride = np.median(np.abs(steps))
    breaks = np.abs(np.abs(steps) - stride) > 0.25 * stride
    changes = np.diff(segments) != 0
    if changes.mean() <= 0.5:  # Otherwise it marks the polarity.
        breaks |= changes
    starts = np.r_[0, np.flatnonzero(breaks) + 1]
    if len(starts) == 1 and 1 < train <= len(ky) / 2:
        starts = np.arange(0, len(ky), train)
    lengths = np.diff(starts, append=len(ky))
    if np.ptp(lengths) > 1:
        raise InputError(
            "the EPI's lines do not form echo trains of one length, so their times are unknown; lines are "
            "missing, or must be sent in the order they were read, or be numbered so in scan_counter"
        )
    centre = np.argmin(np.abs(ky))
    if staggered and len(starts) > 1:
        return np.asarray((ky - ky[centre]) / np.median(steps[~breaks]))
    numbers = np.arange(len(ky)) - np.repeat(starts, lengths)
    return np.asarray(numbers - numbers[centre], np.float64)
