"""Gathering a sequence's shots into frames, and numbering their echoes and repetitions."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from statistics import median_low
from typing import NamedTuple

from rtcorr.formats.pulseq.echoes import Shot
from rtcorr.formats.pulseq.excitations import Excitation
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits
from rtcorr.scan.geometry import Warn

# A shot that samples this share of the FOV is an image by itself.
_WHOLE = 0.9
# An echo time that differs by more than this was meant to.
_SHIFTED_S = 1e-4


class Played(NamedTuple):
    """A shot at its place in the sequence."""

    shot: Shot
    excitation: Excitation
    slice: int
    average: int
    volume: Hashable
    """The labels that count volumes, or None if the sequence has none."""


@dataclass(slots=True, eq=False)
class PlannedFrame:
    """The shots of one image, in order."""

    shots: list[Played]
    echo: int = 0
    repetition: int = 0

    @property
    def central(self) -> Shot:
        """The shot that comes nearest to the centre of k-space."""
        return min((one.shot for one in self.shots), key=lambda shot: shot.nearest)


def frames_of(shots: list[Played], fov_m: float, warn: Warn) -> tuple[list[PlannedFrame], list[float]]:
    """Return the frames in order of their starts, and each echo's time. Dummy shots are in none."""
    series = defaultdict[Hashable, list[Played]](list)
    for one in shots:
        series[one.slice, one.shot.echo, one.volume].append(one)
    frames = [PlannedFrame(own) for alike in series.values() for own in _repetitions(alike, fov_m)]
    frames.sort(key=lambda frame: frame.shots[0].excitation.first_adc)
    frames = _without_mapping_volumes(frames, warn)

    # Frames that differ in their echo time alone are echoes too, though each has its own excitations.
    variants, times_s, keys = defaultdict[Hashable, list[float]](list), dict[Hashable, float](), []
    for frame in frames:
        central = frame.central
        known = variants[central.echo, frozenset(one.shot.places for one in frame.shots)]
        if all(abs(central.echo_time_s - time_s) > 1e-6 for time_s in known):
            known.append(central.echo_time_s)
            limits.check("the number of the sequence's echo times", len(known), limits.ECHOES)
        keys.append((central.echo, min(range(len(known)), key=lambda n: abs(known[n] - central.echo_time_s))))
        times_s.setdefault(keys[-1], central.echo_time_s)
    limits.check("the number of the sequence's echoes", len(times_s), limits.ECHOES)
    order, counts = sorted(times_s, key=times_s.__getitem__), Counter[tuple[int, int]]()
    for frame, key in zip(frames, keys, strict=True):
        frame.echo = order.index(key)
        frame.repetition = counts[frame.shots[0].slice, frame.echo]
        counts[frame.shots[0].slice, frame.echo] += 1
    return frames, [times_s[key] for key in order]


def _without_mapping_volumes(frames: list[PlannedFrame], warn: Warn) -> list[PlannedFrame]:
    """Leave out the volumes at other echo times with which a time series may start, for a field map."""
    series, dropped = defaultdict[Hashable, list[PlannedFrame]](list), set[PlannedFrame]()
    for frame in frames:
        series[frame.shots[0].slice, frame.shots[0].shot.echo].append(frame)
    for own in series.values():
        times_s = [frame.central.echo_time_s for frame in own]
        usual_s = median_low(times_s)
        shifted = [n for n, time_s in enumerate(times_s) if abs(time_s - usual_s) > _SHIFTED_S]
        # One of the pair that gives the map may have the usual echo time.
        if shifted and shifted[-1] <= len(shifted) < len(own) / 2:
            dropped.update(own[n] for n in shifted)
    if dropped:
        warn(
            "the sequence starts with volumes at other echo times, which are left out; for a field map, "
            "play those as a scan of their own"
        )
    return [frame for frame in frames if frame not in dropped]


def _repetitions(shots: list[Played], fov_m: float) -> list[list[Played]]:
    """Split the shots of one slice and echo: the n-th visit to a place belongs to the n-th image."""
    unlabelled = shots[0].volume is None and not any(one.average for one in shots)
    if unlabelled and all(len(one.shot.steps) == 1 and one.shot.coverage_m > _WHOLE * fov_m for one in shots):
        return [[one] for one in shots]
    visits = Counter((one.average, one.shot.places) for one in shots)
    count = min(visits.values())
    images, seen = [list[Played]() for _ in range(count)], Counter[Hashable]()
    # Any shots that are left over at the start brought the magnetisation to its steady state.
    for one in shots[len(shots) - count * len(visits) :]:
        if (visit := seen[one.average, one.shot.places]) == count:
            raise InputError(
                f"it reads some of a slice's {len(visits)} shots {count} times and others "
                f"{max(visits.values())} times, so its images cannot be told apart; label its volumes with "
                "REP, its calibration with REF and its navigators with NAV"
            )
        images[visit].append(one)
        seen[one.average, one.shot.places] += 1
    return images
