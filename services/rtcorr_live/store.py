"""The service's data folder."""

import fcntl
import hashlib
import shutil
from datetime import UTC, datetime
from pathlib import Path

from rtcorr.runtime.errors import InputError


class Store:
    """``runs/ID/`` for each run, ``drafts/`` for folders being made, and the last scanned field map."""

    def __init__(self, root: Path) -> None:
        self.runs, self.drafts, self.fieldmap = root / "runs", root / "drafts", root / "fieldmap.npz"
        root.mkdir(mode=0o750, parents=True, exist_ok=True)
        self.runs.mkdir(exist_ok=True)
        self._lock = (root / "lock").open("a")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            raise InputError(
                f"another rtcorr serve is recording in {root}; give this one its own --data"
            ) from None
        # A draft holds no readout: it is what a crash left of a folder that was being made.
        shutil.rmtree(self.drafts, ignore_errors=True)

    def close(self) -> None:
        self._lock.close()

    def free_bytes(self) -> int:
        """Return the room that is left; 0 if the disk has gone."""
        try:
            return shutil.disk_usage(self.runs).free
        except OSError:
            return 0

    def folder_for(self, token: str) -> Path:
        """Return the folder of a sender's run, which exists if the run was begun before.

        Its name is the time and a digest, so nothing that a sender writes reaches a path.
        """
        digest = hashlib.sha256(token.encode(errors="replace")).hexdigest()[:12]
        return next(self.runs.glob(f"*-{digest}"), self.runs / f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{digest}")

    def find(self, run: str) -> Path | None:
        """Return the folder with this ID."""
        return next((folder for folder in self.runs.iterdir() if folder.name == run), None)
