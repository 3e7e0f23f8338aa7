"""A sequence, read from its file."""

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from rtcorr.formats.pulseq.file import read_file
from rtcorr.formats.pulseq.layout import Layout
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan import limits
from rtcorr.scan.protocol import Space


@dataclass(frozen=True, slots=True, eq=False)
class Sequence:
    """A file, and the scan that it describes."""

    name: str
    content: bytes
    digest: str
    layout: Layout


def load(path: Path, scanner: Space | None) -> Sequence:
    """Return the sequence in a file. `scanner` is as for `Layout`."""
    if not path.is_file():
        raise InputError(f"the sequence {path} does not exist; check its name")
    limits.check("the sequence file's size in bytes", path.stat().st_size, limits.SEQUENCE_BYTES)
    return _parse(path.read_bytes(), printable(path.name, 200), scanner)


@lru_cache(4)
def _parse(content: bytes, name: str, scanner: Space | None) -> Sequence:
    file = read_file(content, name)
    try:
        return Sequence(name, content, hashlib.sha256(content).hexdigest(), Layout(file, scanner))
    except InputError as error:
        raise InputError(f"the sequence {name} cannot be used: {error}") from None
