"""One ADC readout, as MRD's acquisition header describes it, and batches of them."""

import builtins
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtcorr.runtime.arrays import Complex, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits

Bytes = bytes | bytearray | memoryview
Span = tuple[int, int]
"""Where stored readouts start and stop, in the rows or bytes of their file."""

HEAD_BYTES = 340
TICK_S = 2.5e-3
"""The unit of time stamps, which MRD leaves open. This is Siemens'."""
_FIELDS = struct.Struct("<2xQ4xII12xH2xH128x5Hf48s12x9H10xH")
_SIZES = struct.Struct("<2xQ24xH2xH136xH")
_OF_ONE_COIL = struct.Struct("<HQ8xI12x3H142x48s12xH4x2H2xH84x")


def flag(*numbers: int) -> int:
    """Return the mask of MRD's flags, which count from 1."""
    return sum(1 << (number - 1) for number in numbers)


FIRST_IN_SLICE, LAST_IN_SLICE, REVERSE, GHOST_NAVIGATOR = flag(7), flag(8), flag(22), flag(24)
NOISE, CALIBRATION, CALIBRATION_AND_IMAGING = flag(19), flag(20), flag(21)
DUMMY = flag(27)
COIL_CORRECTION = flag(29)
"""Marks a scan for correcting the coils' shading, or, from Siemens' converter, an ordinary image line."""
SINGLE_BAND = flag(63)
"""Marks the single-band scans in a Siemens ``.dat``. MRD has no flag for them, so this is a user's flag."""
# Noise, dummy and phase-stabilisation scans.
_UNUSED = flag(19, 27, 30, 31)
# Navigation and feedback scans. Siemens' ghost navigators have these flags too.
_FEEDBACK = flag(23, 26, 28)
_COMPRESSED = flag(53, 54, 55, 56)


NO_IMAGES = "the scan holds no image readouts; check the file, and its readouts' flags"


class FrameKey(NamedTuple):
    """The counters that the readouts of one frame share."""

    repetition: int
    slice: int
    echo: int

    def __str__(self) -> str:
        """In the scanner's counters, which `NiftiOrder.renumbered` replaces once the volume is known."""
        echo = f", echo {self.echo}" if self.echo else ""
        return f"repetition {self.repetition}, slice counter {self.slice}{echo}"


class Readout(NamedTuple):
    """The header's fields that matter here, with the header itself so that nothing is lost."""

    flags: int
    scan_counter: int
    time_stamp: int
    samples: int
    coils: int
    discard_pre: int
    discard_post: int
    centre_sample: int
    encoding_space: int
    columns: int
    dwell_us: float
    pose: bytes
    """Twelve float32: the position in mm, then the read, phase and slice directions."""
    step: int
    """The line or interleaf."""
    partition: int
    average: int
    slice: int
    echo: int
    phase: int
    repetition: int
    set: int
    segment: int
    centre_line: int
    """``idx.user[5]``, where Siemens' converter puts the number of the line with ky = 0."""
    head: Bytes
    trajectory: Real
    """Shape (sample, column), in the file's units."""
    data: Complex
    """Shape (coil, sample)."""

    @staticmethod
    def from_parts(head: Bytes, trajectory: Real, floats: Real) -> "Readout":
        """Wrap a header and its flat float32 arrays, without copying them."""
        fields = _FIELDS.unpack_from(head)
        samples, coils, columns = fields[3], fields[4], fields[9]
        if trajectory.size != samples * columns or floats.size != 2 * samples * coils:
            raise InputError(
                f"a readout's header announces {coils} coils × {samples} samples and {columns} trajectory "
                f"columns, but it holds {floats.size // 2} samples and {trajectory.size} trajectory values; "
                "convert the raw data again"
            )
        data = floats.view(np.complex64).reshape(coils, samples)
        return Readout._make((*fields, head, trajectory.reshape(samples, columns), data))

    def without_data(self) -> "Readout":
        """Return it without its arrays, which keep a whole message alive."""
        return self._replace(head=b"", trajectory=self.trajectory[:0].copy(), data=self.data[:0].copy())

    @property
    def key(self) -> FrameKey:
        return FrameKey(self.repetition, self.slice, self.echo)

    @property
    def geometry(self) -> Real:
        """`pose` with shape (4, 3)."""
        return np.frombuffer(self.pose, np.float32).reshape(4, 3).astype(np.float64)

    @property
    def place(self) -> tuple[int, int, int]:
        """Its average, line or interleaf, and segment, which tell it from its frame's other readouts."""
        return self.average, self.step, self.segment

    @property
    def kept(self) -> builtins.slice:
        """The samples that are not to be discarded."""
        return slice(self.discard_pre, self.samples - self.discard_post)

    @property
    def kept_count(self) -> int:
        return self.samples - self.discard_pre - self.discard_post

    @property
    def size(self) -> int:
        """In bytes."""
        return HEAD_BYTES + self.trajectory.nbytes + self.data.nbytes

    @property
    def calibrates(self) -> bool:
        """Whether it is part of a calibration of the coils, be it part of an image or not."""
        return bool(self.flags & (CALIBRATION | CALIBRATION_AND_IMAGING)) and not _is_unused(self.flags)

    @property
    def auxiliary(self) -> bool:
        """Whether it is neither image data nor a ghost navigator."""
        return is_auxiliary(self.flags)


