"""One NIfTI file of a field map, and the files beside it that belong to the same scan."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel import orientations

from rtcorr.formats import nifti
from rtcorr.formats.map_names import MapName, Part, names_in
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn

# The words of DICOM's ImageType. A scanner's map may be labelled real or magnitude as well, so order counts.
_IMAGE_TYPES: tuple[tuple[Part, set[str]], ...] = (
    ("map", {"FIELDMAPHZ"}),
    ("phase", {"P", "PHASE"}),
    ("map", {"B0"}),
    ("real", {"R", "REAL"}),
    ("imaginary", {"I", "IMAGINARY"}),
    ("magnitude", {"M", "MAGNITUDE"}),
)
# Interpolation rings below zero at a magnitude's edges, by less than this share of its brightness.
_RINGING = 0.05


@dataclass(frozen=True, slots=True, eq=False)
class MapFile:
    """An image with its name and its sidecar."""

    name: MapName
    sidecar: Sidecar
    volumes: Real
    """Shape (volume, i, j, k), with the axes turned to RAS so that the order of storage cannot matter.

    Only the first three are read: that tells a time series from a map with its magnitude.
    """
    affine: Real
    """To RAS millimetres."""

    @classmethod
    def read(cls, path: Path, warn: Warn | None = None) -> "MapFile":
        """Return a file's content. `warn` is told of doubts about its position."""
        sidecar = Sidecar(path, inherit=True)
        stored, affine = nifti.read_volumes(path, 3, warn)
        turn = orientations.io_orientation(affine)
        volumes = np.moveaxis(orientations.apply_orientation(real_values(stored, path), turn), 3, 0)
        return cls(MapName.of(path), sidecar, volumes, affine @ orientations.inv_ornt_aff(turn, stored.shape))

    @property
    def path(self) -> Path:
        """Where the image is."""
        return self.name.path

    def on_grid_of(self, other: "MapFile") -> bool:
        """Return whether two images have the same voxels."""
        shape = self.volumes.shape[1:]
        return shape == other.volumes.shape[1:] and nifti.same_grid(shape, self.affine, other.affine)

    def split(self) -> tuple[Real, Real | None]:
        """Return the map or phase [i, j, k], and the magnitude if the file holds that as another volume.

        GE stores the map first, and Philips the magnitude. Only the magnitude is never negative.
        """
        if len(self.volumes) == 1:
            return self.volumes[0], None
        if len(self.volumes) == 2:
            for values, magnitude in (self.volumes, self.volumes[::-1]):
                if (values < 0).any() and not (magnitude < 0).any():
                    return values, np.nan_to_num(magnitude, posinf=0)
        raise InputError(
            f"{self.path} holds several volumes that are not a field map and its magnitude; give the map "
            "alone, or each echo's phase as a file of its own (*_phase1 and *_phase2)"
        )


def real_values(values: Array, path: Path) -> Real:
    """Return a file's numbers as float64, and refuse any that are not real."""
    if values.dtype.kind not in "iuf":
        raise InputError(f"{path} does not hold real numbers; give a map in Hz, or a phase image")
    return values.astype(np.float64)


def is_signed(values: Real) -> bool:
    """Return whether an image is negative in more than its ringing, as no magnitude is."""
    finite = values[np.isfinite(values) & (values != 0)]
    if not finite.size:
        return False
    low, high = np.percentile(finite, [1, 99])
    return bool(low < -_RINGING * abs(high))


def labelled_part(sidecar: Sidecar) -> Part | None:
    """Return what a sidecar's DICOM fields say that its image holds."""
    keys = ("ImageType", "ImageTypeText", "ComplexImageComponent")
    words = set(re.findall(r"[A-Z0-9]+", " ".join(map(sidecar.text, keys)).upper()))
    return next((part for part, labels in _IMAGE_TYPES if words & labels), None)


def find_echoes(file: MapFile, part: Part) -> list[MapName]:
    """Return one part of each echo of a file's scan, in order."""
    echoes: dict[float | None, MapName] = {}
    for name in (file.name, *names_in(file.path.parent)):
        if name.scan == file.name.scan and name.part == part:
            echoes.setdefault(name.echo, name)
    # Some builds of dcm2niix number only the echoes after the first.
    if (unnumbered := echoes.pop(None, None)) and 2 in echoes:
        echoes.setdefault(1, replace(unnumbered, echo=1))
    return sorted(echoes.values(), key=lambda name: name.echo or 0)


def find_magnitudes(file: MapFile) -> list[MapName]:
    """Return the magnitude images of a map's or phase's scan, the one to mask with first."""
    own, names = file.name, names_in(file.path.parent)
    for scan in (own.scan, *_scans_of_previous_series(file)):
        if found := [name for name in names if name.is_magnitude_of(replace(own, scan=scan))]:
            return sorted(found, key=lambda name: _preference(name, own))
    return [name for name in names if name.path != own.path and _same_acquisition(name, file.sidecar)]


def _preference(magnitude: MapName, own: MapName) -> tuple[bool, bool, float]:
    """Order magnitudes: one named after the whole file, then its own echo's if they pair up, then by echo."""
    paired = own.bare_magnitude and (own.part == "map" or "part-" in own.path.name)
    return (
        magnitude.scan != nifti.stem(own.path),
        not (paired and magnitude.echo == own.echo),
        magnitude.echo or 1.5,  # One without a number comes after the first echo, which has the most signal.
    )


def _scans_of_previous_series(file: MapFile) -> list[str]:
    """Return the scan's name with its series number lowered: Siemens stores the magnitudes one before."""
    if not (series := file.sidecar.number("SeriesNumber")) or not file.name.bare_magnitude:
        return []
    scan = file.name.scan
    return [
        scan[: number.start()] + f"{series - 1:0{width}.0f}" + scan[number.end() :]
        for number in re.finditer(rf"(?<!\d)0*{series:.0f}(?!\d)", scan)
        for width in (len(number[0]), 1)
    ]


def _same_acquisition(name: MapName, own: Sidecar) -> bool:
    """Return whether sidecars show an image to be a map's magnitude, where the names do not."""
    if name.part not in (None, "magnitude") or not (series := own.number("SeriesNumber")):
        return False
    try:
        other = Sidecar(name.path)
        in_series = other.number("SeriesNumber") in (series, series - 1)
    except InputError:  # Another scan's broken sidecar is no fault of this map's.
        return False
    # Each examination has a centre frequency of its own, which keeps those in one folder apart.
    same = all(other.text(key) == own.text(key) for key in ("ProtocolName", "ImagingFrequency"))
    return in_series and same and bool(own.text("ProtocolName")) and labelled_part(other) == "magnitude"


def read_magnitude(file: MapFile, warn: Warn) -> Real | None:
    """Return the magnitude [i, j, k] in or beside a map's file. Of several echoes it is the first."""
    if (inside := file.split()[1]) is not None:
        return inside
    for name in find_magnitudes(file):
        found = MapFile.read(name.path)
        if name.part != "magnitude" and is_signed(found.volumes[0]):
            continue
        if not found.on_grid_of(file):
            warn(f"{found.path} is not on the field map's grid, and is ignored; resample it to that grid")
            return None
        return np.asarray(np.abs(np.nan_to_num(found.volumes[0], posinf=0, neginf=0)))
    return None
