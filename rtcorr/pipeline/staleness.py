"""Warning when the head has moved so far that the map no longer fits it."""

import math
import threading

import numpy as np
from scipy.spatial.transform import Rotation
from skimage.transform import downscale_local_mean

from rtcorr.analysis.masks import volume_mask
from rtcorr.analysis.motion import MotionTracker
from rtcorr.fieldmaps.fieldmap import spacing_mm
from rtcorr.pipeline.run_map import RunMap
from rtcorr.pipeline.setup import Context
from rtcorr.scan.geometry import stack
from rtcorr.scan.image import Image

_INTERVAL_S = 2.0
_VOXEL_MM = 6.0
# The map's error may reach this many turns over the readout in all but a twentieth of the head. For an
# EPI, that is the shift in pixels.
_MOST_TURNS = 0.25


class MapWatch:
    """Registers a volume to the first every two seconds. The map's error is its slope times the motion."""

    def __init__(self, run_map: RunMap, context: Context) -> None:
        self._map, self._context = run_map, context
        self._every = math.ceil(_INTERVAL_S / (context.protocol.repetition_time_s or _INTERVAL_S))
        self._first: Image | None = None
        self._slices: dict[int, Image] = {}
        self._tracker: MotionTracker | None = None
        self._lock = threading.Lock()
        self._warned = False

    def add(self, image: Image, slices: int | None) -> dict[int, Image] | None:
        """Take the next image of a run with so many slices, and return any volume that is due for `check`."""
        first = self._first = self._first or image
        if self._warned or image.echo != first.echo or (image.repetition - first.repetition) % self._every:
            return None
        if any(other.repetition != image.repetition for other in self._slices.values()):
            self._slices = {}
        if image.complete and image.data.size:
            self._slices[image.slice or 0] = image
        if len(self._slices) != slices:
            return None
        volume, self._slices = self._slices, {}
        return volume

    def check(self, slices: dict[int, Image], readout_s: float) -> None:
        """Warn, once, if this volume is too far from the first."""
        layout = stack({counter: image.affine for counter, image in slices.items()}, lambda _: None)
        blocks = np.maximum(_VOXEL_MM // spacing_mm(layout.affine), 1).astype(int)
        affine = layout.affine @ np.diag([*blocks, 1])
        volume = np.stack([np.abs(slices[counter].data) for counter in layout.slices], -1)
        volume = downscale_local_mean(volume, tuple(blocks))
        with self._lock:
            if self._tracker is None:
                if (mask := volume_mask(volume)).any():
                    field_hz = self._map.volume_hz(layout.slices)[:: blocks[0], :: blocks[1], :: blocks[2]]
                    slopes = [
                        np.gradient(field_hz, axis=a) if n > 1 else 0 * field_hz
                        for a, n in enumerate(mask.shape)
                    ]
                    self._slopes_hz_per_mm = np.stack(slopes, -1)[mask] @ np.linalg.inv(affine[:3, :3])
                    self._points_mm = (np.argwhere(mask) - (np.array(mask.shape) - 1) / 2) @ affine[:3, :3].T
                    self._tracker, self._shape = MotionTracker(volume, affine, mask), volume.shape
                return
            if self._warned or volume.shape != self._shape:
                return
            pose = self._tracker(volume)
            moved_mm = Rotation.from_rotvec(pose[3:]).apply(self._points_mm) - self._points_mm + pose[:3]
            error_hz = np.percentile(np.abs(np.sum(moved_mm * self._slopes_hz_per_mm, axis=1)), 95)
            if error_hz * readout_s > _MOST_TURNS:
                self._warned = True
                self._context.warn(
                    f"by repetition {next(iter(slices.values())).repetition} the head has moved "
                    f"{np.linalg.norm(moved_mm, axis=1).mean():.1f} mm, which puts the field map "
                    f"{error_hz:.0f} Hz off in places; scan a new map"
                )
