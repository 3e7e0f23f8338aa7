"""The planes in one DICOM file: a mosaic, an enhanced multi-frame image or a single slice."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtcorr.formats.images import dicom_sidecar, ge, siemens
from rtcorr.formats.images.dicom_tags import Header, Tags, read_header
from rtcorr.formats.images.planes import ForeignFileError, Series, series_key
from rtcorr.formats.images.stored import Picture, StoredPlane, echo_times_s, in_order, plane_affine, stacked
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits

_XA_COUNTERS = 0x00211106
_UIH_TILES = 0x00651051
_PHILIPS_SLICES, _PHILIPS_STACKS = 0x20011018, 0x2001105F
_PHILIPS_STACK_CENTRE = (0x2005107A, 0x20051078, 0x20051079)
_PHILIPS_INTERCEPT, _PHILIPS_SLOPE = 0x20051409, 0x2005140A


def read_dicom(path: Path) -> tuple[Series, list[StoredPlane], str]:
    """Return a file's series, its planes, and a digest that only copies of the file share."""
    with path.open("rb") as file:
        header = read_header(file)
    tags = header.tags.with_groups(header.tags)
    for shared in tags.items("SharedFunctionalGroupsSequence")[:1]:
        tags = tags.with_groups(shared)
    frames = [tags.with_groups(item) for item in tags.items("PerFrameFunctionalGroupsSequence")] or [tags]
    pictures = _pictures(path, header, len(frames))
    tags, (rows, columns) = frames[0], pictures[0].shape
    slices: int | None
    if len(frames) > 1:
        planes = in_order(stacked([_plane(*pair) for pair in zip(frames, pictures, strict=True)]))
        slices = 1 + max(plane.slice for plane in planes)
    elif "MOSAIC" in tags.words("ImageType") or tags.items(_UIH_TILES):
        planes = (_uih_tiles if tags.vendor == "UIH" else _siemens_tiles)(tags, pictures[0])
        for tile in tags.items(_UIH_TILES)[:1]:
            tags = tags.with_groups(tile)
        slices, (rows, columns) = len(planes), (part.stop - part.start for part in planes[0].window)
    else:
        index, slices = _slice_in_stack(tags) or (0, None)
        planes = [replace(_plane(tags, pictures[0]), slice=index)]
    limits.check("has a matrix that", max(rows, columns), limits.MATRIX)
    limits.check("has a number of slices that", slices or 0, limits.SLICES)
    limits.check("has an echo whose number", max(plane.echo for plane in planes) + 1, limits.ECHOES)

    # The frames of a map and of its magnitude may share a file.
    sidecar = dicom_sidecar.sidecar_of(next(filter(dicom_sidecar.is_map, frames), tags), (columns, rows))
    # A localizer has three stacks in one series, and GE's alternating scan two directions.
    stack = int(np.abs(planes[0].affine[:3, 2]).argmax()), ge.is_reversed(tags)
    scan = [tags.text(tag) for tag in ("SeriesInstanceUID", "SeriesNumber", "SeriesTime")]
    series = Series(
        key=series_key(scan, rows, columns, stack),
        number=sidecar.get("SeriesNumber"),
        name=sidecar.get("ProtocolName", ""),
        matrix=(columns, rows),
        slices=slices,
        volumes=_planned_volumes(tags),
        echo_times_s=echo_times_s(planes),
        sidecar=sidecar,
        identifiers=dicom_sidecar.identifiers(tags),
        parts=frozenset(plane.part for plane in planes),
    )
    # Some anonymisers give all files one UID.
    first = planes[0]
    digest = series_key(tags.text("SOPInstanceUID"), first.instance, first.place, first.affine.tolist())
    return series, planes, digest


def _pictures(path: Path, header: Header, count: int) -> list[Picture]:
    tags = header.tags
    rows, columns, bits = (tags.count(tag, "H") for tag in ("Rows", "Columns", "BitsAllocated"))
    if tags.count("SamplesPerPixel", "H") > 1:
        raise ForeignFileError("is a colour picture; give the scan's own images")
    size = rows * columns * bits // 8
    frames, padding = tags.count("NumberOfFrames") or 1, header.pixel_bytes - count * size
    if bits not in (8, 16, 32) or not size or frames != count or padding not in (0, 1):
        raise InputError("has a header that does not fit its pixels; export it again")
    dtype = f"<{'i' if tags.count('PixelRepresentation', 'H') else 'u'}{bits // 8}"
    spare = max(bits - (tags.count("BitsStored", "H") or bits), 0)
    return [
        Picture(path, header.pixel_offset + n * size, dtype, (rows, columns), spare) for n in range(count)
    ]


