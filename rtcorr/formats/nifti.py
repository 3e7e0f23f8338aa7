"""NIfTI images, and time series that are written without being held in memory."""

import tempfile
import zlib
from array import array
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from itertools import product
from pathlib import Path
from typing import BinaryIO, cast

import nibabel
import numpy as np
from isal import igzip_threaded
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from rtcorr.formats.atomic import check_writable, replacing
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError, as_input_error
from rtcorr.runtime.threads import usable_cores
from rtcorr.scan.echoes import labels
from rtcorr.scan.geometry import Warn, stack
from rtcorr.scan.image import Image
from rtcorr.scan.nifti_order import NiftiOrder
from rtcorr.scan.readout import FrameKey

SUFFIXES = (".nii.gz", ".nii")

_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_DATA_OFFSET = 352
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


def read_volume(path: Path, warn: Warn | None = None) -> tuple[Array, Real]:
    """Return a file's one volume [i, j, k], scaled, and its RAS affine in millimetres."""
    volumes, affine = read_volumes(path, 2, warn)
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


def _header(shape: tuple[int, ...], dtype: type, affine: Real, step_s: float | None) -> nibabel.Nifti1Header:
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
        header = _header(values.shape, np.float32, affine, None)
        nibabel.save(nibabel.Nifti1Image(values.astype(np.float32), None, header), draft)


def volume_bytes(values: Real, affine: Real, step_s: float | None, note: str) -> bytes:
    """Return values[i, j, k] as an uncompressed float32 file, with `note` as its description."""
    header = _header(values.shape, np.float32, affine, step_s)
    header["descrip"] = note.encode()
    return nibabel.Nifti1Image(np.asarray(values, np.float32), None, header).to_bytes()


def _compressing(file: BinaryIO, path: Path) -> BinaryIO:
    """Wrap a file in gzip if its name asks for that. Noise does not compress, so speed counts for more."""
    if path.suffix.lower() != ".gz":
        return file
    return cast(BinaryIO, igzip_threaded.open(file, "wb", 1, threads=min(usable_cores(), 4)))


