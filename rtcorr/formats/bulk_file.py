"""Reading and writing a file at offsets, with large pieces going past the system's file cache.

Filling the cache with a frame takes about as much processor time as correcting it. Direct I/O takes a
fifth of that, but only for whole blocks that lie alike in memory and in the file. The ends of a piece go
through the cache, so the file has no padding. So does all of it where the system offers no direct I/O.
"""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from rtcorr.scan.readout import Bytes

_BLOCK_BYTES = 4096
# A direct write waits for the disk, which for less than this takes longer than the cache.
_LARGE_BYTES = 256 * 1024


class BulkFile:
    """One that is not `writable` uses the cache, since it may be read many times over."""

    def __init__(self, path: Path, *, writable: bool) -> None:
        self.number = os.open(path, os.O_RDWR if writable else os.O_RDONLY)
        """Its descriptor. Syncing that covers the direct writes too."""
        self._direct: int | None = None
        if writable and hasattr(os, "O_DIRECT"):
            with suppress(OSError):
                self._direct = os.open(path, os.O_RDWR | os.O_DIRECT)

    def close(self) -> None:
        os.close(self.number)
        if self._direct is not None:
            os.close(self._direct)

    def write(self, pieces: Sequence[Bytes], at: int) -> None:
        """Write the pieces one after another."""
        size = sum(map(len, pieces))
        if self._direct is None or size < _LARGE_BYTES:
            self._write_cached(memoryview(b"".join(pieces)), at)
            return
        data = _blocks(at, size)[at % _BLOCK_BYTES :][:size]
        np.concatenate([np.frombuffer(piece, np.uint8) for piece in pieces], out=np.asarray(data))
        done, last = -at % _BLOCK_BYTES, size - (at + size) % _BLOCK_BYTES
        self._write_cached(data[:done], at)
        with suppress(OSError):  # If the disk is at fault, the cached write or the sync names the cause.
            done += os.pwrite(self._direct, data[done:last], at + done)
        self._write_cached(data[done:], at + done)

    def read(self, size: int, at: int) -> memoryview:
        """Return so many bytes, or fewer if the file ends first."""
        if self._direct is not None and size >= _LARGE_BYTES:
            blocks, before = _blocks(at, size), at % _BLOCK_BYTES
            with suppress(OSError):
                if os.preadv(self._direct, [blocks], at - before) >= before + size:
                    return blocks[before : before + size].toreadonly()
        return memoryview(os.pread(self.number, size, at))

    def _write_cached(self, data: memoryview, at: int) -> None:
        while data:
            written = os.pwrite(self.number, data, at)
            data, at = data[written:], at + written


def _blocks(at: int, size: int) -> memoryview:
    """Return aligned memory for the whole blocks that hold this part of a file."""
    size += at % _BLOCK_BYTES + -(at + size) % _BLOCK_BYTES
    memory = np.empty(size + _BLOCK_BYTES, np.uint8)
    return memory.data[-memory.ctypes.data % _BLOCK_BYTES :][:size]
