"""A field map from the images that a scanner exports, as DICOM or PAR/REC.

The mapping scan is put into NIfTI files as dcm2niix would name them, so that one set of rules decides what
it holds, whichever way it came.
"""

import hashlib
import json
import os
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rtcorr.fieldmaps.estimation import Smoothing
from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.fieldmaps.images import EXAMINATION_KEY, map_from_nifti
from rtcorr.formats import nifti
from rtcorr.formats.images.planes import Part, Plane, Series
from rtcorr.formats.images.reading import read_series
from rtcorr.formats.images.stored import stack_positions
from rtcorr.formats.map_names import find_maps
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn

Images = tuple[Series, Iterable[Plane]]
"""A whole series, or one file of it."""

_ENDINGS = {"magnitude": "", "phase": "_ph", "real": "_real", "imaginary": "_imaginary", "map": "_fieldmaphz"}


def map_from_dicom(source: Path | Iterable[Images], smoothing: Smoothing, warn: Warn) -> FieldMap:
    """Return the map of the one mapping scan in a folder or file, or among series in memory.

    The planes of other scans are not read.
    """
    if isinstance(source, Path):
        source = [(each.series, each.planes()) for each in read_series(source, warn)]
    images = list(source)
    maps = {series.key: series for series, _ in images if holds_map(series)}
    if not maps:
        raise InputError(
            "no series is a field map: none has a gradient echo's phase, its real and imaginary parts, or a "
            "map in Hz; export the mapping scan with its phase images"
        )
    if len(maps) > 1:
        numbers = ", ".join(str(series.number) for series in list(maps.values())[:10])
        raise InputError(f"series {numbers} could each be the field map; give a folder with only one of them")
    (main,) = maps.values()
    own = [pair for pair in images if pair[0].key == main.key]
    if not any("magnitude" in series.parts for series, _ in own):
        own += [pair for pair in images if is_magnitude_of(pair[0], main)]

    with tempfile.TemporaryDirectory(prefix="rtcorr-") as folder:

        def plainly(text: object) -> str:
            return str(text).replace(folder + os.sep, "").replace(".nii", "")

        _write(own, main, Path(folder))
        try:
            return map_from_nifti(find_maps(Path(folder))[0], smoothing, lambda text: warn(plainly(text)))
        except InputError as error:
            raise InputError(f"{plainly(error)} (dcm2niix converts the series into such files)") from None


def holds_map(series: Series) -> bool:
    """Return whether a series, or one file of it, has the phase or the map of what may be a mapping scan."""
    if series.sidecar.get("Units") == "Hz":
        return True
    return "EP" not in series.sidecar.get("ScanningSequence", "") and bool(
        series.parts & {"phase", "imaginary"}
    )


def is_magnitude_of(series: Series, of_map: Series) -> bool:
    """Return whether a series has the magnitudes of another's scan. Siemens stores them one before."""
    same = series.name == of_map.name and series.matrix == of_map.matrix
    same &= series.identifiers.get("study") == of_map.identifiers.get("study")
    return same and series.parts == {"magnitude"} and (series.number or 0) + 1 == of_map.number


def _write(images: Sequence[Images], main: Series, folder: Path) -> None:
    """Write the first volume of each echo and part, with its sidecar."""
    groups: dict[tuple[Part, int], list[tuple[Series, Plane]]] = defaultdict(list)
    for series, of_series in images:
        for plane in of_series:
            group = groups[plane.part, plane.echo]
            if group and plane.volume < group[0][1].volume:
                group.clear()
            if not group or plane.volume == group[0][1].volume:
                group.append((series, plane))
    stacks = {key: _stack(group) for key, group in groups.items()}
    count = max((len(planes) for planes in stacks.values()), default=0)
    if not any(part != "magnitude" for part, _ in stacks):
        raise InputError(
            f"series {main.number}, the field map, has no image that can be read; export it again"
        )
    for (part, echo), planes in stacks.items():
        series = groups[part, echo][0][0]
        if sorted(planes) != list(range(series.slices or count)):
            raise InputError(f"series {series.number}, of the field map, lacks slices; export it again")
        kind = "map" if part == "real" and series.sidecar.get("Units") == "Hz" else part
        sidecar = {**series.sidecar, "ImageType": [part.upper()], "EchoTime": series.echo_times_s.get(echo)}
        if kind != "map":
            sidecar.pop("Units", None)
        identifiers = series.examination.items()
        sidecar[EXAMINATION_KEY] = {
            name: hashlib.sha256(text.encode()).hexdigest()[:6] for name, text in identifiers
        }
        path = folder / f"series-{main.number or 0}_e{echo + 1}{_ENDINGS[kind]}.nii"
        values = np.stack([planes[k].pixels for k in range(len(planes))], axis=-1)
        path.write_bytes(nifti.volume_bytes(values, planes[0].affine, None, ""))
        path.with_suffix(".json").write_text(json.dumps(sidecar))


def _stack(group: Sequence[tuple[Series, Plane]]) -> dict[int, Plane]:
    """Return a volume's planes by slice. Those whose files cannot tell are numbered by where they lie."""
    planes = [plane for _, plane in group]
    if all(series.slices for series, _ in group):
        return {plane.slice: plane for plane in planes}
    try:
        slices, affines = stack_positions([plane.affine for plane in planes])
    except InputError as error:
        raise InputError(f"series {group[0][0].number}, of the field map, {error}") from None
    return {
        k: replace(plane, affine=affine) for plane, k, affine in zip(planes, slices, affines, strict=True)
    }
