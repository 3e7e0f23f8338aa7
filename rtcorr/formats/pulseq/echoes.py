"""Sorting one excitation's ADCs into navigators and echoes, by their labels or else by their paths."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import groupby, pairwise

import numpy as np

from rtcorr.formats.pulseq.excitations import Adc, Train
from rtcorr.formats.pulseq.plane import Axes
from rtcorr.runtime.arrays import Real

# As fractions of k-space's radius: what counts as its centre, its edge, and a jump from one ADC to the next.
_CENTRE, _EDGE, _JUMP = 0.05, 0.9, 0.25
_LONGEST_PAUSE_S = 1e-3


@dataclass(frozen=True, slots=True, eq=False)
class Shot:
    """What one excitation gives to one image."""

    echo: int
    """Its place among the excitation's echoes."""
    steps: list[list[int]]
    """The ADCs of each line or interleaf, by their place in the train."""
    places: Hashable
    """Equal for shots that read the same places in k-space."""
    nearest: float
    """How close it comes to the centre, over the radius."""
    echo_time_s: float
    """When it does."""
    coverage_m: float
    """For a spiral, the FOV that it alone samples fully in the outer half of k-space."""
    refocused: bool
    blipped: bool
    """Whether it reads several lines with no pulse between them."""
    kz_per_m: tuple[float, float]
    """The least and the most along the slice axis."""


def is_image(adc: Adc) -> bool:
    """Return whether its labels leave it to be part of an image."""
    return not (adc.labels["NOISE"] or adc.labels["NAV"] or is_reference(adc))


def is_reference(adc: Adc) -> bool:
    """Return whether it is labelled as a calibration of the coils, and as nothing else."""
    return bool(adc.labels["REF"]) and not any(adc.labels[name] for name in ("IMA", "NAV", "NOISE"))


