"""One NIfTI file per volume, for OpenNFT and RT-Cloud."""

import os
import re
import secrets
from contextlib import suppress
from pathlib import Path

from rtcorr.consumers.outlet import Outlet, Volume
from rtcorr.formats.nifti import volume_bytes


class Folder(Outlet):
    """Writes ``001_SERIES_VOLUME.nii``, as Siemens names its files. Each run takes the next series number."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def open(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        taken = (re.match(r"001_(\d{6})_\d{6}\.", path.name) for path in self._folder.iterdir())
        self._series = 1 + max((int(match[1]) for match in taken if match), default=0)

    def send(self, volume: Volume) -> None:
        note = "rtcorr" + ("" if volume.copy_of is None else f": a copy of volume {volume.copy_of + 1}")
        path = self._folder / f"001_{self._series:06}_{volume.index + 1:06}.nii"
        _create(path, volume_bytes(volume.magnitude, volume.affine, volume.repetition_time_s, note))
        # RT-Cloud's watcher wakes when a file of the name that it awaits is closed after writing.
        with suppress(FileNotFoundError):  # A watcher may have taken it already.
            os.close(os.open(path, os.O_WRONLY))


def _create(path: Path, content: bytes) -> None:
    """Make a file that is whole when it appears. A link raises a creation event, which a rename does not."""
    try:
        # A nameless file, so that a watcher sees no other.
        with open(os.open(path.parent, os.O_TMPFILE | os.O_WRONLY, 0o666), "wb") as file:  # noqa: PTH123
            file.write(content)
            file.flush()
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.link(f"/proc/self/fd/{file.fileno()}", path.name, dst_dir_fd=folder)
            finally:
                os.close(folder)
        return
    except FileExistsError:
        raise
    except (OSError, AttributeError):  # Not Linux, or a network share.
        pass
    # A file that is moved in from outside counts as created too.
    draft = path.parent.resolve().with_name(f".rtcorr-{secrets.token_hex(4)}.part")
    try:
        draft.write_bytes(content)
        draft.rename(path)
    except OSError as error:
        reason = f"{error.strerror}; use a folder inside the share, not its top"
        raise OSError(error.errno, reason, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
