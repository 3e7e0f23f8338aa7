"""The lock by which long work on a recorded run keeps ``rtcorr prune`` from deleting it."""

import fcntl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rtcorr.formats.recording import DESCRIPTION


@contextmanager
def reading(raw: Path) -> Iterator[None]:
    """Hold a run, beside any other readers. An MRD file, or a file system with no locks, is not held."""
    with ExitStack() as stack:
        with suppress(OSError):
            fcntl.flock(stack.enter_context((raw / DESCRIPTION).open("rb")), fcntl.LOCK_SH)
        yield


@contextmanager
def alone(folder: Path) -> Iterator[None]:
    """Hold a run against all readers. Raises `BlockingIOError` if it has one."""
    with (folder / DESCRIPTION).open("r+b") as file:  # NFS locks only what is open for writing.
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
