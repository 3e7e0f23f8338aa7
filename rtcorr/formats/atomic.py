"""Files that appear whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rtcorr.runtime.errors import InputError


def check_writable(path: Path, *suffixes: str) -> None:
    """Refuse an output path before the work is done, rather than after it."""
    if suffixes and not path.name.lower().endswith(suffixes):
        raise InputError(f"cannot write {path}: its name must end in {' or '.join(suffixes)}")
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder; give a file name")
    path.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: its folder is read-only; choose another")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden name with the same suffixes, which takes the place of `path` if the block succeeds."""
    draft = path.with_name(f".{secrets.token_hex(4)}-{path.name[-100:]}")
    try:
        yield draft
        sync(draft)
        draft.replace(path)
        sync(path.parent)
    finally:
        draft.unlink(missing_ok=True)


def write_whole(path: Path, content: str | bytes) -> None:
    """Put a file in place. Text is written as UTF-8."""
    with replacing(path) as draft:
        draft.write_bytes(content.encode() if isinstance(content, str) else content)


def sync(path: Path) -> None:
    """Wait until a file, or a folder's list of names, is on disk."""
    if os.name == "nt":  # Windows cannot sync through a read-only handle.
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