def _geometry(tags: Tags) -> tuple[Real, Real]:
    """Return the steps and the corner that `plane_affine` takes. Slices count along row × column."""
    cosines, corner_mm = tags.numbers("ImageOrientationPatient"), tags.numbers("ImagePositionPatient")
    spacing_mm = tags.numbers("PixelSpacing")
    if (len(cosines), len(corner_mm), len(spacing_mm)) != (6, 3, 2) or min(spacing_mm) <= 0:
        raise InputError(
            "does not say where it lies; export it with its position, orientation and pixel size"
        )
    a, b, c, d, e, f = cosines
    axes = np.array([[a, b, c], [d, e, f], [b * f - c * e, c * d - a * f, a * e - b * d]]).T
    lengths = np.sqrt((axes**2).sum(axis=0))
    step_mm = abs(tags.number("SpacingBetweenSlices") or tags.number("SliceThickness") or 0)
    if np.abs(lengths - 1).max() > 0.01 or not step_mm:
        raise InputError("has no valid orientation or slice thickness; export it again")
    return axes / lengths * (spacing_mm[1], spacing_mm[0], step_mm), np.array(corner_mm)


def _plane(tags: Tags, picture: Picture) -> StoredPlane:
    """Return a whole picture as slice 0."""
    slope, intercept = tags.number("RescaleSlope") or 1.0, tags.number("RescaleIntercept") or 0.0
    # Philips' rescale gives displayed values. Its own slope leads on to values that compare between images.
    if tags.vendor == "Philips" and (scale := tags.number(dicom_sidecar.PHILIPS_SCALE_SLOPE, "f")):
        if not tags.number("RescaleSlope"):
            slope, intercept = tags.number(_PHILIPS_SLOPE) or 1.0, tags.number(_PHILIPS_INTERCEPT) or 0.0
        slope, intercept = 1 / scale, intercept / (slope * scale)
    window: tuple[slice, slice] = np.s_[:, :]
    if ge.is_reversed(tags):
        window = np.s_[:, ::-1] if tags.text("InPlanePhaseEncodingDirection") == "ROW" else np.s_[::-1, :]
    return StoredPlane(
        picture=picture,
        window=window,
        slope=slope,
        intercept=intercept,
        affine=plane_affine(*_geometry(tags), picture.shape[0]),
        slice=0,
        volume=_volume(tags),
        echo=_echo(tags),
        part=dicom_sidecar.part_of(tags),
        echo_time_s=dicom_sidecar.echo_time_s(tags),
        instance=tags.count("InstanceNumber"),
    )


def _volume(tags: Tags) -> int:
    number = tags.count("TemporalPositionIndex", "I") or tags.count("TemporalPositionIdentifier")
    if not number and tags.vendor == "Siemens":
        number = tags.count("AcquisitionNumber")
    elif not number and tags.vendor == "GE" and (images := tags.count("ImagesInAcquisition")):
        number = math.ceil(tags.count("InstanceNumber") / images)
    elif not number and "VFRAME" in tags.words("ImageType"):
        number = tags.count("InstanceNumber")
    return max(number - 1, 0) // (2 if ge.alternates(tags) else 1)


def _echo(tags: Tags) -> int:
    number = tags.count("EchoNumbers")
    counters = tags.text(_XA_COUNTERS).split("_") if tags.vendor == "Siemens" else []
    if not number and len(counters) > 1 and counters[1].isdecimal():
        number = int(counters[1][:4])
    return max(number - 1, 0)


def _planned_volumes(tags: Tags) -> int | None:
    count = tags.count("NumberOfTemporalPositions")
    if not count and tags.vendor == "Siemens" and "sSliceArray.lSize" in (protocol := siemens.protocol(tags)):
        # A diffusion scan's volumes are not repetitions.
        count = 0 if "DIFFUSION" in tags.words("ImageType") else int(protocol.get("lRepetitions", 0)) + 1
    return None if ge.alternates(tags) else count or None


