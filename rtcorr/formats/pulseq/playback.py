"""Following a sequence through a scan's readouts, and giving each its counters, place, k and times."""

import struct
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.pulseq import header
from rtcorr.formats.pulseq.choice import Clues
from rtcorr.formats.pulseq.orientation import OFFSET_UNIT_M, ORDERS, SIGNS, moved, orientation, restored
from rtcorr.formats.pulseq.sequence import Sequence
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn
from rtcorr.scan.readout import LAST_IN_SLICE, NOISE, TICK_S, Bytes
from rtcorr.trajectories.sequence import COLUMNS

# The flags, time stamp, samples, position, average and repetition.
_ARRIVED = struct.Struct("<2xQ8xI12xH146x12s52xH6xH")
# From byte 174: the encoding space, columns, dwell time and pose; the counters; and two of the user's
# counters, which note how the pose was changed.
_REWRITTEN, _AT = struct.Struct("<2Hf48s12s9H12sHh"), 174
_FLAGS = struct.Struct("<Q")
_REMEDY = "give the .seq that the scanner played"


@dataclass(slots=True)
class Position:
    """How far a scan has come."""

    readouts: int = 0
    samples: int = 0
    rounds: int = 0
    """How often the scanner has started the sequence again."""
    adc: int = 0
    sample: int = 0
    """Within that ADC, which the scanner may split into several readouts."""
    segment: int = -1
    counters: tuple[int, int] = (0, 0)
    """The scanner's own average and repetition."""
    first_stamp: int = 0
    first_adc: int = 0
    lag_s: tuple[float, float] = (0.0, 0.0)
    """From the first ADC to the latest: by the time stamps, and by the sequence."""
    place: bytes = b""
    """The first readout's position."""
    moves: bool = False
    """Whether the scanner has given any other."""


