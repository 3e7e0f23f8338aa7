"""NIfTI files: their names, reading them, and writing single volumes."""

import zlib
from contextlib import AbstractContextManager
from itertools import product
from pathlib import Path
from typing import cast

import nibabel
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from rtcorr.formats.atomic import replacing
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError, as_input_error
from rtcorr.scan.echoes import labels
from rtcorr.scan.geometry import Warn

SUFFIXES = (".nii.gz", ".nii")

_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
# NIfTI's codes for the space of a qform or sform. Those above "aligned" are templates, such as MNI's.
_SCANNER, _ALIGNED = 1, 2
# Rounded DICOM directions and float32 quaternions move a grid's corners by far less than this.
_SAME_GRID_VOXELS = 0.25


def stem(path: Path) -> str:
    """Return a file's name without its suffix, which may be ``.nii.gz``."""
    return path.name[: -len(".nii.gz")] if path.name.lower().endswith(".nii.gz") else path.stem


def sibling(path: Path, tag: str) -> Path:
    """Return `path` with `tag` put before its suffix."""
    return path.with_name(stem(path) + tag + path.name[len(stem(path)) :])


def echo_paths(path: Path, echoes: list[int]) -> list[Path]:
    """Return each echo's file: `path` for the first, and others such as ``STEM_echo-2`` and ``STEM_in``."""
    return [sibling(path, f"_echo-{n + 1}" * bool(n) + f"_{kind}" * bool(kind)) for n, kind in labels(echoes)]


def read_volume(path: Path) -> tuple[Array, Real]:
    """Return a file's one volume [i, j, k], scaled, and its RAS affine in millimetres."""
    volumes, affine = read_volumes(path, 2)
    if volumes.shape[3] != 1:
        raise InputError(f"{path} holds several volumes; give a file with one volume")
    return volumes[..., 0], affine


def read_volumes(path: Path, at_most: int, warn: Warn | None = None) -> tuple[Array, Real]:
    """Return a file's first volumes [i, j, k, volume], scaled, and its RAS affine in millimetres.

    `warn` is told if the header leaves doubt about where in the scanner the image lies.
    """
    image, affine = open_image(path, warn)
    shape = (*(*image.shape, 1, 1)[:3], int(np.prod(image.shape[3:])))
    with _reading(path):
        return np.asanyarray(cast(ArrayProxy, image.dataobj).reshape(shape)[..., :at_most]), affine


def open_image(path: Path, warn: Warn | None = None) -> tuple[nibabel.Nifti1Pair, Real]:
    """Return an image whose voxels are not yet read, and its RAS affine in millimetres."""
    with _reading(path):
        image = nibabel.load(path)
    if not isinstance(image, nibabel.Nifti1Pair):
        raise InputError(f"{path} is not a NIfTI image; convert it to one")
    if 0 in image.shape:
        raise InputError(f"{path} holds no voxel; make it again")
    return image, _scanner_affine(image, path, warn or (lambda _: None))


def _reading(path: Path) -> AbstractContextManager[None]:
    damage = (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError)
    return as_input_error(f"{path} is not a whole NIfTI image", "copy it again", *damage, limit=160)


def same_grid(shape: tuple[int, ...], affine: Real, other: Real) -> bool:
    """Return whether two affines put the voxels of a volume in the same places, but for rounding."""
    shifts_voxels = np.linalg.solve(affine[:3, :3], _shifts_mm(shape, affine, other))
    return bool(np.abs(shifts_voxels).max() <= _SAME_GRID_VOXELS)


def _shifts_mm(shape: tuple[int, ...], affine: Real, other: Real) -> Real:
    """Return how far `other` moves each corner of a volume from where `affine` puts it, shape (3, 8)."""
    corners = np.array(list(product(*((0, size - 1) for size in (*shape, 1, 1)[:3]), [1])))
    return np.asarray((other - affine)[:3] @ corners.T)


def _scanner_affine(image: nibabel.Nifti1Pair, path: Path, warn: Warn) -> Real:
    """Return the sform or the qform, in millimetres.

    The sform leads, as in nibabel, unless it leads to a template and the qform to the scanner. An
    "aligned" sform may be a registration to the run or to anything else, which the header cannot tell.
    """
    header = image.header
    sform_code, qform_code = int(header["sform_code"]), int(header["qform_code"])
    to_mm = np.diag([_MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)] * 3 + [1.0])
    affine = np.asarray(to_mm @ image.affine)
    if not (sform_code or qform_code) or not _is_invertible(affine):
        raise InputError(
            f"{path} does not say where it lies; set its affine, "
            "or save it as .npy if it is on the image grid"
        )
    if (sform_code or qform_code) > _ALIGNED and qform_code != _SCANNER:
        warn(f"{path} lies in a template's space, by its header; give the image in the scanner's coordinates")
    try:
        qform = np.asarray(to_mm @ header.get_qform())
    except (ValueError, HeaderDataError):  # No rotation has its quaternion, so only the sform counts.
        return affine
    if not (qform_code and _is_invertible(qform)) or same_grid(image.shape, affine, qform):
        return affine
    apart_mm = np.linalg.norm(_shifts_mm(image.shape, affine, qform), axis=0).max()
    use_qform = sform_code > _ALIGNED and qform_code == _SCANNER
    warn(
        f"the qform ({header.get_value_label('qform_code')}) and the sform "
        f"({header.get_value_label('sform_code')}) of {path} disagree by up to {apart_mm:.1f} mm, and the "
        f"{'qform' if use_qform else 'sform'} is used; copy the one that matches the run over the other, "
        "with fslorient -copyqform2sform or -copysform2qform"
    )
    return qform if use_qform else affine


def _is_invertible(affine: Real) -> bool:
    return bool(np.isfinite(affine).all() and abs(np.linalg.det(affine)) > 0)


def make_header(
    shape: tuple[int, ...], dtype: type, affine: Real, step_s: float | None
) -> nibabel.Nifti1Header:
    """Return the header of an image in the scanner's coordinates, with volumes `step_s` apart."""
    # NIfTI-1 counts to 32767.
    header = nibabel.Nifti1Header() if max(shape) < 1 << 15 else nibabel.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm", "sec" if step_s else "unknown")
    header["pixdim"][4] = step_s or 1
    header["descrip"] = b"rtcorr"
    return header


def write_volume(path: Path, values: Real, affine: Real) -> None:
    """Write values[i, j, k] as float32."""
    with replacing(path) as draft:
        header = make_header(values.shape, np.float32, affine, None)
        nibabel.save(nibabel.Nifti1Image(values.astype(np.float32), None, header), draft)


def volume_bytes(values: Real, affine: Real, step_s: float | None, note: str) -> bytes:
    """Return values[i, j, k] as an uncompressed float32 file, with `note` as its description."""
    header = make_header(values.shape, np.float32, affine, step_s)
    header["descrip"] = note.encode()
    return nibabel.Nifti1Image(np.asarray(values, np.float32), None, header).to_bytes()
