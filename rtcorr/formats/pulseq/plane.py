"""The plane that a sequence images: its axes, field of view and matrix."""

from dataclasses import dataclass

import numpy as np

from rtcorr.formats.pulseq.excitations import Adc, Excitation
from rtcorr.formats.pulseq.file import SequenceFile
from rtcorr.formats.pulseq.slices import slab_of
from rtcorr.runtime.arrays import Matrix, Real
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan import limits
from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import Space

# Two places in k-space are one if they are closer than this fraction of its radius.
_SAME_K = 1e-3
# An ADC that moves less than this fraction of the radius encodes nothing.
_STILL = 0.01
# Pixels that are square to within this were meant to be.
_NEARLY_SQUARE = 0.12


@dataclass(frozen=True, slots=True, eq=False)
class Axes:
    """Which of the sequence's x, y and z are the image's read, phase and slice axes."""

    order: tuple[int, int, int]
    radius_per_m: float
    """How far the images reach in k-space."""

    def path(self, adc: Adc) -> Real:
        """Return k[sample, 2] along read and phase, over the radius."""
        return np.asarray(adc.k_per_m[:, self.order[:2]] / self.radius_per_m, np.float64)

    def moves(self, adc: Adc) -> bool:
        return bool(np.ptp(self.path(adc), axis=0).max() > _STILL)

    def is_line(self, adc: Adc) -> bool:
        """Return whether it runs along the read axis. It may take in part of a blip at each end."""
        along, across = np.ptp(self.path(adc), axis=0)
        steps = np.diff(self.path(adc)[:, 0])
        return bool(across < 0.15 * along and abs(steps.sum()) > 0.9 * np.abs(steps).sum())

    def level(self, adc: Adc) -> float:
        """Return a line's phase encoding, over the radius."""
        return float(adc.k_per_m[len(adc.k_per_m) // 2, self.order[1]]) / self.radius_per_m

    def levels(self, adcs: list[Adc]) -> Real:
        """Return the lines' distinct phase encodings, rising."""
        levels = np.sort([self.level(adc) for adc in adcs])
        return np.asarray(levels[np.diff(levels, prepend=-np.inf) > _SAME_K])


def axes_of(file: SequenceFile, adcs: list[Adc], excitations: list[Excitation]) -> Axes:
    """Return the axes of the ADCs that make images."""
    if (mapping := file.definitions.get("OrientationMapping", "TRA")).upper() != "TRA":
        raise InputError(
            f"its OrientationMapping is {printable(mapping, 20)}, whose axes are not known here; write it "
            "for a transverse slice, and turn that on the scanner"
        )
    travel = np.sum([np.abs(np.diff(adc.k_per_m, axis=0)).sum(axis=0) for adc in adcs], axis=0)
    if not travel.max() > 1:
        raise InputError("no gradient plays during its ADCs, so it encodes no image; give an imaging scan")
    ends = np.array([(adc.k_per_m.min(axis=0), adc.k_per_m.max(axis=0)) for adc in adcs])
    extent = np.ptp(ends, axis=(0, 1))
    selection = np.abs([one.selection_hz_per_m for one in excitations]).max(axis=0)
    normal = int(selection.argmax()) if selection.any() else 2 - int(extent[::-1].argmin())
    if np.delete(selection, normal).max() > 0.01 * selection[normal]:
        raise InputError(
            "its slices are oblique or cross each other; write parallel slices along one axis, and turn "
            "them on the scanner"
        )
    read, phase = (axis for axis in range(3) if axis != normal)
    if travel[phase] > 3 * travel[read]:
        read, phase = phase, read
    if min(extent[read], extent[phase]) < _STILL * extent.max():
        raise InputError(
            "it has no phase encoding: all its ADCs read one line of k-space, which gives no image; "
            "give the scan with phase encoding"
        )
    return Axes((read, phase, normal), float(np.abs(ends[..., [read, phase]]).max()))


def space_of(
    file: SequenceFile, axes: Axes, adcs: list[Adc], first: Excitation, scanner: Space | None, warn: Warn
) -> tuple[Space, float]:
    """Return the image's grid, and the FOV that the lines encode along phase. `scanner` is the header's."""
    read, phase, normal = axes.order
    lines = all(map(axes.is_line, adcs))
    if lines and len(axes.levels(adcs)) < 2:
        raise InputError("its ADCs read no more than one line of k-space; give an imaging scan")
    encoded_m = 1 / (axes.radius_per_m * np.median(np.diff(axes.levels(adcs)))) if lines else 0.0
    sizes_m = _metres(file.numbers("FOV"))
    sizes_m = (sizes_m * 2 if len(sizes_m) == 1 else sizes_m) + [0.0] * 3
    fov_m = (sizes_m[read], sizes_m[phase])
    if not all(fov_m):
        if lines:
            fov_m, source = (round(float(encoded_m), 4),) * 2, "its lines' spacing"
        elif scanner:
            fov_m, source = (min(scanner.fov_m),) * 2, "the scan's header"
        else:
            raise InputError("it defines no FOV; add a line such as 'FOV 0.22 0.22 0.003' to [DEFINITIONS]")
        warn(f"the sequence defines no FOV, so {1e3 * fov_m[0]:g} mm is taken from {source}; define it")
    reach = np.max([np.abs(axes.path(adc)).max(axis=0) for adc in adcs], axis=0) * axes.radius_per_m * fov_m
    matrix = _matrix(reach, fov_m)
    limits.check("the sequence's matrix", max(matrix), limits.MATRIX)
    if min(matrix) < 4:
        raise InputError(f"its FOV leaves a matrix of {matrix[0]} × {matrix[1]}; define the FOV in metres")
    thickness_m = _thickness_m(file, slab_of(file, normal, first).thickness_m, sizes_m[normal])
    return Space(matrix, fov_m, thickness_m), max(float(encoded_m), fov_m[1])


def _metres(sizes: list[float]) -> list[float]:
    """Older sequences define lengths in millimetres."""
    return [size / 1e3 for size in sizes] if max(sizes, default=0) > 2 else sizes


def _matrix(reach: Real, fov_m: tuple[float, float]) -> Matrix:
    """Return the even matrix that holds a trajectory which reaches so many cycles/FOV along each axis."""
    x, y = (2 * int(np.floor(cycles + 0.51)) for cycles in reach)
    x_by_y, y_by_x = 2 * round(y * fov_m[0] / fov_m[1] / 2), 2 * round(x * fov_m[1] / fov_m[0] / 2)
    if abs(x - x_by_y) > _NEARLY_SQUARE * x:
        return x, y
    # Ramps overshoot a round number, and echo trains fall short of one: take that with more factors of 2.
    return (x, y_by_x) if (x & -x) > (y & -y) else (x_by_y, y)


def _thickness_m(file: SequenceFile, excited_m: float, depth_m: float) -> float:
    """Return the slices' thickness. The FOV's depth may be that, or the whole stack's."""
    if stated := file.numbers("SliceThickness"):
        return stated[0] / (1e3 if stated[0] > 0.2 else 1)
    if not excited_m:
        return depth_m or 1e-3
    return depth_m if abs(depth_m - excited_m) < 0.25 * excited_m else max(round(float(excited_m), 4), 1e-4)
