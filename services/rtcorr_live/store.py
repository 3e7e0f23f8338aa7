"""The service's data folder."""

import fcntl
import hashlib
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from itertools import chain
from pathlib import Path

from rtcorr.formats.recording import Recording
from rtcorr.runtime.clock import now_s
from rtcorr.runtime.errors import InputError

_DRAFT_S = 24 * 3600
_TRIAL_BYTES = 1 << 18
_LATEST_RUNS = 200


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
        self.drafts.mkdir(exist_ok=True)
        # A draft holds no readout. Its name is kept for a day, in case its sender comes back.
        for draft in self.drafts.iterdir():
            if now_s() - draft.stat().st_mtime > _DRAFT_S:
                shutil.rmtree(draft, ignore_errors=True)

    def close(self) -> None:
        self._lock.close()

    def free_bytes(self) -> int:
        """Return the room that is left; 0 if the disk has gone."""
        try:
            return shutil.disk_usage(self.runs).free
        except OSError:
            return 0

    def failure(self) -> str | None:
        """Return why the disk takes no data, if it does not."""
        try:
            with tempfile.TemporaryFile(dir=self.drafts) as trial:
                trial.write(bytes(_TRIAL_BYTES))
        except OSError as error:
            return f"the service cannot write to its disk ({error.strerror}); free some space"
        return None

    def folder_for(self, token: str) -> Path:
        """Return the folder of a sender's run, which exists if the run was begun before.

        Its name is the time and a digest, so nothing that a sender writes reaches a path.
        """
        digest = hashlib.sha256(token.encode(errors="replace")).hexdigest()[:12]
        known = next(chain(self.runs.glob(f"*-{digest}"), self.drafts.glob(f"*-{digest}")), None)
        started = datetime.fromtimestamp(now_s(), UTC)
        return self.runs / (known.name if known else f"{started:%Y%m%dT%H%M%SZ}-{digest}")

    def reserve(self, folder: Path) -> Path:
        """Return an empty draft of a new run's folder. It keeps the run's ID if the service is killed now."""
        draft = self.drafts / folder.name
        with suppress(OSError):  # The recorder reports a full disk.
            draft.mkdir(mode=0o750, exist_ok=True)
            for left in draft.iterdir():
                left.unlink()
        return draft

    def latest(self) -> Iterator[Recording]:
        """Yield the runs that can be read, newest first, as far back as any examination reaches."""
        for folder in sorted(self.runs.glob("*"), reverse=True)[:_LATEST_RUNS]:
            with suppress(InputError, OSError):
                yield Recording(folder)

    def find(self, run: str) -> Path | None:
        """Return the folder with this ID."""
        return next((folder for folder in self.runs.iterdir() if folder.name == run), None)