@lru_cache(256)
def is_auxiliary(flags: int) -> bool:
    """Return whether flags mark a readout as neither image data nor a ghost navigator."""
    return flags & (CALIBRATION | CALIBRATION_AND_IMAGING) == CALIBRATION or _is_unused(flags)


def _is_unused(flags: int) -> bool:
    return bool(flags & (_UNUSED if flags & GHOST_NAVIGATOR else _UNUSED | _FEEDBACK))


def make_head(
    flags: int, samples: int, pose: bytes, step: int, counter: int, echo: int, volume: int, stamp: int
) -> bytes:
    """Return the header of a readout of one coil with no trajectory. `counter` is its slice."""
    return _OF_ONE_COIL.pack(1, flags, stamp, samples, 1, 1, pose, step, counter, echo, volume)


def body_floats(head: Bytes, offset: int = 0) -> tuple[int, int]:
    """Return how many float32 of trajectory and of samples a header announces, once they are in bounds."""
    flags, samples, coils, columns = _SIZES.unpack_from(head, offset)
    if flags & _COMPRESSED:
        raise InputError("the readouts are compressed, which is not supported; turn compression off")
    limits.check("a readout's coil count", coils, limits.COILS)
    limits.check("a readout's count of trajectory columns", columns, limits.TRAJECTORY_COLUMNS)
    limits.check("a readout's size in bytes", 8 * samples * coils, limits.MESSAGE_BYTES)
    return samples * columns, 2 * samples * coils


@dataclass(frozen=True, slots=True)
class Batch:
    """Readouts as they travel and are recorded: all headers, then all trajectories, then all samples."""

    heads: Bytes
    trajectories: Bytes
    samples: Bytes

    @staticmethod
    def pack(readouts: Sequence[Readout]) -> "Batch":
        """Copy readouts into a batch."""
        heads = b"".join([readout.head for readout in readouts])
        trajectories = b"".join([readout.trajectory.data for readout in readouts])
        samples = b"".join([readout.data.data for readout in readouts])
        return Batch(heads, trajectories, samples)

    @property
    def parts(self) -> tuple[Bytes, Bytes, Bytes]:
        return self.heads, self.trajectories, self.samples

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(map(len, self.parts))

    @property
    def count(self) -> int:
        return len(self.heads) // HEAD_BYTES

    def sizes(self) -> list[tuple[int, int]]:
        """Return each readout's `body_floats`, once they are seen to add up to the batch."""
        limits.check("a message's readout count", self.count, limits.READOUTS_PER_MESSAGE)
        sizes = [body_floats(self.heads, start) for start in range(0, self.count * HEAD_BYTES, HEAD_BYTES)]
        expected = (self.count * HEAD_BYTES, *(4 * sum(size[part] for size in sizes) for part in (0, 1)))
        if expected != tuple(map(len, self.parts)):
            raise InputError(
                f"headers, trajectories and samples hold {tuple(map(len, self.parts))} bytes, but the "
                f"headers call for {expected}; send 340 bytes per header, and float32 and complex64 arrays"
            )
        return sizes

    def unpack(self) -> list[Readout]:
        """Return the readouts, as views."""
        heads, sizes = memoryview(self.heads), self.sizes()
        trajectories, samples = (np.frombuffer(part, np.float32) for part in self.parts[1:])
        readouts, i, j = [], 0, 0
        for start, (m, n) in zip(range(0, len(heads), HEAD_BYTES), sizes, strict=True):
            head = heads[start : start + HEAD_BYTES]
            readouts.append(Readout.from_parts(head, trajectories[i : i + m], samples[j : j + n]))
            i, j = i + m, j + n
        return readouts
