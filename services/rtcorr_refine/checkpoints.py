"""A stage's images so far: one journal per slice, which a worker appends to and may die over."""

import contextlib
import fcntl
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtcorr.formats import journal
from rtcorr.formats.journal import Journal, Record
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr.stream import wire
from rtcorr_refine.work import Tally

Correct = Callable[[int, Callable[[Image], None], Warn], None]
"""Takes the number of images to leave out, and where to send the others and the warnings."""


def path_of(folder: Path, key: str, counter: int) -> Path:
    """Return where a slice of a stage is kept."""
    return folder / key / f"{counter}.journal"


def fill(path: Path, correct: Correct, *, keep_phase: bool) -> Tally:
    """Complete a slice's journal. It holds the images, and at last a record with the warnings."""
    path.parent.mkdir(exist_ok=True)
    with path.open("ab") as lock:
        # A worker that a cluster has given up on may still be writing. Some file systems have no locks.
        with contextlib.suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        try:
            reused, last = _examine(path)
        except InputError:  # New or damaged, and all of it can be made again.
            path.write_bytes(journal.PREAMBLE)
            reused, last = 0, {}
        if last.get("type") == "done":
            return Tally(0, reused - 1, last["warnings"])
        corrected, warnings = 0, list[str]()
        with Journal(path, writable=True) as file:
            file.resume()

            def deliver(image: Image) -> None:
                nonlocal corrected
                kept = image if keep_phase else replace(image, data=np.abs(image.data))
                header, pixels = wire.pack_image(kept, 0)
                file.append(Record((header, pixels, b""), 0))
                corrected += 1

            correct(reused, deliver, warnings.append)
            file.append(Record((wire.pack("done", warnings=warnings), b"", b""), 0))
    return Tally(corrected, reused, warnings)


def _examine(path: Path) -> tuple[int, wire.Header]:
    """Check every record, and return how many are whole, with the last one's header."""
    with Journal(path) as file:
        extent = file.extent()
        last = deque(file.records(extent.end), 1)
    return extent.records, wire.unpack(last[0].parts[0]) if last else {}
