"""A file for HDF5 to write to, since that library crashes the process once a write has failed."""

import io
from pathlib import Path
from typing import Any


class ForgivingFile(io.FileIO):
    """From the disk's first refusal on, writes are kept in memory. Call `check` often, and after the last."""

    def __init__(self, path: Path, mode: str) -> None:
        super().__init__(path, mode)
        self._failure: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        """Raise the disk's error, if there was one."""
        if self._failure:
            raise self._failure

    def write(self, data: Any, /) -> int:
        start, view, done = self.tell(), memoryview(data).cast("B"), 0
        try:
            while done < len(view) and not self._failure:
                done += super().write(view[done:])
        except OSError as error:
            self._failure = error.with_traceback(None)  # That would keep HDF5's buffer.
        if self._failure:
            self._unwritten.append((start, bytes(view)))
            self.seek(start + len(view))
        return len(view)

    def readinto(self, buffer: Any, /) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = super().readinto(view) or 0
        view[count:] = bytes(len(view) - count)
        for at, data in self._unwritten:
            low, high = max(at, start), min(at + len(data), start + len(view))
            if low < high:
                view[low - start : high - start] = data[low - at : high - at]
        return len(view)

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._failure = self._failure or error
            return size or 0
