"""Gathering readouts into frames, without relying on first and last flags."""

from collections import defaultdict, deque
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits
from rtcorr.scan.echoes import INWARD
from rtcorr.scan.frame import Frame
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import (
    COIL_CORRECTION,
    GHOST_NAVIGATOR,
    LAST_IN_SLICE,
    FrameKey,
    Readout,
    is_auxiliary,
)

_STEPS = "kspace_encoding_step_1"


class Assembler:
    """Learns from the run's first frames how many readouts make a frame, and then counts.

    Headers and flags are often absent or wrong, so the count is taken only once a slice has moved on to
    its next repetition, or the run has ended. A live feed cannot wait for that, and calls `settle`. The
    frames and their order are the same either way.
    """

    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self._whole: int | None = None
        # If the first frames are calibrations too (flag 21), the later ones may drop interleaves.
        self._first_steps: list[int] | None = None
        self._thinned: int | None = None
        self._correction_scans = False
        # In order of their latest readouts.
        self._open: dict[FrameKey, Frame] = {}
        self._navigators: dict[FrameKey, list[Readout]] = {}
        # By slice and echo: a bit for each repetition that is over, and the open repetitions.
        self._closed: defaultdict[tuple[int, int], int] = defaultdict(int)
        self._pending: defaultdict[tuple[int, int], set[int]] = defaultdict(set)
        self._overdue: set[FrameKey] = set()
        self._strays = 0
        self.dropped: FrameKey | None = None
        """The latest frame of which a readout came after its end."""
        self._latest: deque[Frame] = deque(maxlen=2)
        self._bytes = 0
        self._echoes: set[int] = set()
        self._constants: tuple[int, ...] | None = None
        self.slices: dict[int, Readout] = {}
        """Each slice's first readout, without its arrays."""

    @property
    def undecided(self) -> bool:
        """Whether the first frames are waiting for `settle`."""
        return self._whole is None and bool(self._open)

    @property
    def echoes(self) -> int:
        """How many have come."""
        return len(self._echoes)

    def add(self, readouts: Iterable[Readout], received_s: float) -> list[Frame]:
        """Take readouts in order of arrival, and return the frames that they bring to an end."""
        ended: list[Frame] = []
        for readout in readouts:
            if is_auxiliary(readout.flags) or self._is_correction_scan(readout):
                continue
            key = readout.key
            self._bytes += readout.size
            if readout.flags & GHOST_NAVIGATOR:
                self._hold_navigator(key, readout)
                continue
            self._check(readout)
            frame, place = self._open.pop(key, None), readout.place
            twice = frame is not None and place in frame.readouts
            copied = (frame is None or twice) and self._is_copy(readout, frame)
            if copied or (frame is None and self._is_stray(key)):
                self._bytes -= readout.size
                self._open |= {key: frame} if frame else {}
                continue
            if frame is None:
                if self._whole is None and self._moved_on(key):
                    ended += self._learn()
                ended += self._learn_thinning(self._earlier(key))
                frame = self._begin(key, readout)
            self._open[key] = frame
            if twice and self._whole and not frame.problem:
                frame.problem = f"line or interleaf {readout.step} of {key} comes twice, with other samples"
                self._bytes -= readout.size
                continue
            if twice:
                raise InputError(
                    f"line or interleaf {readout.step} of {key} comes twice; the converter must number "
                    "repetitions, slices, echoes, averages and ADC segments, "
                    "and flag the scans that are not images" + self._multiband_hint
                )
            frame.readouts[place], frame.received_s = readout, received_s
            if self._navigators:
                frame.navigators += self._navigators.pop(key, ())
            if len(frame.readouts) == self._size(frame):
                ended += self._close_whole(frame)
            elif readout.flags & LAST_IN_SLICE or self._protocol.acceleration > 1:
                ended += self._learn_thinning([frame])
        limits.check("the size of the unfinished frames in bytes", self._bytes, limits.UNASSEMBLED_BYTES)
        return ended

    def settle(self, before_s: float) -> list[Frame]:
        """Return the first frames, if one looks whole and has had no readout since `before_s`."""
        if self._whole is None:
            for key, frame in self._open.items():
                if frame.received_s >= before_s:
                    continue
                followed = max(self._pending[key[1:]]) > key.repetition and not self._looks_short(frame)
                # Flag 29 alone could be a scan of the coils, with the images still to come.
                doubtful = frame.first.flags & COIL_CORRECTION and not self._protocol.siemens
                if followed or (self._looks_whole(frame) and not doubtful):
                    return self._learn()
        return []

    def overdue(self, before_s: float) -> list[Frame]:
        """Return flagged copies of the frames that have had no readout since `before_s`, each once.

        The frames stay open, since a link that was cut may come back.
        """
        late = [f for key, f in self._open.items() if f.received_s < before_s and key not in self._overdue]
        self._overdue.update(frame.key for frame in late)
        return [
            replace(f, readouts=dict(f.readouts), problem=self._shortfall(f) or f"{f.key} may be unfinished")
            for f in late
        ]

    def finish(self) -> list[Frame]:
        """Return the frames that are left at the end of the run."""
        ended = self._learn() if self.undecided else []
        ended += self._learn_thinning(list(self._open.values()))
        return ended + [self._close(frame) for frame in list(self._open.values())]

    @property
    def _multiband_hint(self) -> str:
        """Unflagged single-band scans look like a first repetition that comes twice."""
        likely = self._protocol.epi and self._protocol.multiband == 1
        return "; if the scan is multiband, give --multiband" if likely else ""

    def _is_correction_scan(self, readout: Readout) -> bool:
        """Return whether flag 29 marks a scan of the coils' shading, and not a line of the image.

        Such a scan has other sizes than the image's lines, or is followed by the same lines with no flag.
        Those of its readouts that were taken for images until then are dropped.
        """
        flagged = bool(readout.flags & COIL_CORRECTION)
        if self._correction_scans or readout.flags & GHOST_NAVIGATOR or not (flagged or self._whole is None):
            return flagged and self._correction_scans
        frame = self._open.get(readout.key)
        other = frame and frame.readouts.get(readout.place, frame.first)
        other = other or self.slices.get(readout.slice) or next(iter(self.slices.values()), None)
        if other is None or not (other.flags ^ readout.flags) & COIL_CORRECTION:
            return False
        repeated = frame is not None and readout.place in frame.readouts
        if not repeated and (other.samples, other.coils) == (readout.samples, readout.coils):
            return False
        if not flagged:
            self._start_again()
        self._correction_scans = True
        return flagged

    def _is_copy(self, readout: Readout, frame: Frame | None) -> bool:
        """Return whether the same readout has just come, header and all, as a link may repeat one."""
        frames = [frame] if frame else [last for last in self._latest if last.key == readout.key]
        for other in filter(None, (one.readouts.get(readout.place) for one in frames)):
            if bytes(other.head) == bytes(readout.head) and np.array_equal(other.data, readout.data):
                return True
        return False

    def _is_stray(self, key: FrameKey) -> bool:
        """Return whether a readout is one of a few for frames that have ended. More show a stuck counter."""
        closed = self._closed[key[1:]]
        self._strays = self._strays + 1 if closed >> key.repetition & 1 else 0
        stray = closed.bit_count() > 1 and 0 < self._strays <= (self._whole or 0)
        self.dropped = key if stray else self.dropped
        return stray

    def _start_again(self) -> None:
        """Forget the readouts with flag 29. No frame has ended yet."""
        held = (r for frame in self._open.values() for r in (*frame.navigators, *frame.readouts.values()))
        kept = [readout for readout in held if not readout.flags & COIL_CORRECTION]
        received_s = max((frame.received_s for frame in self._open.values()), default=0.0)
        self._bytes -= sum(frame.size for frame in self._open.values())
        self._constants = None
        for state in (self._open, self._pending, self._echoes, self.slices):
            state.clear()
        self.add(kept, received_s)

    def _check(self, readout: Readout) -> None:
        constants = (readout.partition, readout.encoding_space, readout.coils)
        self._constants = self._constants or constants
        if constants != self._constants:
            causes = (
                "3D scans are not supported, and kspace_encode_step_2 varies; send a 2D scan",
                "image readouts in several encoding spaces are not supported; send each as its own run",
                "the number of coils changes within the run; send each coil set as its own run",
            )
            changed = [now != before for now, before in zip(constants, self._constants, strict=True)]
            raise InputError(causes[changed.index(True)])
        if not readout.coils or readout.kept_count < 1:
            raise InputError(f"a readout of {readout.key} has no samples to use; check its discard counts")

    def _begin(self, key: FrameKey, readout: Readout) -> Frame:
        if self._closed[key[1:]] >> key.repetition & 1:
            raise InputError(
                f"a readout of {key} came after that frame had ended with {self._whole} readouts; check that "
                "the repetition counter advances, and that the header's encodingLimits cover every line, "
                "segment and average" + self._multiband_hint
            )
        if key.slice not in self.slices:
            self.slices[key.slice] = readout.without_data()
            limits.check("the number of slices", len(self.slices), limits.SLICES)
            pixels = self._protocol.recon.matrix[0] * self._protocol.recon.matrix[1]
            limits.check("coils × pixels", readout.coils * pixels, limits.COIL_PIXELS)
        self._echoes.add(key.echo)
        limits.check("the contrast counter", key.echo, INWARD - 1)
        limits.check("the number of echoes", len(self._echoes), limits.ECHOES)
        self._pending[key[1:]].add(key.repetition)
        return Frame(key)

    def _hold_navigator(self, key: FrameKey, readout: Readout) -> None:
        held = self._navigators.setdefault(key, [])
        held.append(readout)
        limits.check("a frame's navigator count", len(held), limits.NAVIGATORS)
        # Navigators that no readout follows would pile up.
        for stale in [other for other in self._navigators if other.repetition < key.repetition - 1]:
            self._bytes -= sum(navigator.size for navigator in self._navigators.pop(stale))

    def _moved_on(self, key: FrameKey) -> bool:
        """Return whether the start of this frame shows that an earlier one of its slice is over."""
        earlier = self._earlier(key)
        return len(earlier) > 1 or any(map(self._looks_whole, earlier))

    def _earlier(self, key: FrameKey) -> list[Frame]:
        """Return the open frames of a slice and echo."""
        return [self._open[key._replace(repetition=repetition)] for repetition in self._pending[key[1:]]]

    def _looks_whole(self, frame: Frame) -> bool:
        averages, steps, segments = (len(set(values)) for values in zip(*frame.readouts, strict=True))
        declared = self._protocol.declared
        if averages < (declared("average") or 1) or segments < (declared("segment") or 1):
            return False
        if len(frame.readouts) % (averages * steps):
            return False
        if (lines := declared(_STEPS) or 0) > 1:
            # An accelerated frame has one in so many, from any of the first.
            numbers, stride = frame.steps, self._protocol.acceleration
            even = numbers == list(range(numbers[0], numbers[-1] + 1, stride))
            return steps == lines or (even and steps >= lines / stride)
        # A count of one is also what a header says when nobody filled it in.
        return frame.has(LAST_IN_SLICE) or (steps == lines and self._protocol.trajectory != "cartesian")

    def _looks_short(self, frame: Frame) -> bool:
        """Return whether lines or interleaves are missing, by their numbering and the header's."""
        steps = frame.steps
        declared, last = self._protocol.counters.get(_STEPS), steps[-1]
        if declared and len(steps) < declared.count and not frame.has(LAST_IN_SLICE):
            last = max(last, declared.maximum)
        expected = last - steps[0] + 1
        # With half or more missing, it is the numbering that means something else.
        return (expected + 1) // 2 < len(steps) < expected or self._lacks_a_half(frame)

    def _lacks_a_half(self, frame: Frame) -> bool:
        """Return whether a frame's lines stop at or before the middle of those that the header declares."""
        protocol, steps, declared = self._protocol, frame.steps, self._protocol.counters.get(_STEPS)
        if not declared or not (protocol.epi or protocol.trajectory == "cartesian") or len(steps) < 2:
            return False
        # Either the limits or the matrix may be overstated.
        columns, lines = protocol.encoded.matrix[0], min(declared.count, protocol.encoded.matrix[1])
        first, last = steps[0] - declared.minimum, steps[-1] - declared.minimum
        # Readouts that are longer than a line, or counters that start elsewhere, show nothing.
        if frame.first.samples > 4 * columns or first < 0 or last >= lines:
            return False
        return 2 * (last - first) < lines and not first < lines // 2 < last

    def _learn(self) -> list[Frame]:
        frames = list(self._open.values())
        fullest = max(frames, key=lambda frame: len(frame.readouts))
        self._whole = len(fullest.readouts)
        if fullest.calibrates and not self._protocol.epi:
            self._first_steps = fullest.steps
        whole = [frame for frame in frames if len(frame.readouts) == self._whole]
        for frame in whole:
            if self._lacks_a_half(frame) or (len(whole) == 1 and self._looks_short(frame)):
                frame.problem = (
                    f"{frame.key} lacks lines or interleaves that the header's encodingLimits declare"
                )
        return [ended for frame in whole if frame.key in self._open for ended in self._close_whole(frame)]

    def _learn_thinning(self, frames: list[Frame]) -> list[Frame]:
        """Learn the size of frames that hold every n-th interleaf of the first ones, and close them."""
        if self._thinned or not (self._first_steps and self._whole):
            return []
        for frame in frames:
            first, steps = self._first_steps, frame.steps
            stride = len(first) // len(steps)
            if (
                stride > 1
                and self._protocol.acceleration in (1, stride)
                and stride * len(frame.readouts) == self._whole
                and any(steps == first[start::stride] for start in range(stride))
                and not frame.calibrates
            ):
                self._thinned = len(frame.readouts)
                whole = [other for other in self._open.values() if len(other.readouts) == self._size(other)]
                return [ended for one in whole if one.key in self._open for ended in self._close_whole(one)]
        return []

    def _size(self, frame: Frame) -> int | None:
        """Return how many readouts make this frame whole, if that is known."""
        return self._whole if self._thinned is None or frame.calibrates else self._thinned

    def _close_whole(self, frame: Frame) -> list[Frame]:
        """Close a whole frame, after the earlier repetitions of its slice, which it has overtaken."""
        key = frame.key
        repetitions = sorted(other for other in self._pending[key[1:]] if other <= key.repetition)
        return [self._close(self._open[key._replace(repetition=repetition)]) for repetition in repetitions]

    def _close(self, frame: Frame) -> Frame:
        key = frame.key
        del self._open[key]
        self._pending[key[1:]].remove(key.repetition)
        self._closed[key[1:]] |= 1 << key.repetition
        self._overdue.discard(key)
        self._latest.append(frame)
        self._bytes -= frame.size
        frame.problem = frame.problem or self._shortfall(frame)
        return frame

    def _shortfall(self, frame: Frame) -> str | None:
        if (size := self._size(frame)) in (None, len(frame.readouts)):
            return None
        return f"{frame.key} has only {len(frame.readouts)} of its {size} readouts"