class SeriesWriter:
    """Collects a run's slices, in any order, and writes one 4D file per echo at the end.

    The files are named by `echo_paths`. A slice that comes again replaces the
    earlier one. Until `write`, the slices wait in a nameless file beside `path`, unless `recall` can
    return the pixels of the n-th slice that was added.
    """

    def __init__(
        self, path: Path, *, keep_phase: bool = False, recall: Callable[[int], Array] | None = None
    ) -> None:
        check_writable(path, *SUFFIXES)
        self._path, self._recall = path, recall
        self._dtype: type = np.complex64 if keep_phase else np.float32
        self._spool = tempfile.TemporaryFile(dir=path.parent)  # noqa: SIM115
        self._keys = array("H")
        self._shape: tuple[int, ...] = ()
        self._affines: dict[int, Real] = {}
        self._problems: dict[FrameKey, str] = {}

    def add(self, image: Image) -> None:
        """Take one slice."""
        assert image.slice is not None
        if self._dtype is np.complex64 and not np.iscomplexobj(image.data):
            raise InputError(
                "a magnitude or root-sum-of-squares has no phase; leave out --complex or "
                "--coil-combination rss"
            )
        key = FrameKey(image.repetition, image.slice, image.echo)
        if not self._recall:
            self._spool.write(self._encode(image.data))
        self._keys.extend(key)
        self._shape = image.data.shape
        self._affines.setdefault(image.slice, image.affine)
        self._problems.pop(key, None)
        if image.problem:
            self._problems[key] = image.problem

    @property
    def echoes(self) -> list[int]:
        """Those so far, in the order of their files."""
        return sorted(set(self._keys[2::3]))

    def order(self) -> NiftiOrder:
        """Return how the slices and repetitions so far lie in the files."""
        seen = np.unique(self._keys[::3]).astype(np.int64)
        # Counters may advance in steps, but a gap in the steps is a lost volume.
        step = int(np.gcd.reduce(np.diff(seen))) or 1
        return NiftiOrder(stack(self._affines, lambda _: None).slices, range(seen[0], seen[-1] + 1, step))

    def close(self) -> None:
        """Let go of the slices."""
        self._spool.close()

    def write(
        self, repetition_time_s: float | None, warn: Warn, *, keep_incomplete: bool, trim: bool = False,
        stages: Callable[[Image], Image] | None = None,
    ) -> list[Path]:  # fmt: skip
        """Write the files, and return their paths.

        `trim` leaves out a last volume that is not whole. The volumes go through `stages`, in order.
        """
        if not self._keys:
            raise InputError("the scan holds no image readouts; check the file, and its readouts' flags")
        layout = stack(self._affines, warn)
        keys = np.frombuffer(self._keys, np.uint16).reshape(-1, 3).astype(np.int64)
        order = self.order()
        repetitions = np.array(order.repetitions)
        echoes, slices = np.unique(keys[:, 2]), np.sort(layout.slices)
        places = np.full((len(echoes), len(repetitions), len(slices)), -1)
        repetition, counter, echo = keys.T
        where = (
            echoes.searchsorted(echo),
            repetitions.searchsorted(repetition),
            slices.searchsorted(counter),
        )
        np.maximum.at(places, where, np.arange(len(keys)))

        cut = [key for key in self._problems if key.repetition == repetitions[-1]]
        if trim and len(repetitions) > 1 and (cut or (places[:, -1] < 0).any()):
            warn(f"the scan was stopped during volume {len(repetitions) - 1}, which is left out")
            places, repetitions = places[:, :-1], repetitions[:-1]
            self._problems = {key: text for key, text in self._problems.items() if key not in cut}
        absent = np.argwhere(places < 0)
        if count := len(self._problems) + len(absent):
            missing = (f"{FrameKey(repetitions[r], slices[s], echoes[e])} is missing" for e, r, s in absent)
            first = order.renumbered(next(iter(self._problems.values()), None) or next(missing))
            summary = first + (f", and {count - 1} more frames are incomplete" if count > 1 else "")
            if not keep_incomplete:
                raise InputError(
                    f"{summary}; --keep-incomplete writes the run with zeros for what is missing"
                )
            warn(f"{summary}; zeros stand for what is missing")

        paths = echo_paths(self._path, echoes.tolist())
        shape = (*self._shape, len(slices), len(repetitions))
        header = _header(shape, self._dtype, layout.affine, repetition_time_s)
        header.set_data_offset(max(_DATA_OFFSET, header.single_vox_offset))
        with ExitStack() as drafts:
            ordered = places[..., slices.searchsorted(layout.slices)]
            spoilt = {key[::2] for key in self._problems}
            files = {}
            for path, echo in zip(paths, echoes.tolist(), strict=True):
                plain = drafts.enter_context(drafts.enter_context(replacing(path)).open("wb"))
                files[echo] = drafts.enter_context(_compressing(plain, path))
                files[echo].write(header.binaryblock.ljust(header.get_data_offset(), b"\0"))
            # The echoes take turns, in the order in which a live run has them.
            turns = product(enumerate(repetitions.tolist()), dict.fromkeys(self._keys[2::3]))
            for (number, repetition), echo in turns:
                row = ordered[echoes.searchsorted(echo), number]
                pixels = b"".join(self._read(row.tolist()))
                if stages:
                    data: Array = np.frombuffer(pixels, self._dtype).reshape(*self._shape, -1, order="F")
                    problem = "incomplete" if (repetition, echo) in spoilt or row.min() < 0 else None
                    volume = Image(
                        data=data,
                        affine=layout.affine,
                        repetition=repetition,
                        slice=None,
                        echo=echo,
                        problem=problem,
                    )
                    volume = stages(volume)
                    if self._dtype is np.complex64 and not np.iscomplexobj(volume.data):
                        raise InputError("realigned volumes have no phase; leave out --complex or --realign")
                    pixels = self._encode(volume.data)
                files[echo].write(pixels)
        return paths

    def _read(self, places: list[int]) -> Iterator[bytes]:
        size = int(np.prod(self._shape)) * np.dtype(self._dtype).itemsize
        for place in places:
            if place < 0:
                yield bytes(size)
            elif self._recall:
                yield self._encode(self._recall(place))
            else:
                self._spool.seek(place * size)
                yield self._spool.read(size)

    def _encode(self, data: Array) -> bytes:
        return np.asarray(data if self._dtype is np.complex64 else np.abs(data), self._dtype).tobytes("F")
