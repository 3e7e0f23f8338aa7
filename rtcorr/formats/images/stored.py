"""Planes whose pixels are still on disk: putting them in order, and loading them."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtcorr.formats.images.planes import Part, Plane, UnfinishedFileError
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits
from rtcorr.scan.geometry import FLIP

FILE_BYTES = 2048 * limits.MIB
# Headers round positions to far less than this.
_SAME_PLACE_MM = 0.05


class Picture(NamedTuple):
    """A stored 2D array: one slice, or a mosaic of them."""

    path: Path
    offset: int
    dtype: str
    shape: tuple[int, int]
    """Rows and columns."""
    spare_bits: int = 0
    """How many of the highest bits are not the pixel's. Old scanners keep overlays there."""

    def read(self) -> Array:
        """Return the stored numbers."""
        size = self.shape[0] * self.shape[1] * np.dtype(self.dtype).itemsize
        with self.path.open("rb", buffering=0) as file:
            file.seek(self.offset)
            content = file.read(size)
        if len(content) < size:
            raise UnfinishedFileError("ends within its pixels; copy it again")
        values = np.frombuffer(content, self.dtype).reshape(self.shape)
        return values << self.spare_bits >> self.spare_bits if self.spare_bits else values


@dataclass(frozen=True, slots=True, eq=False, kw_only=True)
class StoredPlane:
    """A `Plane` with the place of its pixels in their stead."""

    picture: Picture
    window: tuple[slice, slice] = (np.s_[:], np.s_[:])
    """The picture's rows and columns that are this plane's."""
    slope: float
    intercept: float
    affine: Real
    slice: int
    volume: int
    echo: int
    part: Part
    echo_time_s: float | None
    instance: int = 0
    """The file's number, which orders planes that nothing else tells apart."""

    @property
    def place(self) -> tuple[int, int, str, int]:
        """What no two planes of a series share, in the order of reading."""
        return self.volume, self.echo, self.part, self.slice


def load(stored: Iterable[StoredPlane]) -> Iterator[Plane]:
    """Yield planes with their pixels. A mosaic is read once for all its tiles."""
    picture, values = None, np.empty((0, 0))
    for plane in stored:
        if plane.picture != picture:
            picture, values = plane.picture, plane.picture.read()
        # dcm2niix's i runs along a row, and its j up a column.
        pixels = values[plane.window][::-1].T.astype(np.float32)
        if (plane.slope, plane.intercept) != (1, 0):
            pixels = (pixels.astype(np.float64) * plane.slope + plane.intercept).astype(np.float32)
        yield Plane(pixels, plane.affine, plane.slice, plane.volume, plane.echo, plane.part)


def plane_affine(steps_mm: Real, corner_mm: Real, rows: int) -> Real:
    """Return a `Plane.affine` from DICOM's geometry, which is in LPS.

    The columns of `steps_mm` lead along a row, down a column and to the next slice. `corner_mm` is the
    centre of the top left pixel.
    """
    affine = np.eye(4)
    affine[:3, :3] = steps_mm * (1, -1, 1)
    affine[:3, 3] = corner_mm + (rows - 1) * steps_mm[:, 1]
    return np.asarray(FLIP @ affine)


def stack_positions(affines: Sequence[Real]) -> tuple[list[int], list[Real]]:
    """Return each plane's slice, judged by where all lie, and its affine with the step that is found.

    Slices count along the first affine's third column. One that is missing leaves a gap.
    """
    all_affines = np.array(affines)
    if not np.allclose(all_affines[:, :3, :2], all_affines[0, :3, :2], atol=0.01):
        raise InputError("has slices that are not parallel; give a scan with one stack of slices")
    normal = all_affines[0, :3, 2] / np.linalg.norm(all_affines[0, :3, 2])
    heights_mm = all_affines[:, :3, 3] @ normal
    ordered_mm = np.sort(heights_mm)
    levels_mm = ordered_mm[np.r_[True, np.diff(ordered_mm) > _SAME_PLACE_MM]]
    slices = np.searchsorted(levels_mm, heights_mm, side="right") - 1
    if len(levels_mm) > 1:
        gaps = np.diff(levels_mm) / np.diff(levels_mm).min()
        if np.abs(gaps - gaps.round()).max() < 0.05:
            slices = np.r_[0, np.cumsum(gaps.round())].astype(int)[slices]
        all_affines[:, :3, 2] = normal * np.ptp(levels_mm) / slices.max()
    limits.check("has a number of slices that", int(slices.max()) + 1, limits.SLICES)
    return slices.tolist(), list(all_affines)


def stacked(planes: Sequence[StoredPlane]) -> list[StoredPlane]:
    """Return planes with their slices numbered by position."""
    slices, affines = stack_positions([plane.affine for plane in planes])
    return [replace(p, slice=k, affine=a) for p, k, a in zip(planes, slices, affines, strict=True)]


def in_order(planes: Sequence[StoredPlane]) -> list[StoredPlane]:
    """Return planes by volume, echo, part and slice, and tell apart any whose headers give one place.

    Such planes are other echoes if their echo times differ, and else successive volumes that have no number.
    """
    if _share_places(planes):
        times_s = sorted({plane.echo_time_s or 0 for plane in planes})
        if len(times_s) > len({plane.echo for plane in planes}):
            planes = [replace(plane, echo=times_s.index(plane.echo_time_s or 0)) for plane in planes]
    if _share_places(planes):
        if len({plane.volume for plane in planes}) > 1:
            raise InputError(
                "has several images of one slice, echo and volume; export one kind of image, once"
            )
        seen, counted = Counter[object](), []
        for plane in sorted(planes, key=lambda plane: plane.instance):
            counted.append(replace(plane, volume=seen[plane.place[1:]]))
            seen[plane.place[1:]] += 1
        if len(set(seen.values())) > 1:
            raise InputError("lacks some slices, and does not number its volumes; export it again")
        planes = counted
    limits.check("has a number of echoes that", max(plane.echo for plane in planes) + 1, limits.ECHOES)
    return sorted(planes, key=lambda plane: plane.place)


def _share_places(planes: Sequence[StoredPlane]) -> bool:
    return len({plane.place for plane in planes}) < len(planes)


def echo_times_s(planes: Iterable[StoredPlane]) -> dict[int, float]:
    """Return a `Series.echo_times_s`."""
    return {plane.echo: plane.echo_time_s for plane in planes if plane.echo_time_s}
