"""A spiral's prewinder and rewinder, through which some sequences keep the ADC open."""

from dataclasses import replace

import numpy as np

from rtcorr.runtime.arrays import Real
from rtcorr.scan.readout import Readout
from rtcorr.trajectories.source import Coordinates, Shots

# The fraction of the largest radius that counts as the edge of k-space.
_EDGE = 0.9
# Before its rewinder, a spiral has gone between centre and edge at most thrice: prewinder, in and out.
_MOST_CROSSINGS = 3.6
# A rewinder's path is shorter than this fraction of the spiral's.
_SHORT = 0.75


def without_winders(shots: Shots) -> Shots:
    """Return the shots with those samples discarded. They cross the spiral's turns at quite another time."""
    count, length = shots.shape
    if count != len(shots.segments) or length < 4:
        return shots
    given = shots.coordinates
    path = (given.k[:, 0] + 1j * given.k[:, 1]).reshape(count, length)
    radius, strides = np.abs(path).mean(axis=0), np.abs(np.diff(path)).mean(axis=0)
    start, stop = length - _spiral_length(radius[::-1], strides[::-1]), _spiral_length(radius, strides)
    if not 0 < stop - start < length:
        return shots
    kept = (length * np.arange(count)[:, None] + np.arange(start, stop)).ravel()
    others = (given.density, given.k0_rad, given.harmonics, given.times_s)
    segments = [_cut(*shot, start, stop) for shot in zip(shots.segments, shots.spans, strict=True)]
    coordinates = Coordinates(given.k[kept], given.units, *(None if v is None else v[kept] for v in others))
    return replace(shots, segments=segments, coordinates=coordinates)


def _spiral_length(radius: Real, strides: Real) -> int:
    """Return how many samples come before a short last way from the edge inward, or else all."""
    edge = radius >= _EDGE * radius.max()
    if edge[-1]:
        return len(radius)
    leaves = int(np.flatnonzero(edge)[-1])
    arrives = int(np.flatnonzero(~edge[:leaves]).max(initial=0))
    visit = radius[arrives : leaves + 1]
    last = arrives + int(np.flatnonzero(visit >= (1 - 1e-5) * visit.max())[-1])
    before, after = strides[:last].sum(), strides[last:].sum()
    radial = np.abs(np.diff(radius[: last + 1])).sum()
    spiral = radial < _MOST_CROSSINGS * radius.max() and before > 1.5 * radial
    return last + 1 if spiral and after < _SHORT * before else len(radius)


def _cut(segments: list[Readout], spans: list[slice], start: int, stop: int) -> list[Readout]:
    """Return a shot's segments, with only its kept samples from `start` to `stop` still kept."""
    cut, before = [], 0
    for readout, span in zip(segments, spans, strict=True):
        first, end = (min(span.start + max(n - before, 0), span.stop) for n in (start, stop))
        cut.append(readout._replace(discard_pre=first, discard_post=readout.samples - end))
        before += span.stop - span.start
    return cut
