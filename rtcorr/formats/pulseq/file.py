"""A ``.seq`` file's events, decoded by pypulseq.

pypulseq takes time and memory for every block, and an fMRI run has a million. So it is given a copy of the
file with one block for each distinct event, and the true blocks stay a table of IDs.
"""

import tempfile
import threading
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtcorr.formats.pulseq import text
from rtcorr.formats.pulseq.events import Gradient, Pulse, Window, gradient_of, pulses_of, window_of
from rtcorr.formats.pulseq.text import ADC, DURATION, GX, GZ, RF
from rtcorr.runtime.arrays import Int, Real
from rtcorr.runtime.errors import InputError, as_input_error, printable

_LIBRARIES = ("[VERSION]", "[DEFINITIONS]", "[RF]", "[GRADIENTS]", "[TRAP]", "[ADC]", "[DELAYS]")
_KNOWN_EXTENSIONS = {"LABELSET", "LABELINC", "TRIGGERS", "DELAYS", "ROTATIONS", "RF_SHIMS"}
_OLDEST, _NEWEST = (1, 2), (1, 5)
_LONGEST_SHAPE = 1 << 22
# A value given twice is followed by how many more times it comes.
_EMPTY_RUN = ("9", "9", "-2")
# pypulseq checks little, so damage shows as any of these.
_DAMAGE = (
    ValueError, LookupError, TypeError, RuntimeError, ArithmeticError, AttributeError, NameError,
    AssertionError,
)  # fmt: skip
_FILTERS = threading.Lock()


@dataclass(frozen=True, slots=True, eq=False)
class SequenceFile:
    """The blocks of a sequence, and their events by ID."""

    version: tuple[int, int]
    definitions: dict[str, str]
    signature: str
    blocks: Int
    """As `text.block_table` gives them."""
    durations_s: Real
    pulses: dict[int, Pulse]
    gradients: dict[int, Gradient]
    windows: dict[int, Window]
    extensions: text.Extensions

    def numbers(self, key: str) -> list[float]:
        """Return a definition's positive numbers; none if it is absent or holds anything else."""
        try:
            values = [float(word) for word in self.definitions.get(key, "").split()]
        except ValueError:
            return []
        return values if all(0 <= value < 1e6 for value in values) and any(values) else []


def read_file(content: bytes, name: str) -> SequenceFile:
    """Return the sequence in a file's bytes."""
    parts = text.sections(content)
    if not parts.keys() >= {"[VERSION]", "[BLOCKS]"}:
        raise InputError(
            f"{name} has no [VERSION] and [BLOCKS], so it is no Pulseq text file; give the .seq that the "
            "scanner played"
        )
    with as_input_error(f"{name} is damaged or cut short", "write or copy it again", *_DAMAGE):
        stated = text.entries(parts["[VERSION]"])
        if not _OLDEST <= (version := (int(stated["major"]), int(stated["minor"]))) <= _NEWEST:
            raise InputError(f"{name} is of Pulseq {version[0]}.{version[1]}; write it with 1.2 to 1.5")
        blocks = text.block_table(parts.pop("[BLOCKS]"))
        extensions = text.extensions(parts, blocks)
        if unknown := printable(", ".join(sorted(extensions.kinds - _KNOWN_EXTENSIONS)), 60):
            raise InputError(f"{name} uses the extension {unknown}, which is not known here; leave it out")
        return _decode(parts, version, blocks, extensions)


def _decode(
    parts: dict[str, str], version: tuple[int, int], blocks: Int, extensions: text.Extensions
) -> SequenceFile:
    old = version < (1, 4)
    columns = {RF: blocks[:, RF], GX: blocks[:, GX : GZ + 1], ADC: blocks[:, ADC]}
    columns |= {DURATION: blocks[:, DURATION]} if old else {}
    events = [(column, n) for column, ids in columns.items() for n in np.unique(ids).tolist() if n]
    sequence = _with_one_block_each(parts, events, version)
    numbers = {event: number for number, event in enumerate(events, 1)}

    def decoded(column: int, name: str) -> Any:
        return ((n, getattr(sequence.get_block(at), name)) for (c, n), at in numbers.items() if c == column)

    durations_s = blocks[:, DURATION] * float(sequence.block_duration_raster)
    if old:  # A block lasts as long as its longest event.
        durations_s[:] = 0
        for column, ids in columns.items():
            used, which = np.unique(ids, return_inverse=True)
            own_s = np.array([sequence.block_durations[numbers[column, n]] if n else 0 for n in used])
            durations_s = np.maximum(durations_s, own_s[which].reshape(len(blocks), -1).max(axis=1))
    raster_s = float(sequence.grad_raster_time)
    return SequenceFile(
        version,
        text.entries(parts.get("[DEFINITIONS]", "")),
        text.signature(parts),
        blocks,
        durations_s,
        pulses_of(decoded(RF, "rf")),
        {n: gradient_of(event, raster_s, stated_ends=version >= (1, 5)) for n, event in decoded(GX, "gx")},
        {n: window_of(event) for n, event in decoded(ADC, "adc")},
        extensions,
    )


def _with_one_block_each(
    parts: dict[str, str], events: list[tuple[int, int]], version: tuple[int, int]
) -> Any:
    """Return pypulseq's sequence of a file whose blocks hold these events, by column and ID."""
    import pypulseq  # Slow to import.

    lines, width = [], 6 if version == (1, 2) else 7
    for heading in _LIBRARIES:
        if rows := list(text.rows(parts.get(heading, ""))):
            lines += ["", heading, *map(" ".join, rows)]
    if shapes := list(_shape_lines(parts.get("[SHAPES]", ""), all_compressed=version < (1, 4))):
        lines += ["", "[SHAPES]", *shapes]
    lines += ["", "[BLOCKS]"]
    for number, (column, event) in enumerate(events, 1):
        lines.append(" ".join(map(str, [number, *(event * (n == column) for n in range(width))])))
    sequence = pypulseq.Sequence(pypulseq.Opts(), use_block_cache=False)
    with tempfile.TemporaryDirectory() as folder, _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pypulseq")  # It warns of every version but its own.
        (path := Path(folder) / "events.seq").write_text("\n".join(lines) + "\n\n", "ascii", "replace")
        sequence.read(str(path), remove_duplicates=False)
    return sequence


def _shape_lines(section: str, *, all_compressed: bool) -> Iterator[str]:
    """Yield the shapes as pypulseq can read them."""
    for shape in "\n".join(map(" ".join, text.rows(section))).split("shape_id ")[1:]:
        number, size, *values = shape.splitlines()
        if (samples := int(size.removeprefix("num_samples"))) > _LONGEST_SHAPE:
            raise ValueError(f"a shape has over {_LONGEST_SHAPE} samples")
        yield from ("", f"shape_id {number}", size, *values)
        # pypulseq 1.5.0 fails on an old shape that compression has not shortened, as a spiral's.
        if all_compressed and len(values) == samples:
            yield from _EMPTY_RUN
