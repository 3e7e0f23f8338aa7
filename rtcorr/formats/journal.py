"""Append-only files of checksummed records. docs/recordings.md gives the layout."""

import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from xxhash import xxh3_64, xxh3_64_intdigest

from rtcorr.formats.bulk_file import BulkFile
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits
from rtcorr.scan.readout import Bytes, Span

VERSION = 1
PREAMBLE = b"RTCORRJ\n" + struct.pack("<Q", VERSION)
START = len(PREAMBLE)

_MARK = b"RTJR"
# The mark, three lengths, the file's length at its last sync, a Unix time, and the parts' checksum.
_HEAD = struct.Struct("<4s3IQdQ")
_CHECKSUM = struct.Struct("<Q")
_HEAD_BYTES = _HEAD.size + _CHECKSUM.size
_SEARCH_BYTES = 4 * limits.MIB


def record_bytes(parts: Sequence[Bytes]) -> int:
    """Return the size of the record that holds three parts."""
    return _HEAD_BYTES + sum(map(len, parts))


def _checksum(parts: Sequence[Bytes]) -> int:
    digest = xxh3_64()
    for part in parts:
        digest.update(part)
    return digest.intdigest()


@dataclass(frozen=True, slots=True)
class Record:
    """Three byte strings, and when they arrived."""

    parts: tuple[Bytes, Bytes, Bytes]
    time_s: float


@dataclass(frozen=True, slots=True)
class Extent:
    """The whole records at the start of a file."""

    end: int = START
    records: int = 0
    first_bytes: int = 0
    """The total size of their first parts."""


@dataclass(frozen=True, slots=True)
class _Head:
    lengths: tuple[int, int, int]
    synced: int
    time_s: float
    checksum: int

    @property
    def size(self) -> int:
        return _HEAD_BYTES + sum(self.lengths)


class Journal:
    """A journal file. One thread may append while others read what it has written."""

    def __init__(self, path: Path, *, writable: bool = False) -> None:
        self._path = path
        self._file = BulkFile(path, writable=writable)
        self.end = self._synced = START
        """Where the next record goes."""
        preamble = os.pread(self._file.number, START, 0)
        if preamble != PREAMBLE:
            self.close()
            if len(preamble) == START and preamble[:8] == PREAMBLE[:8]:
                raise InputError(
                    f"{path} has a journal version that this rtcorr does not know; upgrade rtcorr"
                )
            raise InputError(f"{path} is not an rtcorr journal; restore it from a copy")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def extent(self) -> Extent:
        """Return the records before any torn tail. Damage to what was once synced is an error.

        Only the records after the last known sync are read in full; `read` checks the others.
        """
        size, at, synced = os.fstat(self._file.number).st_size, START, START
        whole, unsure = Extent(), list[_Head]()
        while (head := self._head(at)) and at + head.size <= size:
            unsure.append(head)
            at, synced = at + head.size, max(synced, head.synced)
            while unsure and whole.end + unsure[0].size <= synced:
                whole = _after(whole, unsure.pop(0))
        for head in unsure:
            if self._body(whole.end, head) is None:
                break
            whole = _after(whole, head)
        if self._synced_past(whole.end, size):
            raise self._damaged(whole.end)
        return whole

    def read(self, at: int) -> Record:
        """Return the record at an offset."""
        head = self._head(at)
        if head is None or (record := self._body(at, head)) is None:
            raise self._damaged(at)
        return record

    def records(self, end: int, at: int = START) -> Iterator[Record]:
        """Yield the records from the offset `at` to the offset `end`."""
        while at < end:
            yield (record := self.read(at))
            at += record_bytes(record.parts)

    def first_parts(self, end: int) -> Iterator[tuple[Span, bytes]]:
        """Yield each record's place and first part, which only `read` can check."""
        at = START
        while at < end:
            if (head := self._head(at)) is None:
                raise self._damaged(at)
            yield (at, at + head.size), os.pread(self._file.number, head.lengths[0], at + _HEAD_BYTES)
            at += head.size

    def resume(self) -> Extent:
        """Drop any torn tail, and prepare to append."""
        extent = self.extent()
        self.end = extent.end
        os.ftruncate(self._file.number, self.end)
        self.sync()
        return extent

    def append(self, record: Record) -> None:
        """Write a record. If that fails, the file is as it was."""
        lengths = map(len, record.parts)
        head = _HEAD.pack(_MARK, *lengths, self._synced, record.time_s, _checksum(record.parts))
        try:
            self._file.write((head, _CHECKSUM.pack(xxh3_64_intdigest(head)), *record.parts), self.end)
        except OSError:
            os.ftruncate(self._file.number, self.end)
            raise
        self.end += record_bytes(record.parts)

    def sync(self) -> None:
        """Wait until all records are on disk. If that fails, those since the last sync are dropped.

        After a failed sync the kernel may forget which pages were unwritten, so they must be written anew.
        """
        try:
            getattr(os, "fdatasync", os.fsync)(self._file.number)
        except OSError:
            self.end = self._synced
            os.ftruncate(self._file.number, self.end)
            raise
        self._synced = self.end

    def uncache(self, before: int) -> None:
        """Let the system reuse the memory that holds the file up to an offset. It can still be read."""
        if before > 0 and hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self._file.number, 0, before, os.POSIX_FADV_DONTNEED)

    def _head(self, at: int) -> _Head | None:
        raw = os.pread(self._file.number, _HEAD_BYTES, at)
        fields, checksum = raw[: _HEAD.size], raw[_HEAD.size :]
        if len(raw) < _HEAD_BYTES or checksum != _CHECKSUM.pack(xxh3_64_intdigest(fields)):
            return None
        mark, a, b, c, *rest = _HEAD.unpack_from(raw)
        return _Head((a, b, c), *rest) if mark == _MARK and max(a, b, c) <= limits.MESSAGE_BYTES else None

    def _body(self, at: int, head: _Head) -> Record | None:
        a, b, c = head.lengths
        body = self._file.read(a + b + c, at + _HEAD_BYTES)
        if len(body) < a + b + c or _checksum([body]) != head.checksum:
            return None
        return Record((body[:a], body[a : a + b], body[a + b :]), head.time_s)

    def _synced_past(self, offset: int, size: int) -> bool:
        """Return whether a later record testifies that the file was on disk beyond `offset`.

        Those that a writer has added since the file had this `size` do not count: it has mended that tail.
        """
        for start in range(offset, size, _SEARCH_BYTES):
            length = min(_SEARCH_BYTES + len(_MARK), size - start)
            block, found = os.pread(self._file.number, length, start), -1
            while (found := block.find(_MARK, found + 1)) >= 0:
                if (head := self._head(start + found)) and head.synced > offset:
                    return True
        return False

    def _damaged(self, at: int) -> InputError:
        return InputError(f"{self._path} is truncated or damaged at byte {at}; restore it from a copy")


def _after(extent: Extent, head: _Head) -> Extent:
    return Extent(extent.end + head.size, extent.records + 1, extent.first_bytes + head.lengths[0])
