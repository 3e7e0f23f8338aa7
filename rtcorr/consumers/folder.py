"""Files in a watched folder, as NIfTI or DICOM, for Turbo-BrainVoyager, OpenNFT and RT-Cloud."""

import os
import re
import secrets
from contextlib import suppress
from pathlib import Path

from rtcorr.consumers.outlet import Outlet, Volume
from rtcorr.formats.dicom_out import DicomSeries
from rtcorr.formats.nifti import volume_bytes


class Folder(Outlet):
    """Writes ``001_SERIES_VOLUME.nii``, as Siemens names its files. Each run takes the next series number."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._folder.mkdir(parents=True, exist_ok=True)
        taken = (re.match(r"001_(\d{6})_\d{6}\.", path.name) for path in self._folder.iterdir())
        self._series = 1 + max((int(match[1]) for match in taken if match), default=0)

    def send(self, volume: Volume) -> None:
        content = volume_bytes(volume.magnitude, volume.affine, volume.repetition_time_s, _note(volume))
        self._write(volume.index + 1, ".nii", content)

    def _write(self, number: int, suffix: str, content: bytes) -> None:
        path = self._folder / f"001_{self._series:06}_{number:06}{suffix}"
        _create(path, content)
        # RT-Cloud's watcher wakes when a file of the name that it awaits is closed after writing.
        with suppress(FileNotFoundError):  # A watcher may have taken it already.
            os.close(os.open(path, os.O_WRONLY))


class DicomFolder(Folder):
    """Writes ``001_SERIES_NUMBER.dcm``: a mosaic for each volume, or else a file for each slice."""

    def __init__(self, folder: Path, *, mosaic: bool) -> None:
        super().__init__(folder)
        self._mosaic, self._has_clipped = mosaic, False
        self._dicom = DicomSeries(self._series)

    def send(self, volume: Volume) -> None:
        pictures, clipped = self._dicom.quantise(volume.magnitude)
        if clipped and not self._has_clipped:
            self._has_clipped = True
            self.warn(
                f"{clipped} voxels of volume {volume.index + 1} are over four times as bright as any of the "
                "first, and are clipped, as later ones may be; folder:DIR has no such limit"
            )
        facts = pictures, volume.affine, volume.index, volume.repetition_time_s, _note(volume)
        files = [self._dicom.mosaic(*facts)] if self._mosaic else list(self._dicom.slices(*facts))
        for number, content in enumerate(files, volume.index * len(files) + 1):
            self._write(number, ".dcm", content)


def _note(volume: Volume) -> str:
    return "rtcorr" + ("" if volume.copy_of is None else f": a copy of volume {volume.copy_of + 1}")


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
