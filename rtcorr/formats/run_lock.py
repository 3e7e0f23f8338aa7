"""The lock by which long work on a recorded run keeps ``rtcorr prune`` from deleting it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from rtcorr.formats.recording import DESCRIPTION


@contextmanager
def reading(raw: Path) -> Iterator[None]:
    """Hold a run, beside any other readers. An MRD file, or a file system with no locks, is not held."""
    with ExitStack() as stack:
        with suppress(OSError):
            file = stack.enter_context((raw / DESCRIPTION).open("rb"))
            import fcntl  # POSIX alone has it, and recordings. MRD files are exported anywhere.

            fcntl.flock(file, fcntl.LOCK_SH)
        yield


@contextmanager
def alone(folder: Path) -> Iterator[None]:
    """Hold a run against all readers. Raises `BlockingIOError` if it has one."""
    import fcntl

    with (folder / DESCRIPTION).open("r+b") as file:  # NFS locks only what is open for writing.
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
