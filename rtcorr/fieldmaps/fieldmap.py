"""A static field map in space, and its values on a slice."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from rtcorr.analysis.resampling import Spline
from rtcorr.runtime.arrays import Bool, Complex, Matrix, Real

# The spline needs room beyond the edge, where the map is continued along its slope.
_PAD = 4
_BLURS_MM = (0, 4, 8, 16)


@dataclass(frozen=True, eq=False)
class FieldMap:
    """Δf on its own grid."""

    values_hz: Real
    """Shape (i, j, k), finite everywhere: continued smoothly where it was not measured."""
    known: Bool
    """Where it was measured."""
    affine: Real | None
    """To RAS millimetres. None for a bare array, which lies on the image grid of whatever run it serves."""
    magnitude: Real | None = None
    """An undistorted image on the same grid."""
    frequency_hz: float | None = None
    """The centre frequency from which Δf counts."""
    examination: Mapping[str, str] = field(default_factory=dict)
    """As in `rtcorr.scan.protocol.Protocol`."""
    wrap_hz: float | None = None
    """1/ΔTE: the phase cannot tell the map from one that is higher by this."""
    coils: "CoilImages | None" = None
    """From a raw mapping scan with several coils."""
    shim: tuple[float, ...] | None = None
    """The sidecar's ``ShimSetting``, in the vendor's own units: x, y and z, then any higher orders."""
    table_mm: tuple[float, ...] | None = None
    """The sidecar's ``TablePosition``: to the left, up and into the bore, seen from the scanner's front."""

    @cached_property
    def masked(self) -> bool:
        """Whether a magnitude has told the object from bone and air. One that is uniform has not."""
        return self.magnitude is not None and bool(np.ptp(self.magnitude) > 0)

    def on_slice(self, affine: Real, matrix: Matrix) -> "SliceField":
        """Return the map on a slice, by cubic interpolation. Beyond its edge the nearest values serve."""
        assert self.affine is not None
        at = voxel_positions(self.affine, affine, matrix)
        held = np.clip(at, -0.5, np.reshape(self.known.shape, (3, 1, 1)) - 0.5)
        beyond_mm = np.linalg.norm(np.tensordot(self.affine[:3, :3], at - held, 1), axis=0)
        field_hz = self._interpolate(held + _PAD)
        if (above_mm := np.abs(at - held)[2] * spacing_mm(self.affine)[2]).any():
            field_hz = _seen_from(field_hz, above_mm, spacing_mm(affine)[:2])
        known = ndimage.map_coordinates(self.known, held, order=0, mode="nearest")
        return SliceField(field_hz, known & (beyond_mm < 0.01), beyond_mm, self.masked)

    def _interpolate(self, at: Real) -> Real:
        return self._spline.at(at.reshape(3, -1).T).reshape(at.shape[1:]).astype(np.float64)

    def on_volume(self, affine: Real, shape: tuple[int, ...]) -> Real:
        """Return the map on a volume's voxels [x, y, slice]. A bare array lies on them already."""
        if self.affine is None:
            return self.values_hz
        affines = (affine @ from_matvec(np.eye(3), (0, 0, index)) for index in range(shape[2]))
        return np.stack([self.on_slice(one, (shape[0], shape[1])).field_hz for one in affines], -1)

    def gradient_on_slice(self, affine: Real, matrix: Matrix) -> Real:
        """Return the slope along a slice's normal in Hz/m: the central difference between its two faces."""
        assert self.affine is not None
        # The spline goes on a little beyond the map, whose last slices would otherwise have half their slope.
        at = voxel_positions(self.affine, affine, matrix)
        at = np.clip(at, -0.5, np.reshape(self.known.shape, (3, 1, 1)) - 0.5) + _PAD
        half = np.linalg.solve(self.affine[:3, :3], affine[:3, 2] / 2)[:, None, None]
        below, above = self._interpolate(at - half), self._interpolate(at + half)
        return np.asarray((above - below) / (1e-3 * np.linalg.norm(affine[:3, 2])))

    @cached_property
    def _spline(self) -> Spline:
        return Spline(np.pad(self.values_hz, _PAD, "reflect", reflect_type="odd"))


@dataclass(frozen=True, slots=True, eq=False)
class CoilImages:
    """Coarse, undistorted images [coil, i, j, k] without the field's phase, to calibrate the coils by."""

    values: Complex
    affine: Real

    def on_slice(self, affine: Real, matrix: Matrix) -> Complex | None:
        """Return them on a slice, or None if they do not cover its middle."""
        at = voxel_positions(self.affine, affine, matrix)
        if not -0.51 <= at[2, matrix[0] // 2, matrix[1] // 2] <= self.values.shape[3] - 0.49:
            return None
        return np.stack([ndimage.map_coordinates(coil, at, order=1, mode="nearest") for coil in self.values])


@dataclass(frozen=True, slots=True, eq=False)
class SliceField:
    """A map on one slice's pixels."""

    field_hz: Real
    known: Bool
    """Where it was measured."""
    beyond_mm: Real
    """Each pixel's distance from the map's volume; 0 inside it."""
    masked: bool = True
    """As in `FieldMap`."""


def _seen_from(field_hz: Real, distance_mm: Real, pixel_mm: Real) -> Real:
    """Return a map's last slice as it is at a distance, where its details that are finer than that are gone.

    Copied unchanged, they would print streaks on tissue that does not have them.
    """
    level = np.interp(distance_mm, _BLURS_MM, range(len(_BLURS_MM)))
    blurred = (ndimage.gaussian_filter(field_hz, blur_mm / pixel_mm, mode="nearest") for blur_mm in _BLURS_MM)
    return np.asarray(sum(np.clip(1 - abs(level - n), 0, 1) * one for n, one in enumerate(blurred)))


def voxel_positions(volume_affine: Real, slice_affine: Real, matrix: Matrix) -> Real:
    """Return where a slice's pixels lie in a volume, as indices of shape (3, x, y)."""
    transform = np.linalg.solve(volume_affine, slice_affine)
    return np.asarray(np.tensordot(transform[:3, :2], np.indices(matrix), 1) + transform[:3, 3, None, None])


def spacing_mm(affine: Real | None) -> Real:
    """Return a grid's voxel size. A bare array's slices are taken to be far apart."""
    return np.array([1.0, 1.0, 1e3]) if affine is None else np.linalg.norm(affine[:3, :3], axis=0)
