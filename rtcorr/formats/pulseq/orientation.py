"""How a sequence's x, y and z lie against the scanner's read, phase and slice directions.

Siemens' interpreter plays x, y and z along −read, −phase and −slice in its mode "XYZ in TRA". Its older
mode, "old/compat", has x along +read. The raw data do not record the mode. docs/pulseq.md gives the evidence.
"""

import struct
from functools import lru_cache
from itertools import permutations

import numpy as np

SIGNS = {"xyz": (-1, -1, -1), "compat": (1, -1, -1), "plain": (1, 1, 1)}
ORDERS = list(permutations(range(3)))
"""The ways in which x, y and z may be an image's read, phase and slice axes."""

OFFSET_UNIT_M = 1e-5
_POSE = struct.Struct("<12f")
_MEANINGS = {
    "xyz": "x, y and z run against read, phase and slice (Siemens' XYZ in TRA)",
    "compat": "x runs along read, and y and z against phase and slice (Siemens' old/compat)",
    "plain": "x, y and z run along read, phase and slice",
}


def orientation(given: str, version: tuple[int, int], *, siemens: bool) -> tuple[str, str]:
    """Return a key of `SIGNS`, and in words what it means and why it holds."""
    if given != "auto":
        mode, reason = given, "as the settings say"
    elif not siemens:
        mode, reason = "plain", "since the header does not name Siemens as the vendor"
    elif version >= (1, 4):
        mode, reason = "xyz", "the interpreter's default since Pulseq 1.4"
    else:
        mode, reason = "compat", "the interpreter's default before Pulseq 1.4"
    return mode, f"{_MEANINGS[mode]}, {reason}"


@lru_cache(1024)
def moved(pose: bytes, order: int, offset: int) -> bytes:
    """Return the pose of a slice with one of the `ORDERS`, which lies `offset` units along its normal."""
    values = np.array(_POSE.unpack(pose)).reshape(4, 3)
    chosen = list(ORDERS[order])
    normal = (values[1:] if values[1:].any() else np.eye(3))[chosen[2]]
    return _POSE.pack(*(values[0] + 1e3 * OFFSET_UNIT_M * offset * normal), *values[1:][chosen].ravel())


def restored(pose: bytes, order: int, offset: int) -> bytes:
    """Return the scanner's pose, from which `moved` made this one."""
    return moved(moved(pose, 0, -offset), ORDERS.index(tuple(np.argsort(ORDERS[order]))), 0)
