"""Masking a map that has no magnitude by the run's own image.

Such a map may go on through bone and air, where it jumps by hundreds of hertz or is noise. The Jacobian
prints those jumps on the object's edge, and the pixels beyond it take signal from inside.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy import ndimage

from rtcorr.analysis.masks import extend, object_mask
from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.runtime.arrays import Bool, Real

# A larger second difference is a break in the map. At 3 T, bone makes one of about 100 Hz and air of 400 Hz.
_BREAK_HZ = 40.0
# Fewer breaks than this share of the pixels are the tissue's own.
_FEWEST_BREAKS = 0.005
_BACKGROUND_FRACTION = 0.1
_EDGE_PIXELS = 5
_PASSES = 2
_SQUARE = np.ones((3, 3), bool)
_LEAST_MISS_HZ = 10.0


def masking_change_hz(field: SliceField | None, magnitude_with: Callable[[Real], Real]) -> Real | float:
    """Return what to add to a map so that it goes on smoothly from the object; 0 if it does so already.

    `magnitude_with` returns the slice's magnitude, corrected with the map that it is given.
    """
    if field is None or field.masked:
        return 0.0
    breaks = _breaks(field)
    if breaks.mean() < _FEWEST_BREAKS:
        return 0.0
    # The map as it is would put signal into the air. So the object is first found with no correction.
    field_hz = np.zeros_like(field.field_hz)
    for _ in range(_PASSES):
        kept = _trusted(field.field_hz, breaks, magnitude_with(field_hz))
        if not kept.any():
            return 0.0
        field_hz = extend(field.field_hz, kept)
    return field_hz - field.field_hz if (breaks & ~kept).mean() >= _FEWEST_BREAKS else 0.0


def _breaks(field: SliceField) -> Bool:
    """Return the pixels on either side of a jump in the map."""
    known_hz = np.where(field.known, field.field_hz, np.nan)
    x, y = (ndimage.correlate1d(known_hz, [1, -2, 1], axis, mode="constant", cval=np.nan) for axis in (0, 1))
    return np.asarray(np.fmax(np.abs(x), np.abs(y)) > _BREAK_HZ)


def _tissue(magnitude: Real) -> Bool:
    """Return the pixels that hold signal. An edge lies where that has fallen to half."""
    nearby = ndimage.maximum_filter(magnitude, _EDGE_PIXELS)
    return np.asarray(magnitude > np.maximum(nearby / 2, _BACKGROUND_FRACTION * np.percentile(magnitude, 99)))


def _trusted(field_hz: Real, breaks: Bool, magnitude: Real) -> Bool:
    """Return the part of the head that the map reaches smoothly from deep in the tissue."""
    tissue, inside = _tissue(magnitude), object_mask(magnitude)
    core = ndimage.binary_erosion(tissue, _SQUARE) & ~breaks
    if not (core.any() and inside.any()):
        return tissue
    from skimage.morphology import convex_hull_image

    reached = _grown(core, field_hz, convex_hull_image(inside))
    # What has dropped out is broad or enclosed. A thin, dark rim is bone.
    dropped_out = ndimage.binary_opening(reached & ~tissue, _SQUARE)
    kept = (reached | tissue) & ndimage.binary_fill_holes(reached & (tissue | dropped_out))
    # Tissue that lies apart, such as the scalp, may be too thin to have a core.
    return np.asarray(kept | (tissue & ~ndimage.binary_dilation(kept, _SQUARE)))


def _grown(kept: Bool, field_hz: Real, bounds: Bool) -> Bool:
    """Add, ring by ring, each pixel whose field is foretold by every line of kept ones that leads to it."""
    lines = []
    for axis, step in product((0, 1), (1, -1)):
        first, second, third = (np.roll(field_hz, n * step, axis) for n in (1, 2, 3))
        allowed_hz = _LEAST_MISS_HZ + 2 * np.abs(first - 2 * second + third)
        lines.append((axis, step, np.abs(field_hz - 2 * first + second) < allowed_hz))
    while True:
        foretold, refuted = np.zeros_like(kept), ~bounds
        for axis, step, fits in lines:
            leads = np.logical_and.reduce([np.roll(kept, n * step, axis) for n in (1, 2, 3)])
            foretold, refuted = foretold | leads, refuted | (leads & ~fits)
        if not (new := foretold & ~refuted & ~kept).any():
            return kept
        kept = kept | new
