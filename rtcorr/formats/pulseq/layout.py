"""What each ADC of a sequence is for: its flags and counters as MRD has them, and the scan's protocol."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rtcorr.formats.pulseq import plane
from rtcorr.formats.pulseq.doubts import doubts, refuse_unless_2d
from rtcorr.formats.pulseq.echoes import Shot, is_image, is_reference, shots_of
from rtcorr.formats.pulseq.excitations import Adc, Excitation, Train, excitations_of
from rtcorr.formats.pulseq.file import SequenceFile
from rtcorr.formats.pulseq.frames import PlannedFrame, Played, frames_of
from rtcorr.formats.pulseq.prescan import with_prescan_labelled
from rtcorr.formats.pulseq.slices import half_of, slab_of
from rtcorr.formats.pulseq.text import ADC
from rtcorr.runtime.arrays import Array, Int, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits
from rtcorr.scan.protocol import Space
from rtcorr.scan.readout import (
    CALIBRATION,
    CALIBRATION_AND_IMAGING,
    GHOST_NAVIGATOR,
    LAST_IN_SLICE,
    NOISE,
    REVERSE,
    flag,
)
from rtcorr.trajectories.kind import Kind, kind_of

UNUSED = flag(23)
"""For an ADC that is of no image: a dummy scan, or a navigator that does not serve the ghost."""
ROW = np.dtype([
    ("flags", "u4"), ("samples", "i4"), ("path", "i4"), ("step", "u2"), ("average", "u2"), ("slice", "u2"),
    ("echo", "u2"), ("repetition", "u2"), ("continues", "?"),
])  # fmt: skip
"""An ADC. Its `path` is its place in `Layout.paths`, or −1. It `continues` the interleaf of the last one."""

_TRAJECTORIES = {Kind.EPI: "epi", Kind.RADIAL: "radial"}
_MOST_COUNTS = 0xFFFF
# A calibration's own lines are numbered from here, apart from those that it shares with the image.
_FIRST_REFERENCE_STEP = 0x8000


@dataclass(frozen=True, slots=True, eq=False)
class _Sorted:
    """A train's ADCs by their use."""

    rows: Array
    """With all that does not depend on the excitation."""
    images: list[Shot]
    references: list[Shot]
    navigators: list[int]