def shots_of(
    train: Train, chosen: list[int], axes: Axes, levels: Real | None
) -> tuple[list[Shot], list[int]]:
    """Return the shots in the `chosen` ADCs of a train, and which of them are navigators with no label.

    `levels` are the phase encodings of a scan of lines, and None for any other.
    """
    navigators: list[int] = []
    if levels is None:
        steps = _interleaves(train, chosen, axes)
        paths = [np.concatenate([axes.path(train[n]) for n in step]) for step in steps]
        # Each passage through the centre is an echo.
        echoes = np.maximum(np.cumsum([np.hypot(*path.T).min() < _CENTRE for path in paths]) - 1, 0).tolist()
        points = (path[[len(path) // 3, -len(path) // 3, -1]] for path in paths)
        keys: list[Hashable] = [np.rint(1e3 * own).astype(int).tobytes() for own in points]
    else:
        steps = _lines(train, chosen, axes, levels)
        lines = [int(np.abs(levels - axes.level(train[step[0]])).argmin()) for step in steps]
        if lines and abs(levels[lines[0]]) < 0.25 * np.median(np.diff(levels)):
            count = _count_navigators(lines)
            navigators = [n for step in steps[:count] for n in step]
            steps, lines = steps[count:], lines[count:]
        echoes, keys = _echoes_of_lines(lines, [train[n].pulses for n, *_ in steps]), list(lines)
    if len(set(labels := [train[step[0]].labels["ECO"] for step in steps])) > 1:
        echoes = [sorted(set(labels)).index(label) for label in labels]
    members = defaultdict[int, list[int]](list)
    for index, echo in enumerate(echoes):
        members[echo].append(index)
    shots = [
        _shot(train, axes, echo, [steps[n] for n in own], frozenset(keys[n] for n in own))
        for echo, own in members.items()
    ]
    return shots, navigators


def _lines(train: Train, chosen: list[int], axes: Axes, levels: Real) -> list[list[int]]:
    """Return the ADCs of each line. One that goes on along the last one's line is a part of it."""
    groups, spacing = [[n] for n in chosen[:1]], np.diff(levels).min()
    for earlier, later in pairwise(chosen):
        before, after = train[earlier], train[later]
        kx = np.concatenate([axes.path(adc)[[0, -1], 0] for adc in (before, after)])
        onward = abs(np.sign(np.diff(kx)).sum()) == 3
        if onward and abs(axes.level(after) - axes.level(before)) < spacing / 2:
            groups[-1].append(later)
        else:
            groups.append([later])
    return groups


def _count_navigators(lines: list[int]) -> int:
    """Return how many of the lines at ky = 0 with which a train starts are not of its image."""
    count = len(list(next(groupby(lines))[1]))
    if count == 1 or count > len(lines) - 2:
        return 0
    starts_at_centre = lines[count] - lines[count - 1] == lines[count + 1] - lines[count]
    return count - starts_at_centre


def _echoes_of_lines(lines: list[int], pulses: list[int]) -> list[int]:
    """Return each line's echo. A new one starts where a line comes again, or an EPI flies back."""
    echoes, own, echo = [], list[int](), 0
    for index, line in enumerate(lines):
        even = len(own) > 2 and own[-1] - own[-2] == own[-2] - own[-3]
        blipping = even and pulses[index] == pulses[index - 3]
        if line in own or (blipping and (line - own[-1]) * (own[-1] - own[-2]) < 0):
            own, echo = [], echo + 1
        own.append(line)
        echoes.append(echo)
    return echoes


def _interleaves(train: Train, chosen: list[int], axes: Axes) -> list[list[int]]:
    """Return the ADCs in groups, within which each carries on where the last one stopped."""
    groups = [[n] for n in chosen[:1]]
    for earlier, later in pairwise(chosen):
        before, after = train[earlier], train[later]
        pause_s = after.start_s - before.start_s - len(before.k_per_m) * before.dwell_s
        so_far, path = np.concatenate([axes.path(train[n]) for n in groups[-1]]), axes.path(after)
        near = np.hypot(*(path[0] - so_far[-1])) < _JUMP and pause_s < _LONGEST_PAUSE_S
        if near and before.pulses == after.pulses and not _is_next_echo(so_far, path):
            groups[-1].append(later)
        else:
            groups.append([later])
    return groups


def _is_next_echo(so_far: Real, path: Real) -> bool:
    """Return whether a path that carries on from another crosses k-space anew. A rewinder does not."""
    before, radius = np.hypot(*so_far.T), np.hypot(*path.T)
    if not (before.min() < _CENTRE and before.max() > _EDGE and radius.min() < _CENTRE):
        return False
    way_in = int(np.argmax(radius < _CENTRE))
    rewound = max(before[0], radius[0]) < _CENTRE and radius.max() > _JUMP
    spirals_in = way_in > len(before) / 4 and radius[: way_in + 1].argmax() < way_in / 10
    return bool(rewound or spirals_in or (_is_spoke(so_far) and _is_spoke(path)))


def _is_spoke(path: Real) -> bool:
    straight = np.hypot(*np.diff(path, axis=0).T).sum() < 1.01 * np.hypot(*(path[-1] - path[0]))
    return bool(straight and np.hypot(*path.T).min() < _CENTRE)


def _shot(train: Train, axes: Axes, echo: int, steps: list[list[int]], places: Hashable) -> Shot:
    adcs = [train[n] for step in steps for n in step]
    path = np.concatenate([axes.path(adc) for adc in adcs])
    radius = np.hypot(*path.T)
    nearest, echo_time_s, pulses = min(_passage([train[n] for n in step], axes) for step in steps)
    outer = (radius[1:] > 0.5) & (radius[1:] < 0.95)
    length = np.hypot(*np.diff(path, axis=0).T)[outer].sum()
    # A spiral-in/out covers k-space once with each half.
    length /= 2 if min(radius[0], radius[-1]) > 0.5 > radius.min() else 1
    coverage_m = length / (np.pi * (0.95**2 - 0.5**2) * axes.radius_per_m)
    blipped = any(train[a[0]].pulses == train[b[0]].pulses for a, b in pairwise(steps))
    kz = np.concatenate([adc.k_per_m[:, axes.order[2]] for adc in adcs])
    return Shot(
        echo, steps, places, nearest, echo_time_s, coverage_m, pulses > 0, blipped, (kz.min(), kz.max())
    )


def _passage(adcs: list[Adc], axes: Axes) -> tuple[float, float, int]:
    """Return how close a line or interleaf comes to the centre, when, and after how many refocusings."""
    path = np.concatenate([axes.path(adc) for adc in adcs])
    times_s = np.concatenate([adc.start_s + adc.dwell_s * np.arange(len(adc.k_per_m)) for adc in adcs])
    radius = np.hypot(*path.T)
    if max(radius[0], radius[-1]) < _CENTRE:  # The shorter way between centre and edge is a winder.
        edge = int(radius.argmax())
        kept = slice(edge + 1) if edge > len(path) / 2 else slice(edge, None)
        path, times_s = path[kept], times_s[kept]
    # The nearest point may lie between two samples.
    steps = np.diff(path, axis=0)
    shares = np.clip(-np.sum(path[:-1] * steps, axis=1) / (np.sum(steps**2, axis=1) + 1e-30), 0, 1)
    distances = np.hypot(*(path[:-1] + shares[:, None] * steps).T).round(5)
    at = int(distances.argmin())
    return float(distances[at]), float(np.interp(shares[at], (0, 1), times_s[at : at + 2])), adcs[0].pulses
