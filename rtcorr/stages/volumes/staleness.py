"""Warning when the head has moved so far that the map no longer fits it."""

import math

import numpy as np
from nibabel.affines import apply_affine

from rtcorr.analysis.masks import volume_mask
from rtcorr.analysis.motion import MotionTracker
from rtcorr.analysis.poses import grid_centre_mm, transform_of
from rtcorr.fieldmaps.fieldmap import FieldMap, spacing_mm
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image

_INTERVAL_S = 2.0
_VOXEL_MM = 6.0
# The map's error may reach this many turns over the readout in all but a twentieth of the head. For an
# EPI, that is the shift in pixels.
_MOST_TURNS = 0.25


class MapWatch:
    """Registers a volume to the first every two seconds. The map's error is its slope times the motion."""

    def __init__(self, fieldmap: FieldMap, period_s: float | None, readout_s: float, warn: Warn) -> None:
        self._map, self._readout_s, self._warn = fieldmap, readout_s, warn
        self._every = math.ceil(_INTERVAL_S / (period_s or _INTERVAL_S))
        self._first: Image | None = None
        self._tracker: MotionTracker | None = None
        self._warned = False

    def __call__(self, volume: Image) -> None:
        """Warn, once, if this volume is too far from the first."""
        from skimage.transform import downscale_local_mean

        first = self._first = self._first or volume
        alike = (volume.echo, volume.data.shape) == (first.echo, first.data.shape) and volume.complete
        if self._warned or not alike or (volume.repetition - first.repetition) % self._every:
            return
        blocks = np.maximum(_VOXEL_MM // spacing_mm(volume.affine), 1).astype(int)
        affine = volume.affine @ np.diag([*blocks, 1])
        coarse = downscale_local_mean(np.abs(volume.data), tuple(blocks))
        if self._tracker is None:
            if (mask := volume_mask(coarse)).any():
                field_hz = self._map.on_volume(affine, mask.shape)
                slopes = [
                    np.gradient(field_hz, axis=a) if n > 1 else 0 * field_hz for a, n in enumerate(mask.shape)
                ]
                self._slopes_hz_per_mm = np.stack(slopes, -1)[mask] @ np.linalg.inv(affine[:3, :3])
                self._points_mm = apply_affine(affine, np.argwhere(mask))
                self._tracker = MotionTracker(coarse, affine, mask)
            return
        if volume.motion:  # It has been estimated, and perhaps removed.
            centre_mm = grid_centre_mm(volume.data.shape, volume.affine)
            now, then = (transform_of(np.array(v.motion or [0.0] * 6), centre_mm) for v in (volume, first))
            transform = now @ np.linalg.inv(then)
        elif fit := self._tracker(coarse):
            transform = fit.transform
        else:
            return
        moved_mm = apply_affine(transform, self._points_mm) - self._points_mm
        error_hz = np.percentile(np.abs(np.sum(moved_mm * self._slopes_hz_per_mm, axis=1)), 95)
        if error_hz * self._readout_s > _MOST_TURNS:
            self._warned = True
            mean_mm = np.linalg.norm(moved_mm, axis=1).mean()
            self._warn(
                f"by repetition {volume.repetition} the head has moved {mean_mm:.1f} mm, which puts the "
                f"field map {error_hz:.0f} Hz off in places; scan a new map"
            )
