"""A NIfTI image with its BIDS sidecar, and the phase beside it if there is one."""

import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import cast

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy

from rtcorr.formats import nifti
from rtcorr.formats.epi_keys import read_phase_encoding
from rtcorr.formats.images.planes import Part, Plane, Series, StoredSeries, UnfinishedFileError, series_key
from rtcorr.formats.map_files import labelled_part
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits
from rtcorr.scan.geometry import Warn

_PHASE_NAME = re.compile(r"(^|_)part-phase(_|$)|_ph$")


def read_nifti(path: Path, warn: Warn) -> StoredSeries:
    """Return the series in a file. Complex values give magnitudes, and phases in radians."""
    sidecar = Sidecar(path, inherit=True)
    if _PHASE_NAME.search(nifti.stem(path)) or labelled_part(sidecar) == "phase":
        raise InputError(f"{path} is a phase image; give the magnitude, and the phase beside it is read too")
    shape, affine, is_complex = _describe(path, warn)
    read_phase_encoding(sidecar, shape)  # Only here can a fault be told with its file's name.
    phase = None if is_complex else _phase_beside(path)
    if phase:
        phase_shape, phase_affine, _ = _describe(phase, warn)
        if phase_shape != shape or not nifti.same_grid(shape, affine, phase_affine):
            raise InputError(
                f"{phase} differs from {path} in its grid or its length; move it, or convert both again"
            )
    parts: tuple[Part, ...] = ("magnitude", "phase") if phase or is_complex else ("magnitude",)
    affines = [affine @ nibabel.affines.from_matvec(np.eye(3), [0, 0, k]) for k in range(shape[2])]

    def planes() -> Iterator[Plane]:
        sources = [_volumes(file, shape) for file in (path, phase) if file]
        for index, found in enumerate(zip(*sources, strict=True)):
            volumes = (np.abs(found[0]), np.angle(found[0])) if is_complex else found
            for part, volume in zip(parts, volumes, strict=True):
                for k, slice_affine in enumerate(affines):
                    yield Plane(volume[:, :, k].astype(np.float32), slice_affine, k, index, 0, part)

    number, echo_time_s = sidecar.number("SeriesNumber"), sidecar.echo_time_s("EchoTime")
    series = Series(
        key=series_key(str(path.resolve()), path.stat().st_mtime_ns),
        number=None if number is None else int(number),
        name=sidecar.text("ProtocolName"),
        matrix=(shape[0], shape[1]),
        slices=shape[2],
        volumes=shape[3],
        echo_times_s={0: echo_time_s} if echo_time_s else {},
        sidecar=_repetition_time(path) | sidecar.values,
        parts=frozenset(parts),
    )
    return StoredSeries(series, planes)


def _describe(path: Path, warn: Warn) -> tuple[tuple[int, ...], Real, bool]:
    """Return a file's shape (i, j, k, volume), its affine, and whether it is complex. No voxel is read."""
    image, affine = nifti.open_image(path, warn)
    shape, kind = (*image.shape, 1, 1, 1)[:4], image.get_data_dtype().kind
    if kind not in "iufc" or np.prod(image.shape[4:]) > 1:
        raise InputError(
            f"{path} is not a series of volumes; give a 3D or 4D image with one number per voxel"
        )
    limits.check(f"the matrix of {path}", max(shape[:2]), limits.MATRIX)
    limits.check(f"the number of slices of {path}", shape[2], limits.SLICES)
    end = cast(ArrayProxy, image.dataobj).offset + int(np.prod(shape)) * image.get_data_dtype().itemsize
    if path.suffix.lower() == ".nii" and path.stat().st_size < end:
        raise UnfinishedFileError(f"{path} is cut short; copy it again")
    return shape, affine, kind == "c"


def _repetition_time(path: Path) -> dict[str, float]:
    """Return the header's RepetitionTime, if it states a unit."""
    header = cast(nibabel.Nifti1Header, nibabel.load(path).header)
    to_s = {"sec": 1.0, "msec": 1e-3}.get(header.get_xyzt_units()[1], 0)
    step_s = round(to_s * float(header["pixdim"][4]), 6)
    return {"RepetitionTime": step_s} if header["dim"][0] > 3 and 0 < step_s < np.inf else {}


def _phase_beside(path: Path) -> Path | None:
    name = nifti.stem(path)
    stems = {re.sub(r"(^|_)part-mag(?=_|$)", r"\1part-phase", name), name + "_ph"} - {name}
    paths = (path.with_name(stem + suffix) for stem in sorted(stems) for suffix in nifti.SUFFIXES)
    return next(filter(Path.is_file, paths), None)


def _volumes(path: Path, shape: tuple[int, ...]) -> Iterator[Array]:
    """Yield scaled volumes. The file stays open, so that a compressed one is unpacked only once."""
    stored = cast(ArrayProxy, cast(nibabel.Nifti1Image, nibabel.load(path)).dataobj)
    try:
        with nibabel.openers.ImageOpener(str(path)) as file:
            spec = (shape, stored.dtype, stored.offset, stored.slope, stored.inter)
            values = ArrayProxy(file.fobj, spec, mmap=False)
            for index in range(shape[3]):
                yield values[..., index]
            file.read(1)  # gzip checks its sum at the end.
    except (OSError, EOFError, ValueError, zlib.error):
        raise UnfinishedFileError(f"{path} is cut short or damaged; copy it again") from None
