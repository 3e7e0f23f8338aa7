"""Measuring the noise of a map, and smoothing one that has too much."""

import numpy as np
from scipy import ndimage

from rtcorr.fieldmaps.estimation import Smoothing, smooth
from rtcorr.runtime.arrays import Bool, Real

# Noise of σ makes the Jacobian of an echo train of length T vary by σT/√2: here by 2%, at 40 ms.
_HARMLESS_HZ = 0.7
# The second difference that a head's field is expected to have. The stiffness is (σ / this)².
_CURVATURE_HZ = 3.0
_MOST_STIFFNESS = 100.0
_MEDIAN_OF_NORMAL = 0.6745
_FEWEST_VOXELS = 100
_PATCH_PIXELS = 5
# Without a magnitude, the object is taken to fill at least this percentage of the map.
_QUIETEST_PERCENT = 10
# Where the map is this many times rougher than there, it is air or an edge.
_ROUGHER = 4.0


def denoise(field_hz: Real, magnitude: Real | None, known: Bool, spacing_mm: Real, how: Smoothing) -> Real:
    """Return a volume smoothed as much as its noise calls for; a clean one is returned itself."""
    if how == "none":
        return field_hz
    residual_hz, measured = _residual_hz(field_hz, known, spacing_mm)
    if measured.sum() < _FEWEST_VOXELS:
        return field_hz
    if magnitude is None:
        known = known & _quiet(residual_hz, measured, spacing_mm)
    noise_hz = float(np.median(residual_hz[measured & known])) / _MEDIAN_OF_NORMAL
    if noise_hz <= _HARMLESS_HZ:
        return field_hz
    stiffness = stiffness_for(noise_hz)
    return np.where(known, smooth(field_hz, magnitude, known, spacing_mm, how, stiffness), field_hz)


def measure_noise_hz(field_hz: Real, known: Bool, spacing_mm: Real) -> float:
    """Return the deviation of a map's white noise in `known`; 0 if too little is known to tell."""
    residual_hz, measured = _residual_hz(field_hz, known, spacing_mm)
    return float(np.median(residual_hz[measured])) / _MEDIAN_OF_NORMAL if measured.any() else 0.0


def stiffness_for(noise_hz: float) -> float:
    """Return the stiffness of `smooth` that suits this much noise."""
    return min((noise_hz / _CURVATURE_HZ) ** 2, _MOST_STIFFNESS)


def _in_plane(shape: tuple[int, ...], spacing_mm: Real) -> list[int]:
    """Return the two axes with the finest spacing, of those that are long enough to have a curvature."""
    return sorted(range(3), key=lambda axis: (shape[axis] < 3, spacing_mm[axis].round(2), -shape[axis]))[:2]


def _residual_hz(field_hz: Real, known: Bool, spacing_mm: Real) -> tuple[Real, Bool]:
    """Return the size of the second difference along both axes in turn, and where it is known.

    It is scaled so that white noise keeps its deviation. A smooth field leaves next to nothing.
    """
    residual_hz = np.where(known, field_hz, np.nan).astype(np.float64)
    for axis in _in_plane(known.shape, spacing_mm):
        residual_hz = ndimage.correlate1d(residual_hz, [1, -2, 1], axis, mode="constant", cval=np.nan)
    return np.abs(np.nan_to_num(residual_hz)) / 6, np.isfinite(residual_hz)


def _quiet(residual_hz: Real, measured: Bool, spacing_mm: Real) -> Bool:
    """Return the voxels that are about as smooth as the map's smoothest part, which is in the object."""
    axes = _in_plane(measured.shape, spacing_mm)
    total, count = (
        ndimage.uniform_filter(values, _PATCH_PIXELS, axes=axes) for values in (residual_hz, 1.0 * measured)
    )
    local_hz = np.abs(total) / np.maximum(count, _PATCH_PIXELS**-2)
    return np.asarray(local_hz <= _ROUGHER * np.percentile(local_hz[measured], _QUIETEST_PERCENT))
