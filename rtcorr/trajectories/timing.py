"""When each sample is taken, counted from the echo time."""

import numpy as np
import scipy

from rtcorr.runtime.arrays import Int, Real
from rtcorr.runtime.errors import InputError
from rtcorr.trajectories.kind import Kind, are_lines
from rtcorr.trajectories.source import Evidence, Shots

_FASTEST_TSE_S = 2e-3


def sample_times_s(shots: Shots, kind: Kind, evidence: Evidence) -> Real:
    """Return the kept samples' times. The echo is at ``center_sample``, or where lines cross k = 0."""
    if shots.coordinates.times_s is not None:
        return shots.coordinates.times_s
    dwells_s = 1e-6 * np.array([readout.dwell_us for readout in shots.readouts], np.float64)
    if not np.all((dwells_s > 1e-8) & (dwells_s < 1e-2)):
        given = evidence.protocol.parameters
        dwells_s[:] = 1e-6 * given.get("dwellTime", 0) or 1e-9 * given.get("SamplingTime_ns", 0)
        if evidence.timed and not dwells_s.all():
            raise InputError(
                "the readouts have no usable sample_time_us, so no field can be corrected; set it"
            )
    pieces, dwell_s = [], iter(dwells_s)
    for segments, spans in zip(shots.segments, shots.spans, strict=True):
        start = -segments[0].centre_sample
        for readout, span in zip(segments, spans, strict=True):
            pieces.append((start + np.arange(span.start, span.stop)) * next(dwell_s))
            start += readout.samples
    times_s, k = np.concatenate(pieces), shots.coordinates.k
    if are_lines(lines := k.reshape(*shots.shape, 2)):
        return _time_lines(lines, times_s.reshape(shots.shape), shots, kind, evidence).ravel()
    # An echo train's chunks each have a center_sample of their own.
    return times_s - times_s[np.hypot(*k.T).argmin()] if kind == Kind.EPI else times_s


def _time_lines(k: Real, times_s: Real, shots: Shots, kind: Kind, evidence: Evidence) -> Real:
    for kx, line_s in zip(k[..., 0], times_s, strict=True):
        order = np.argsort(kx)
        line_s -= np.interp(0, kx[order], line_s[order])
    if kind == Kind.CARTESIAN or not evidence.timed:
        return times_s
    if not (spacing_s := echo_spacing_s(evidence)) or spacing_s < 0.9 * np.ptp(times_s[0]):
        raise InputError(
            "the header gives no usable echo spacing for this EPI; give it with --echo-spacing-ms"
        )
    segments = np.array([shot[0].segment for shot in shots.segments])
    train, staggered = int(evidence.protocol.parameters.get("etl", 0)), evidence.options.echo_time_shift
    if not evidence.protocol.epi and evidence.protocol.lines_in_trains:
        train = train or evidence.protocol.echo_train_length
    numbers = echo_numbers(np.median(k[..., 1], axis=1), segments, train, staggered=staggered)
    return times_s + spacing_s * numbers[:, None]


def echo_time_s(echo: int, evidence: Evidence) -> float:
    """Return TE from the time origin; 0 if the header has none. It sets the phase and a spiral's Jacobian."""
    times_s = evidence.protocol.echo_times_s
    refocused = evidence.protocol.sequenced and evidence.protocol.parameters.get("spinEcho")
    if evidence.options.time_origin == "echo" or refocused or not times_s:
        return 0.0
    return times_s[int(np.clip(echo - evidence.protocol.first("contrast"), 0, len(times_s) - 1))]


def echo_spacing_s(evidence: Evidence) -> float | None:
    """Return the time from one line to the next, if anything gives it."""
    if evidence.options.echo_spacing_ms:
        return 1e-3 * evidence.options.echo_spacing_ms
    given = evidence.protocol.parameters
    lobe_us = sum(given.get(name, 0) for name in ("rampUpTime", "flatTopTime", "rampDownTime"))
    return evidence.protocol.echo_spacing_s or 1e-6 * (given.get("echoSpacing") or lobe_us) or None


def is_flyback(evidence: Evidence) -> bool:
    """Return whether lines of one direction are an EPI's, though the header does not call them so.

    The header must leave the type open and give echo trains, too fast for a TSE's refocusing pulses.
    """
    protocol, spacing_s = evidence.protocol, echo_spacing_s(evidence)
    fast, open_type = bool(spacing_s and spacing_s < _FASTEST_TSE_S), protocol.trajectory == "other"
    if open_type and protocol.lines_in_trains and (fast or evidence.options.echo_spacing_ms):
        return True
    unsaid = not protocol.echo_train_length and len(protocol.echo_times_s) < 2
    doubtful = (open_type or fast) if protocol.lines_in_trains else (open_type and fast and unsaid)
    if doubtful and evidence.timed:
        evidence.warn(
            "the header tells of echo trains but not of an EPI, so the lines are timed as a Cartesian "
            "scan's; set its <trajectory> to epi for a flyback EPI, or to cartesian for a TSE"
        )
    return False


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


def delayed(shots: Shots, times_s: Real, delay_s: float) -> Real:
    """Return k(t − delay). A line carries on past its ends; other shots rest there."""
    k, cuts = shots.coordinates.k.copy(), np.cumsum(shots.lengths)[:-1]
    lines = are_lines(k.reshape(*shots.shape, 2))
    for shot, own_s in zip(np.split(k, cuts), np.split(times_s, cuts), strict=True):
        if len(shot) < 4 or not np.all(np.diff(own_s) > 0):
            raise InputError(
                "--gradient-delay-us needs readouts with a sample_time_us and at least four samples"
            )
        at_s = own_s - delay_s if lines else np.clip(own_s - delay_s, own_s[0], own_s[-1])
        shot[:] = scipy.interpolate.make_interp_spline(own_s, shot, k=1 if lines else 3)(at_s)
    return k
