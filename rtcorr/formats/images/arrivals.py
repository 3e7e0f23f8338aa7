"""Noticing the files that a scanner exports, by listing folders, since a network share raises no events."""

import os
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rtcorr.formats.images import parrec
from rtcorr.formats.images.planes import Plane, Series
from rtcorr.formats.images.reading import is_worth_reading, read_image_file
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn

# A folder is listed at every look for this long after its last new file. The others take turns.
_BUSY_S, _TURN_S = 120.0, 0.001
# A file that fails is reported once it has not changed for this long, and then watched for a while.
_SETTLED_S, _FORGOTTEN_S = 2.0, 120.0
_RETRY_S = 0.25
# Windows gives a file its whole size before it fills it, in blocks of at least this size.
_BLOCK_BYTES, _TAIL_BYTES = 4096, 1 << 16


class Arrival(NamedTuple):
    """A whole file."""

    path: Path
    series: Series
    planes: list[Plane]


@dataclass(slots=True)
class _Unread:
    stamp: object = None
    changed_s: float = 0.0
    tried_s: float = 0.0
    reported: bool = False


class Arrivals:
    """The files under a folder that come after the start, and the earlier ones of the first series."""

    def __init__(self, root: Path, warn: Warn) -> None:
        if not root.is_dir():
            raise InputError("--follow needs the folder that the scanner exports to; check its name")
        self._root, self._warn = root, warn
        self._names: dict[Path, set[str]] = {root: set()}
        self._turns, self._busy = deque([root]), dict[Path, float]()
        self._unread: dict[Path, _Unread] = {}
        self._zeros: dict[str, int] = {}
        self._list(root)
        self._old, self._unread, self._busy = list(self._unread), {}, {}

    def look(self) -> list[Arrival]:
        """Return the files that have become whole since the last look, by series and volume."""
        now_s = time.monotonic()
        self._busy = {folder: at_s for folder, at_s in self._busy.items() if now_s - at_s < _BUSY_S}
        for folder in {self._root, *self._busy}:
            self._list(folder)
        until_s = time.monotonic() + _TURN_S
        for _ in range(len(self._turns) - 1):
            if time.monotonic() >= until_s:
                break
            self._turns.rotate()
            if self._turns[0] not in self._busy:
                self._list(self._turns[0])
        found = [arrival for path in list(self._unread) if (arrival := self._try(path))]
        if found and self._old:
            found += self._earlier_files(found[0])
        return sorted(found, key=lambda one: (one.series.number or 0, one.planes[0].volume))

    def _list(self, folder: Path) -> None:
        try:
            names = set(os.listdir(folder))  # noqa: PTH208 (It makes no objects for the old files.)
        except OSError:  # The share may be back soon, with the same files.
            return
        new, self._names[folder] = names - self._names[folder], names
        for path in (folder / name for name in sorted(new) if is_worth_reading(name)):
            self._busy[folder] = time.monotonic()
            if not path.is_dir():
                self._unread[path] = _Unread()
            elif not path.is_symlink():
                self._turns.extend([path] * (path not in self._names))
                self._names[path], self._busy[path] = set(), time.monotonic()
                self._list(path)

    def _try(self, path: Path) -> Arrival | None:
        unread, now_s = self._unread[path], time.monotonic()
        pixels = (parrec.partner(path, ".rec") if path.suffix.lower() == ".par" else None) or path
        if (stamp := _stamp(path, pixels)) != unread.stamp:
            unread = self._unread[path] = _Unread(stamp, now_s)
        settled = now_s - unread.changed_s > _SETTLED_S
        if stamp is None or now_s - unread.changed_s > _FORGOTTEN_S:
            del self._unread[path]
            return None
        if unread.reported or (unread.tried_s and now_s - unread.tried_s < _RETRY_S):
            return None
        unread.tried_s, zeros = now_s, _trailing_zeros(pixels)
        try:
            series, planes = read_image_file(path)
        except InputError as error:
            if settled:
                unread.reported = True
                self._warn(f"{error}. It is left out")
            return None
        usual = self._zeros.get(series.key, 0)
        if _stamp(path, pixels) != stamp or (zeros >= usual + _BLOCK_BYTES and not settled):
            return None
        self._zeros[series.key] = max(usual, min(zeros, _TAIL_BYTES - _BLOCK_BYTES + 1))
        del self._unread[path]
        return Arrival(path, series, planes)

    def _earlier_files(self, first: Arrival) -> Iterator[Arrival]:
        """Yield what the first series had before the start: the newest old files, up to another scan's."""
        beside = [(stamp, p) for p in self._old if p.parent == first.path.parent and (stamp := _stamp(p))]
        self._old = []
        for _, path in sorted(beside, reverse=True):
            with suppress(InputError):
                series, planes = read_image_file(path)
                adjacent = abs((series.number or 0) - (first.series.number or 0)) == 1
                if series.key == first.series.key:
                    yield Arrival(path, series, planes)
                elif not adjacent or series.parts == first.series.parts:
                    return


def _stamp(*paths: Path) -> list[tuple[int, int]] | None:
    try:
        return [(status.st_mtime_ns, status.st_size) for status in map(Path.stat, paths)]
    except OSError:
        return None


def _trailing_zeros(path: Path) -> int:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                file.seek(max(file.seek(0, os.SEEK_END) - _TAIL_BYTES, 0))
                tail = file.read(_TAIL_BYTES)
            return len(tail) - len(tail.rstrip(b"\0"))
    return 0
