"""Where each slice's readouts are stored, so that a worker can read its own alone."""

import struct
from array import array
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from rtcorr.formats.raw import Scan
from rtcorr.runtime.arrays import Int
from rtcorr.scan.readout import GHOST_NAVIGATOR, HEAD_BYTES, Span, is_auxiliary

# The flags, the slice, and the counters in which volumes may be counted: phase, repetition and set.
_FIELDS = struct.Struct("<2xQ238xH2x3H")


@dataclass(frozen=True, slots=True, eq=False)
class Index:
    """A scan's spans."""

    opening: Span
    """All readouts up to the first of the third repetition. They show how many readouts make a frame."""
    slices: dict[int, Int]
    """By counter, the spans [n, 2] after the opening that hold any of the slice's readouts."""


class SpanList:
    """Rising spans, with neighbours joined."""

    def __init__(self) -> None:
        self._edges = array("q")

    def add(self, span: Span) -> None:
        if self._edges and self._edges[-1] >= span[0]:
            self._edges[-1] = span[1]
        else:
            self._edges.extend(span)

    def array(self) -> Int:
        """Return them with shape (n, 2)."""
        return np.array(self._edges, np.int64).reshape(-1, 2)


def index_scan(scan: Scan) -> Index:
    """Read a scan's readout headers, but not its samples."""
    opening: Span | None = None
    slices, repetitions = defaultdict[int, SpanList](SpanList), set[int]()
    for span, heads in scan.heads():
        if early := len(repetitions) < 3:
            opening = ((opening or span)[0], span[1])
        for start in range(0, len(heads) - HEAD_BYTES + 1, HEAD_BYTES):
            flags, counter, *volume = _FIELDS.unpack_from(heads, start)
            if not is_auxiliary(flags):
                if not flags & GHOST_NAVIGATOR:
                    repetitions.add(sum(volume))
                own = slices[counter]
                if not early:
                    own.add(span)
    return Index(opening or (0, 0), {n: own.array() for n, own in sorted(slices.items())})
