"""Bounds on what is accepted, set above real protocols and checked before anything is allocated."""

from rtcorr.runtime.errors import InputError

MIB = 1 << 20

MESSAGE_BYTES = 128 * MIB
"""One wire frame, one MRD message, or one journal record's part."""
READOUTS_PER_MESSAGE = 4096
TEXT_BYTES = 4 * MIB
"""The XML header, and any other text."""
XML_DEPTH = 32
XML_ELEMENTS = 50_000
MATRIX = 1024
COILS = 256
COIL_PIXELS = 1 << 25
"""Coils × pixels of one slice: 128 coils at 512²."""
SLICES = 512
ECHOES = 32
NAVIGATORS = 1024
TRAJECTORY_COLUMNS = 32
FRAME_SAMPLES = 1 << 22
"""Per coil."""
UNASSEMBLED_BYTES = 2048 * MIB
"""Readouts of one run that wait for the rest of their frames."""
PROBE_BYTES = 2048 * MIB
"""A field camera's file, which is held in memory and copied into each recording."""
SEQUENCE_BYTES = 512 * MIB
SEQUENCE_SAMPLES = 1 << 25
"""Of a Pulseq sequence's excitations, counting those that are read alike as one."""


def check(what: str, value: int, most: int) -> None:
    """Refuse a size that is over its limit."""
    if value > most:
        raise InputError(f"{what} is {value}, over the limit of {most}; the data are damaged, or too large")
