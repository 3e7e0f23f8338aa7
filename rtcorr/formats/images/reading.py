"""Reading image files: one as the scanner exports it, or all the series under a path.

Exported files and folders are often named after the patient, so no message here quotes their names.
"""

import os
import re
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path

from rtcorr.formats import nifti, recording
from rtcorr.formats.images import parrec, stored
from rtcorr.formats.images.nifti_series import read_nifti
from rtcorr.formats.images.planes import ForeignFileError, Plane, Series, StoredSeries, UnfinishedFileError
from rtcorr.formats.images.stored import StoredPlane
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits
from rtcorr.scan.geometry import Warn

_Content = tuple[Series, list[StoredPlane]]

# Siemens', GE's and Philips' real-time names, which hold only counters.
_IMPERSONAL = re.compile(r"(\d{3}_\d{6}_\d{6}\.dcm|i\d+\.MRDC\.\d+|Dump-\d+\.(par|rec))", re.IGNORECASE)
_PIXELS_AT_ONCE = 1 << 26
_LINES_PER_FAULT = 3


def read_image_file(path: Path) -> tuple[Series, list[Plane]]:
    """Return what one DICOM or PAR file holds, knowing nothing of the others.

    Raises
    ------
    UnfinishedFileError
        If it may be worth reading again.
    ForeignFileError
        If it holds no MR image.
    """
    with _naming(path):
        series, planes, _ = _read(path)
        pixels = len(planes) * series.matrix[0] * series.matrix[1]
        limits.check("has a number of pixels that", pixels, _PIXELS_AT_ONCE)
        return series, list(stored.load(planes))


def read_files(paths: Iterable[Path], warn: Warn) -> list[StoredSeries]:
    """Return the series that these PAR and DICOM files make, in the order of their numbers."""
    found = []
    for contents in _read_headers(paths, warn):
        try:
            found.append(_joined(contents, warn))
        except InputError as error:
            warn(f"series {contents[0][0].number} is left out: it {error}")
    return sorted(found, key=lambda each: each.series.number or 0)


def read_series(path: Path, warn: Warn) -> list[StoredSeries]:
    """Return the series in a NIfTI, PAR or DICOM file, or in the PAR and DICOM files under a folder.

    They come in the order of their numbers, and each one's first volume is 0. A folder's files that cannot
    be read are left out with a warning, so a series may lack some planes.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist; check its name")
    if not path.is_dir():
        if path.name.lower().endswith(nifti.SUFFIXES):
            return [read_nifti(path, warn)]
        if path.suffix.lower() == ".rec":
            path = parrec.partner(path, ".par") or path
        with _naming(path):
            return [_joined([_read(path)[:2]], warn)]
    if not (found := read_files(image_files(path), warn)):
        raise InputError(
            "the folder holds no DICOM or PAR/REC series that can be read; give a NIfTI by its name"
        )
    return found


def holds_images(path: Path) -> bool:
    """Return whether a path is a NIfTI, a DICOM or PAR/REC file, or a folder of those two."""
    if (path / recording.DESCRIPTION).exists():
        return False
    return path.name.lower().endswith(nifti.SUFFIXES) or is_export(path)


def is_export(path: Path) -> bool:
    """Return whether a path is a DICOM or PAR/REC file, or a folder with one under it. It is a quick look."""
    if path.is_dir():
        return any(map(is_export, image_files(path)))
    with suppress(OSError):
        if path.suffix.lower() in (".par", ".rec"):
            return True
        if path.is_file():
            with path.open("rb") as file:
                return file.read(132)[128:] == b"DICM" or (path.suffix.lower() in (".dcm", ".ima"))
    return False


def image_files(folder: Path) -> Iterator[Path]:
    """Yield the files under a folder that are worth reading: no hidden one, no index, and no REC."""
    for parent, folders, names in os.walk(folder):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (Path(parent, name) for name in sorted(names) if is_worth_reading(name))


def is_worth_reading(name: str) -> bool:
    return not (name.startswith(".") or name.lower().endswith(".rec") or name.upper() == "DICOMDIR")


def file_label(path: Path) -> str:
    """Return words by which a user can find a file, and that tell nothing of the patient."""
    if _IMPERSONAL.fullmatch(path.name):
        return path.name
    try:
        status = path.stat()
    except OSError:
        return "a file"
    written = time.strftime("%H:%M:%S", time.localtime(status.st_mtime))
    return f"the file of {status.st_size} bytes from {written}"


def _read(path: Path) -> tuple[Series, list[StoredPlane], str]:
    """Return a file's series, its planes and its digest. An error's text is what follows the file's label."""
    from rtcorr.formats.images.dicom import read_dicom  # pydicom would slow every command's start.

    try:
        size = path.stat().st_size
        if not path.is_file():  # Opening a pipe would wait for ever.
            raise ForeignFileError("is no ordinary file; give DICOM or PAR/REC")
        limits.check("has a size in bytes that", size, stored.FILE_BYTES)
        return (parrec.read_par if path.suffix.lower() == ".par" else read_dicom)(path)
    except InputError:
        raise
    except OSError as error:
        if error.errno:
            raise _unreadable(error) from None
    except Exception:  # pydicom parses sequences late, raises many kinds, and may quote the file.
        pass
    raise InputError("has a damaged header; export it again")