class Layout:
    """A sequence as a scan. `scanner` is the grid in the scan's own header, for one that defines no FOV."""

    def __init__(self, file: SequenceFile, scanner: Space | None) -> None:
        self.version, self.signature = file.version, file.signature
        self.warnings: list[str] = []
        self.paths: list[Adc] = []
        excitations = with_prescan_labelled(excitations_of(file), self.warnings.append)
        trains = list(dict.fromkeys(one.train for one in excitations))
        if not (adcs := [adc for train in trains for adc in train if is_image(adc)]):
            raise InputError(
                "no ADC of an image follows an excitation; check its pulses' uses and its labels"
            )
        imaging = {train for train in trains if any(map(is_image, train))}
        selecting = [one for one in excitations if one.train in imaging]
        self.axes = plane.axes_of(file, adcs, selecting)
        adcs = list(filter(self.axes.moves, adcs))
        self.space, self.encoded_m = plane.space_of(
            file, self.axes, adcs, selecting[0], scanner, self.warnings.append
        )
        self.lines = all(map(self.axes.is_line, adcs))
        windows, which = np.unique(file.blocks[file.blocks[:, ADC] > 0, ADC], return_inverse=True)
        self.rows = np.zeros(len(which), ROW)
        self.rows["flags"], self.rows["path"] = NOISE, -1
        self.rows["samples"] = np.array([file.windows[n].samples for n in windows])[which]

        uses = self._sort(trains, adcs)
        frames = self._number(file, excitations, uses)
        self.averages = int(self.rows["average"].max()) + 1
        self.volumes = max(frame.repetition for frame in frames) + 1
        self._describe(file, frames)
        images = self.rows["flags"] & (UNUSED | NOISE) == 0
        refuse_unless_2d(frames, self.space)
        spiral, calibrated = self.trajectory == "spiral", any(use.references for use in uses.values())
        found = doubts(file, frames, self.space, images, spiral=spiral, calibrated=calibrated)
        self.warnings += [f"in the sequence, {doubt}" for doubt in dict.fromkeys(found)]
        self._time(file)

    def _sort(self, trains: list[Train], images: list[Adc]) -> dict[Train, _Sorted]:
        axes = self.axes
        references = [adc for train in trains for adc in train if is_reference(adc) and axes.moves(adc)]
        levels = axes.levels(images) if self.lines else None
        of_lines = references and all(map(axes.is_line, references))
        reference_levels = axes.levels(references) if of_lines else None
        self.acceleration = 1
        if levels is not None:
            self.acceleration = max(round(np.diff(levels).max() * axes.radius_per_m * self.space.fov_m[1]), 1)
        uses = {}
        for train in trains:
            moving, rows = [n for n, adc in enumerate(train) if axes.moves(adc)], np.zeros(len(train), ROW)
            shots, navigators = shots_of(train, [n for n in moving if is_image(train[n])], axes, levels)
            own = [n for n in moving if is_reference(train[n])]
            calibrations, more = shots_of(train, own, axes, reference_levels)
            navigators += more + [n for n in moving if train[n].labels["NAV"] and axes.is_line(train[n])]
            for n, adc in enumerate(train):
                path = axes.path(adc)
                backward = axes.is_line(adc) and path[-1, 0] < path[0, 0] and (self.lines or n in own)
                flags = (NOISE if adc.labels["NOISE"] else UNUSED) | REVERSE * bool(backward)
                flags |= CALIBRATION_AND_IMAGING * bool(adc.labels["IMA"] and is_image(adc))
                rows[n] = (flags, len(path), len(self.paths), 0, 0, 0, 0, 0, False)
                self.paths.append(adc)
            for shot in (*shots, *calibrations):
                for number, step in enumerate(shot.steps):
                    rows["step"][step], rows["continues"][step[1:]] = number, True
            uses[train] = _Sorted(rows, shots, calibrations, navigators if self.lines else [])
        # An EPI's train that is played without its blips measures phases, and has no echoes.
        if self.lines and any(shot.blipped for use in uses.values() for shot in use.images):
            for use in uses.values():
                places = {shot.places for shot in use.images}
                if len(use.images) > 1 and len(places) == len(use.images[0].steps) == 1:
                    use.images.clear()
        return uses

    def _number(
        self, file: SequenceFile, excitations: list[Excitation], uses: dict[Train, _Sorted]
    ) -> list[PlannedFrame]:
        """Fill in the rows, and return the frames."""
        rows, labels, normal = self.rows, file.extensions.labels, self.axes.order[2]
        used = [one for one in excitations if uses[one.train].images or uses[one.train].references]
        offsets_m = {one.first_adc: slab_of(file, normal, one).offset_m for one in used}
        self.offsets_m = sorted(set(offsets_m.values()))
        """Each slice's place along the sequence's slice axis, by its counter."""
        limits.check("the number of the sequence's slices", len(self.offsets_m), limits.SLICES)
        for one in excitations:
            own = rows[one.first_adc : one.first_adc + len(one.train)]
            own[:] = uses[one.train].rows
            place_m = offsets_m.get(one.first_adc)
            if place_m is None and uses[one.train].navigators:
                place_m = slab_of(file, normal, one).offset_m
            own["slice"] = self.offsets_m.index(place_m) if place_m in self.offsets_m else 0

        shots = [(shot, one) for one in used for shot in uses[one.train].images]
        firsts = [one.first_adc + shot.steps[0][0] for shot, one in shots]
        varying = {name: values[firsts] for name, values in labels.items() if np.ptp(values[firsts])}
        volumes = [varying[name].tolist() for name in ("REP", "SET", "PHS") if name in varying]
        halves = np.array([half_of(file, normal, one) for _, one in shots])
        averages = np.unique(2 * varying.get("AVG", 0) + halves, return_inverse=True)[1].tolist()
        counted = zip(*volumes, strict=True) if volumes else [None] * len(firsts)
        facts = zip(shots, rows["slice"][firsts].tolist(), averages, counted, strict=True)
        played = [Played(*shot, counter, average, volume) for shot, counter, average, volume in facts]
        frames, self.echo_times_s = frames_of(played, max(self.space.fov_m), self.warnings.append)
        for frame in frames:
            limits.check("the sequence's count of volumes", frame.repetition, _MOST_COUNTS)
            last = max(self._place(frame.shots, 0, frame.echo, frame.repetition))
            rows["flags"][last] |= LAST_IN_SLICE
        references: dict[Hashable, list[Played]] = {}
        for one in used:
            for shot in uses[one.train].references[:1]:
                references.setdefault(offsets_m[one.first_adc], []).append(Played(shot, one, 0, 0, None))
        for calibration in references.values():
            rows["flags"][list(self._place(calibration, _FIRST_REFERENCE_STEP, 0, 0))] |= CALIBRATION
        self._lead_navigators([one.first_adc + n for one in excitations for n in uses[one.train].navigators])
        return frames

    def _place(self, shots: list[Played], first_step: int, echo: int, repetition: int) -> Iterator[int]:
        """Give the shots of one frame their counters, and yield their ADCs."""
        rows, steps = self.rows, dict[Hashable, int]()
        for one in shots:
            if one.shot.places not in steps:
                steps[one.shot.places], first_step = first_step, first_step + len(one.shot.steps)
                limits.check("the count of a frame's lines or interleaves", first_step, _MOST_COUNTS)
            adcs = [one.excitation.first_adc + n for step in one.shot.steps for n in step]
            own = rows[adcs]
            own["flags"] ^= UNUSED
            own["step"] += steps[one.shot.places]
            own["average"], own["echo"], own["repetition"] = one.average, echo, repetition
            rows[adcs] = own
            yield from adcs

    def _lead_navigators(self, navigators: list[int]) -> None:
        """Give each navigator to the frame of its slice's next line, if it is read like that line."""
        rows, waiting = self.rows, np.array(navigators, np.int64)
        middles = np.array([self.axes.path(adc)[[0, -1], 0].mean() for adc in self.paths])
        for counter in np.unique(rows["slice"][waiting]):
            lines = np.flatnonzero((rows["slice"] == counter) & (rows["flags"] & (UNUSED | NOISE) == 0))
            own = waiting[(rows["slice"][waiting] == counter) & (waiting < lines.max(initial=0))]
            following = rows[lines[np.searchsorted(lines, own)]]
            alike = np.abs(middles[rows["path"][own]] - middles[following["path"]]) < 2 / self.space.matrix[0]
            own, following = own[alike], following[alike]
            inherited = following["flags"] & CALIBRATION
            rows["flags"][own] = rows["flags"][own] & REVERSE | GHOST_NAVIGATOR | inherited
            rows["echo"][own], rows["repetition"][own] = following["echo"], following["repetition"]

    def _describe(self, file: SequenceFile, frames: list[PlannedFrame]) -> None:
        first, central = frames[0].shots[0], frames[0].central
        self.spin_echo, self.flip_deg = central.refocused, file.pulses[first.excitation.pulse].flip_deg
        adcs = [[first.excitation.train[n] for n in step] for step in first.shot.steps]
        self.echo_spacing_s = None
        if not self.lines:
            k = np.concatenate([self.axes.path(adc) for adc in adcs[0]]) * self.axes.radius_per_m
            self.trajectory = _TRAJECTORIES.get(kind_of(k[None] * self.space.fov_m), "spiral")
        elif any(one.shot.blipped for one in frames[0].shots):
            self.trajectory = "epi"
            spacings_s = [b[0].start_s - a[0].start_s for a, b in pairwise(adcs)]
            self.echo_spacing_s = float(np.median(spacings_s)) if spacings_s else None
        else:
            self.trajectory = "cartesian"
        series = (frame for frame in frames if (frame.shots[0].slice, frame.echo) == (first.slice, 0))
        starts_s = [frame.shots[0].excitation.time_s for frame in series]
        self.volume_s = float(np.median(np.diff(starts_s)) if starts_s[1:] else file.durations_s.sum())

    def _time(self, file: SequenceFile) -> None:
        ends_s, adc_blocks = np.cumsum(file.durations_s), np.flatnonzero(file.blocks[:, ADC])
        self.starts_s: Real | None = (ends_s - file.durations_s)[adc_blocks]
        """When each ADC's block starts, unless the scanner decides that."""
        if file.extensions.kinds & {"TRIGGERS", "DELAYS"}:
            self.starts_s = None
        once: Int = file.extensions.labels.get("ONCE", np.zeros(1, np.int32))
        self.loop_start = None if once.max() > 1 or once.all() else int(np.argmin(once))
        """The ADC from which the scanner plays the sequence again, if that is known."""
        self.places_slices = "SlicePositions" in file.definitions
        """Whether the sequence tells the scanner where its slices are."""
