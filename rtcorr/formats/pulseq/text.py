"""A ``.seq`` file's sections, and the tables in it that grow with the length of the scan."""

import io
import json
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from rtcorr.runtime.arrays import Int, Real

DURATION, RF, GX, GY, GZ, ADC, EXTENSION = range(7)
"""The columns of the blocks. Before Pulseq 1.4, the first holds the ID of a delay."""

_HEADING = re.compile(r"\n[ \t]*(\[[A-Z]+\]|extension[ \t]+\w+[ \t]+\d+)[ \t]*(?=\n)")


def sections(content: bytes) -> dict[str, str]:
    """Return each section's text by its heading, such as ``[RF]`` or ``extension LABELSET 1``."""
    text = io.TextIOWrapper(io.BytesIO(content), json.detect_encoding(content), "replace").read()
    parts = _HEADING.split(f"\n{text}\n")
    return {" ".join(heading.split()): body for heading, body in zip(parts[1::2], parts[2::2], strict=True)}


def rows(section: str) -> Iterator[list[str]]:
    """Yield the words of each line that is not empty or a comment."""
    return (words for line in section.splitlines() if (words := line.split()) and words[0][0] != "#")


def entries(section: str) -> dict[str, str]:
    """Return a section of keys and values."""
    return {key: " ".join(values) for key, *values in rows(section)}


def signature(parts: dict[str, str]) -> str:
    """Return the hash that a file states, which is the one that the scanner records."""
    return entries(parts.get("[SIGNATURE]", "")).get("Hash", "").lower()


def block_table(section: str) -> Int:
    """Return the IDs of each block's events, shape (block, 7). 0 stands for none."""
    if not re.search(r"^\s*\d", section, re.MULTILINE):
        raise ValueError("it has no blocks")
    table = np.loadtxt(io.BytesIO(section.encode()), np.int32, ndmin=2)[:, 1:]
    if table.shape[1] not in (6, 7) or table.min() < 0:  # Pulseq 1.2 has no extensions.
        raise ValueError("its blocks are not rows of 7 or 8 counts")
    return np.pad(table, ((0, 0), (0, 7 - table.shape[1])))


@dataclass(frozen=True, slots=True, eq=False)
class Extensions:
    """What the blocks' extensions do."""

    labels: dict[str, Int]
    """Each label's value at each ADC."""
    rotations: dict[int, Real]
    """The matrix that turns a block's gradients, by its ID."""
    rotation: Int
    """Each block's ID of that, or 0."""
    kinds: set[str]
    """All that the blocks use, such as ``TRIGGERS``."""


def extensions(parts: dict[str, str], blocks: Int) -> Extensions:
    """Follow each block's linked list of extensions."""
    links = {int(row[0]): tuple(map(int, row[1:])) for row in rows(parts.get("[EXTENSIONS]", ""))}
    tables = {
        int(heading.split()[2]): (heading.split()[1], {int(row[0]): row[1:] for row in rows(body)})
        for heading, body in parts.items()
        if heading.startswith("extension")
    }
    heads, of_block = np.unique(blocks[:, EXTENSION], return_inverse=True)
    # By label and list: whether the list sets the label, and the value that it sets or adds.
    changes = defaultdict[str, Int](lambda: np.zeros((2, len(heads)), np.int64))
    rotation, rotations, kinds = np.zeros(len(heads), np.int32), {}, set()
    for index, link in enumerate(heads.tolist()):
        listed: dict[int, tuple[int, int]] = {}
        while link:
            if link in listed:
                raise ValueError("its extensions form a circle")
            kind, entry, following = links[link]
            listed[link], link = (kind, entry), following
        # A block's settings come before its increments.
        for kind, entry in sorted(listed.values(), key=lambda one: tables[one[0]][0] != "LABELSET"):
            name, values = tables[kind][0], tables[kind][1][entry]
            kinds.add(name)
            if name == "ROTATIONS":
                rotation[index], quaternion = entry, np.roll(np.array(values, float), -1)  # From w, x, y, z.
                rotations[entry] = scipy.spatial.transform.Rotation.from_quat(quaternion).as_matrix()
            elif name in ("LABELSET", "LABELINC"):
                amount, label = int(values[0]), values[1]
                change = changes[label][:, index]
                change[:] = (1, amount) if name == "LABELSET" else (change[0], change[1] + amount)
    adcs = np.flatnonzero(blocks[:, ADC])
    labels: dict[str, Int] = {
        name: _running(*change[:, of_block])[adcs].astype(np.int32) for name, change in changes.items()
    }
    return Extensions(labels, rotations, rotation[of_block], kinds)


def _running(sets: Int, values: Int) -> Int:
    """Return a label's value after each block, which either sets it to its value or adds that."""
    sums = np.cumsum(values)
    last_set = np.maximum.accumulate(np.where(sets, np.arange(len(sets)), 0))
    return np.asarray(sums - (sums - values)[last_set])