def _slice_in_stack(tags: Tags) -> tuple[int, int] | None:
    """Return a single slice's index and the number of slices, where the vendor's tags settle them."""
    steps_mm, corner_mm = _geometry(tags)
    step_mm = float(np.linalg.norm(steps_mm[:, 2]))
    normal = steps_mm[:, 2] / step_mm
    if tags.vendor == "GE":
        return ge.slice_in_stack(tags, normal, step_mm)
    if tags.vendor == "Siemens":
        return siemens.slice_in_stack(tags, corner_mm, normal, step_mm)
    if tags.vendor == "Philips" and len(stacks := tags.items(_PHILIPS_STACKS)) == 1:
        count = tags.count(_PHILIPS_SLICES, "i")
        centre_mm = [mm for tag in _PHILIPS_STACK_CENTRE for mm in stacks[0].numbers(tag, "f")]
        if len(centre_mm) == 3:
            index = float((corner_mm - centre_mm) @ normal) / step_mm + (count - 1) / 2
            if abs(index - round(index)) < 0.1 and 0 <= round(index) < count:
                return round(index), count
    return None


def _windows(picture: Picture, count: int, down: int, across: int) -> list[tuple[slice, slice]]:
    """Return where a mosaic's tiles are. They fill it row by row."""
    rows, spare_rows = divmod(picture.shape[0], down)
    columns, spare_columns = divmod(picture.shape[1], across)
    if spare_rows or spare_columns:
        raise InputError("is a mosaic whose size does not fit its number of slices; export it again")
    corners = (divmod(n, across) for n in range(count))
    return [np.s_[r * rows : (r + 1) * rows, c * columns : (c + 1) * columns] for r, c in corners]


def _siemens_tiles(tags: Tags, picture: Picture) -> list[StoredPlane]:
    stated = siemens.csa_numbers(tags, "NumberOfImagesInMosaic")
    normal = siemens.csa_numbers(tags, "SliceNormalVector")
    if not stated or stated[0] < 1 or len(normal) != 3:
        raise InputError("is a mosaic without Siemens' CSA header; export it with its private tags")
    limits.check("has a number of slices that", count := int(stated[0]), limits.SLICES)
    side = math.ceil(math.sqrt(count))
    windows, whole = _windows(picture, count, side, side), _plane(tags, picture)
    steps_mm, corner_mm = _geometry(tags)
    rows, columns = picture.shape[0] // side, picture.shape[1] // side
    # The stated corner is that of the whole mosaic, were it centred on the first slice.
    corner_mm = corner_mm + steps_mm[:, :2] @ (columns, rows) * (side - 1) / 2
    if steps_mm[:, 2] @ normal < 0:
        steps_mm[:, 2] *= -1
    # With reversed image numbering the first tile is the protocol's last slice.
    if max(siemens.csa_numbers(tags, "ProtocolSliceNumber"), default=0) > 1:
        windows.reverse()
        corner_mm = corner_mm + (count - 1) * steps_mm[:, 2]
        steps_mm[:, 2] *= -1
    affines = np.tile(plane_affine(steps_mm, corner_mm, rows), (count, 1, 1))
    affines[:, :, 3] += np.arange(count)[:, None] * affines[0, :, 2]
    return [replace(whole, window=windows[k], slice=k, affine=affines[k]) for k in range(count)]


def _uih_tiles(tags: Tags, picture: Picture) -> list[StoredPlane]:
    """United Imaging's mosaic has no empty row, and a position for each tile."""
    tiles = [tags.with_groups(item) for item in tags.items(_UIH_TILES)]
    across = math.ceil(math.sqrt(len(tiles)))
    windows = _windows(picture, len(tiles), math.ceil(len(tiles) / across), across)
    planes = []
    for tile, window in zip(tiles, windows, strict=True):
        affine = plane_affine(*_geometry(tile), windows[0][0].stop)
        planes.append(replace(_plane(tile, picture), window=window, affine=affine))
    return in_order(stacked(planes))