def _unreadable(error: OSError) -> InputError:
    """A share refuses a file for as long as the scanner has it open."""
    return UnfinishedFileError(f"cannot be opened ({error.strerror}); check its permissions")


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, OSError) as error:
        cause = _unreadable(error) if isinstance(error, OSError) else error
        raise type(cause)(f"{file_label(path)} {cause}") from None


def _read_headers(paths: Iterable[Path], warn: Warn) -> list[list[_Content]]:
    """Return the contents of each series' files. Only headers are read, and a file's copies only once."""
    by_series: dict[str, dict[str, _Content]] = defaultdict(dict)
    faults: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        try:
            series, planes, digest = _read(path)
        except InputError as error:
            faults[str(error)].append(path)
        else:
            by_series[series.key].setdefault(digest, (series, planes))
    for cause, failed in faults.items():
        if len(failed) > _LINES_PER_FAULT:
            warn(f"{len(failed)} files are left out, such as {file_label(failed[0])}, which {cause}")
        else:
            for path in failed:
                warn(f"{file_label(path)} is left out: it {cause}")
    return [list(files.values()) for files in by_series.values()]


def _joined(contents: Sequence[_Content], warn: Warn) -> StoredSeries:
    """Return the series that these files make together."""
    contents = sorted(contents, key=lambda content: content[1][0].place)
    described = [series for series, _ in contents]
    planes = [plane for _, of_file in contents for plane in of_file]
    slices = described[0].slices
    if slices is None or any(series.slices != slices for series in described):
        planes = stored.stacked(planes)
        slices = 1 + max(plane.slice for plane in planes)
    planes = stored.in_order(planes)
    if first := planes[0].volume:
        planes = [replace(plane, volume=plane.volume - first) for plane in planes]
    series = replace(
        described[0],
        slices=slices,
        volumes=planes[-1].volume + 1,
        echo_times_s=stored.echo_times_s(planes),
        sidecar={key: value for each in reversed(described) for key, value in each.sidecar.items()},
        parts=frozenset(plane.part for plane in planes),
    )
    return StoredSeries(series, partial(_load, planes, warn))


def _load(planes: Sequence[StoredPlane], warn: Warn) -> Iterator[Plane]:
    """Yield planes, but for those of a file that has gone or shrunk since its header was read."""
    failed = set[Path]()
    for path, of_file in groupby(planes, key=lambda plane: plane.picture.path):
        try:
            with _naming(path):
                yield from stored.load(of_file)
        except InputError as error:
            if path not in failed:
                warn(str(error))
            failed.add(path)