class Playback:
    """Takes the readouts of one scan in order. `xml` is its header, which may have been through here before.

    Parameters
    ----------
    mode
        The setting ``sequence_axes``.
    whole
        The position at the scan's end, if that is known beforehand.
    """

    def __init__(self, sequence: Sequence, xml: str, mode: str, whole: Position | None = None) -> None:
        self.sequence, self.position, layout = sequence, Position(), sequence.layout
        self._rows, protocol = layout.rows, parse_header(xml)
        self._again, self._clues = protocol.sequenced, Clues.of(xml)
        self._signed = bool(layout.signature) and self._clues.signature == layout.signature
        if self._again and mode == "auto":
            mode = list(SIGNS)[int(protocol.parameters.get("sequenceAxes", 0)) % len(SIGNS)]
        mode, meaning = orientation(mode, layout.version, siemens=protocol.siemens)
        read, phase, normal = order = layout.axes.order
        self._order, signs = ORDERS.index(order), np.array(SIGNS[mode])
        self._scale = signs[[read, phase]] * layout.space.fov_m * layout.axes.radius_per_m
        # A scanner that is told of the slices gives each its own position. Otherwise all have the middle's.
        slices = len(layout.offsets_m)
        self._placed = layout.places_slices and (protocol.declared("slice") or 1) == slices
        self._placed = bool(protocol.parameters.get("scannerPlacesSlices", self._placed))
        self._placed = whole.moves if whole and slices > 1 and not self._again else self._placed
        self._offsets = [
            0 if self._placed else round(signs[normal] * m / OFFSET_UNIT_M) for m in layout.offsets_m
        ]
        self._paths: dict[tuple[int, int], Real] = {}

        looped = self._rows[layout.loop_start or 0 :]
        repetitions = looped["repetition"][looped["flags"] & LAST_IN_SLICE > 0]
        self._round_volumes = layout.volumes - int(repetitions.min(initial=layout.volumes))
        volumes = layout.volumes + self._round_volumes * (whole.rounds if whole else 0)
        if not whole and layout.volumes == layout.averages == 1:
            volumes = (protocol.declared("repetition") or 1) * (protocol.declared("average") or 1)
        facts = {"sequenceAxes": list(SIGNS).index(mode), "scannerPlacesSlices": int(self._placed)}
        notes = header.Notes(sequence.name, sequence.digest, meaning)
        self.warnings = list(layout.warnings)
        if self._clues.signature and not layout.signature:
            self.warnings.append(
                f"{sequence.name} has no signature, so only its counts and timing are held against the scan; "
                "if its gradients are not those that were played, the image is wrong"
            )
        shown_m, own_m = sorted(protocol.recon.fov_m), sorted(layout.space.fov_m)
        if self._signed and not np.allclose(shown_m, own_m, 0.02):
            self.warnings.append(
                f"the scanner's FOV is {1e3 * shown_m[0]:g} × {1e3 * shown_m[1]:g} mm, unlike the "
                "sequence's; if it scaled the gradients to that, the voxels' size is wrong"
            )
        self.xml = header.with_layout(xml, layout, volumes, facts, notes)

    def resume(self, heads: Iterable[Bytes]) -> None:
        """Carry on after readouts that were described and stored. Those to come are as the scanner's."""
        for head in heads:
            self.advance(head)
        self._again, self.position.place, self.position.moves = False, b"", False

    def check_header(self) -> None:
        """Refuse a file that the scanner did not play, or not as it is written."""
        for axis, percent in zip("xyz", self._clues.scales_percent, strict=False):
            if percent != 100:
                effect = "that axis is not encoded" if percent == 0 else "the sequence's k does not hold"
                raise InputError(
                    f"the {axis} gradient of {self.sequence.name} was scaled to {percent:g}% on the scanner, "
                    f"so {effect}; give a scan with all gradients at 100%"
                )
        if (played := self._clues.signature) and (own := self.sequence.layout.signature) and not self._signed:
            raise InputError(
                f"the scanner played a sequence of signature {played}, but {self.sequence.name} has "
                f"{own}; {_REMEDY}, or if this is the same one written again, delete its [SIGNATURE]"
            )

    def advance(self, head: Bytes) -> int | None:
        """Move on by a readout, and return its ADC; None for noise that the scanner measured on its own."""
        flags, stamp, samples, place, average, repetition = _ARRIVED.unpack_from(head)
        at, rows, layout = self.position, self._rows, self.sequence.layout
        if flags & NOISE and not (
            at.adc < len(rows) and rows["flags"][at.adc] & NOISE and rows["samples"][at.adc] == samples
        ):
            return None
        if at.adc == len(rows):
            if layout.loop_start is None or not (self._signed or (average, repetition) != at.counters):
                raise self.misfit(f"more than {at.readouts} readouts")
            at.adc, at.rounds = layout.loop_start, at.rounds + 1
        adc, left = at.adc, int(rows["samples"][at.adc]) - at.sample
        if samples > left or not samples or (samples < left and layout.lines):
            raise self.misfit(
                f"a readout of {samples} samples where {left} are due, after {at.readouts} others"
            )
        if not at.sample and not at.rounds and layout.starts_s is not None:
            if not at.readouts:
                at.first_stamp, at.first_adc = stamp, adc
            planned_s = layout.starts_s[adc] - layout.starts_s[at.first_adc]
            at.lag_s = TICK_S * (stamp - at.first_stamp), planned_s
        if not rows["flags"][adc] & NOISE:
            at.place = at.place or place
            at.moves |= place != at.place
        at.segment = at.segment + 1 if at.sample or rows["continues"][adc] else 0
        at.adc, at.sample = (adc + 1, 0) if samples == left else (adc, at.sample + samples)
        at.readouts, at.samples = at.readouts + 1, at.samples + samples
        at.counters = average, repetition
        return adc

    def describe(self, head: Bytes, trajectory: Real) -> tuple[Bytes, Real]:
        """Return the next readout's header and trajectory[sample, column]. Its own columns come last."""
        first = self.position.sample
        if (adc := self.advance(head)) is None:
            return head, trajectory
        at, samples = self.position, len(trajectory)
        flags, _, path, step, average, counter, echo, repetition, _ = self._rows[adc].tolist()
        _, _, dwell_us, pose, table, *_, user, order, offset = _REWRITTEN.unpack_from(head, _AT)
        if self._again and trajectory.shape[1] >= COLUMNS and order < len(ORDERS):
            pose, trajectory = restored(pose, order, offset), trajectory[:, COLUMNS:]
        elif at.moves and not self._placed and len(self._offsets) > 1 and not self._again:
            raise InputError(
                "the scanner gives the slices their positions, though its header does not declare them; "
                "correct the recorded raw data offline"
            )
        columns = np.zeros((samples, COLUMNS), np.float32)
        if path >= 0:
            columns = self._path(path, echo)[first : first + samples]
            dwell_us = 1e6 * self.sequence.layout.paths[path].dwell_s
        if trajectory.shape[1]:
            columns = np.hstack([columns, trajectory])
        if (repetition := repetition + at.rounds * self._round_volumes) > 0xFFFF or at.segment > 0xFFFF:
            raise self.misfit("more volumes or segments than MRD can count")
        new, offset = bytearray(head), self._offsets[counter]
        _FLAGS.pack_into(new, 2, flags & ~LAST_IN_SLICE if at.sample else flags)
        _REWRITTEN.pack_into(
            new, _AT, 0, columns.shape[1], dwell_us, moved(pose, self._order, offset), table,
            step, 0, average, counter, echo, 0, repetition, 0, at.segment, user, self._order, offset,
        )  # fmt: skip
        return bytes(new), columns

    def _path(self, path: int, echo: int) -> Real:
        """Return an ADC's columns, as `rtcorr.trajectories.sequence` reads them."""
        if (path, echo) not in self._paths:
            layout = self.sequence.layout
            adc, origin_s = layout.paths[path], 0 if layout.spin_echo else layout.echo_times_s[echo]
            times_s = adc.dephasing_s - origin_s + adc.dwell_s * np.arange(len(adc.k_per_m))
            columns = np.column_stack([layout.axes.path(adc) * self._scale, times_s])
            self._paths[path, echo] = np.ascontiguousarray(columns, np.float32)
        return self._paths[path, echo]

    def finish(self, warn: Warn) -> Position:
        """Hold the scan's end against the sequence's, and return it."""
        at, name = self.position, self.sequence.name
        if at.adc < len(self._rows):
            if not self._signed:
                raise self.misfit(f"{at.readouts} readouts with {at.samples} samples")
            warn(f"the scan was stopped after {at.adc} of the {len(self._rows)} ADCs of {name}")
        stamped_s, planned_s = at.lag_s
        if not self._signed and stamped_s > 0 and abs(stamped_s - planned_s) > 0.03 * planned_s + 2 * TICK_S:
            warn(
                f"the readouts' time stamps span {stamped_s:.3g} s, and the ADCs of {name} "
                f"{planned_s:.3g} s; {_REMEDY}"
            )
        return replace(at)

    def misfit(self, found: str) -> InputError:
        """Return the error for data that have what is `found`."""
        samples = self._rows["samples"]
        return InputError(
            f"the sequence {self.sequence.name} does not fit the data: it has {len(samples)} ADCs with "
            f"{samples.sum(dtype=np.int64)} samples per coil, and the data have {found}; {_REMEDY}"
        )
