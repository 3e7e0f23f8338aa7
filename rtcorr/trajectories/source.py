"""What a source of trajectories is given, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import REVERSE, Readout
from rtcorr.trajectories.girf import Girf
from rtcorr.trajectories.options import TrajectoryOptions
from rtcorr.trajectories.probes import Dynamics


@dataclass(frozen=True, slots=True, eq=False)
class Evidence:
    """All that tells of a scan's trajectory, besides its readouts."""

    protocol: Protocol
    options: TrajectoryOptions
    warn: Warn
    side_file: Array | None = None
    dynamics: Dynamics | None = None
    """From a probe file."""
    probe_order: int | None = None
    timed: bool = True
    """Whether the samples' times must be known. They need not be where no field is corrected."""
    girf: Girf | None = None

    @property
    def measured(self) -> bool:
        """Whether the fields were measured during the readouts."""
        return self.dynamics is not None or self.options.measured_columns


@dataclass(frozen=True, slots=True, eq=False)
class Coordinates:
    """What a source knows of each kept sample of a frame, shot after shot."""

    k: Real
    """Shape (sample, 2), in cycles/FOV."""
    units: str
    """What the file had."""
    density: Real | None = None
    """In (cycles/FOV)²."""
    k0_rad: Real | None = None
    """A phase that the samples carry."""
    harmonics: Real | None = None
    """A field camera's terms, shape (sample, 20). The first order is NaN if it was not given."""
    times_s: Real | None = None
    """From the echo, if the source knows them."""


@dataclass(frozen=True, eq=False)
class Shots:
    """A frame's readouts as shots or lines. Each is one or more ADC segments, read without a pause."""

    segments: list[list[Readout]]
    coordinates: Coordinates
    last_sample: int | None = None
    """Counting through a shot's segments: where the trajectory ends, if that is before they do."""

    @cached_property
    def readouts(self) -> list[Readout]:
        return [readout for shot in self.segments for readout in shot]

    @cached_property
    def spans(self) -> list[list[slice]]:
        """The samples that are kept of each segment of each shot."""
        return [kept_spans(shot, self.last_sample) for shot in self.segments]

    @cached_property
    def lengths(self) -> list[int]:
        return [sum(span.stop - span.start for span in shot) for shot in self.spans]

    @property
    def shape(self) -> tuple[int, int]:
        """(shot, sample). Shots of different lengths count as one."""
        return (len(self.lengths), self.lengths[0]) if len(set(self.lengths)) == 1 else (1, sum(self.lengths))


TrajectorySource = Callable[[list[Readout], Evidence], Shots | None]
"""It returns the shots of a frame's readouts, or None if this source does not know them."""


def kept_spans(shot: Sequence[Readout], last_sample: int | None = None) -> list[slice]:
    """Return the samples of each of a shot's segments that are not discarded, or past `last_sample`."""
    spans, before = [], 0
    for readout in shot:
        stop = readout.samples - readout.discard_post
        stop = stop if last_sample is None else int(np.clip(last_sample - before, readout.discard_pre, stop))
        spans.append(slice(readout.discard_pre, stop))
        before += readout.samples
    return spans


def kept_samples(shots: list[list[Readout]]) -> tuple[Array, int]:
    """Return which of a shot's samples are kept, and how many it has, for shots that are all alike."""
    if len({tuple((r.samples, r.discard_pre, r.discard_post) for r in shot) for shot in shots}) > 1:
        raise InputError("the shots differ in length, so they need trajectories of their own; attach them")
    starts = np.cumsum([0] + [readout.samples for readout in shots[0]])
    pieces = (np.arange(s.start, s.stop) + n for s, n in zip(kept_spans(shots[0]), starts, strict=False))
    return np.concatenate(list(pieces)), int(starts[-1])


def by_step(readouts: list[Readout]) -> list[list[Readout]]:
    """Return the segments of each line or interleaf."""
    shots: dict[int, list[Readout]] = {}
    for readout in readouts:
        shots.setdefault(readout.step, []).append(readout)
    return list(shots.values())


def declares_epi(readouts: list[Readout], protocol: Protocol) -> bool:
    """Return whether the header or the reverse flags say that readouts belong to echo trains."""
    return protocol.epi or len({readout.flags & REVERSE for readout in readouts}) > 1


def described(protocol: Protocol, *names: str) -> list[float]:
    """Return numbers of the header's trajectory description, which must be positive."""
    for name in names:
        if not protocol.parameters.get(name, 0) > 0:
            raise InputError(
                f"the header's {protocol.description} description lacks {name}; convert the raw data "
                "again, or give the trajectory with --trajectory"
            )
    return [protocol.parameters[name] for name in names]
