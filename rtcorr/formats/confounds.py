"""A run's confounds, with the columns and definitions of fMRIPrep and nipype."""

from dataclasses import replace

import numpy as np

from rtcorr.analysis.masks import volume_mask
from rtcorr.runtime.arrays import Array, Int, Real
from rtcorr.scan.image import Image

_MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_OUTLIER_MM, _OUTLIER_STD_DVARS = 0.5, 1.5
_HIGH_PASS_S = 128.0
# A volume is not steady if its mean is this many robust deviations from the median of the first so many.
_UNSTEADY_Z, _OPENING_VOLUMES = 3.5, 40
_MAD_PER_SD, _QUARTILES_PER_SD = 0.6745, 1.349
# Standardising DVARS takes whole time courses, so only this many of the head's voxels are kept.
_MOST_VOXELS = 8000


class Confounds:
    """Takes one volume of each repetition, in order."""

    def __init__(self) -> None:
        self.volumes: list[Image] = []
        """With no voxels."""
        self._means: list[float] = []
        self._voxels: Int | None = None
        self._samples: dict[int, Real] = {}  # By row, of the volumes whose motion is known.

    @property
    def has_motion(self) -> bool:
        """Whether that of any volume is known."""
        return any(volume.motion for volume in self.volumes)

    def add(self, volume: Image, mean: float) -> None:
        """Take a volume as it is written, and its mean magnitude before it was realigned."""
        if volume.motion:
            magnitude = np.abs(volume.data)
            if self._voxels is None:
                head = np.flatnonzero(volume_mask(magnitude))
                self._voxels = np.random.default_rng(0).permutation(head)[:_MOST_VOXELS]
            if magnitude.size > self._voxels.max(initial=0):
                self._samples[len(self.volumes)] = magnitude.take(self._voxels)
        self.volumes.append(replace(volume, data=np.empty(0)))
        self._means.append(mean)

    def text(self, repetition_time_s: float | None) -> str:
        """Return the table, with a row per volume. Its DVARS is that of images scaled to 1000."""
        volumes, rows, unsteady = self.volumes, np.arange(len(self.volumes)), self._count_unsteady()
        columns: dict[str, Array] = {}
        poses = np.array([volume.motion or [np.nan] * 6 for volume in volumes])
        for name, values in zip(_MOTION, poses.T, strict=True):
            steps = np.diff(values, prepend=np.nan)
            columns |= {name: values, f"{name}_derivative1": steps}
            columns |= {f"{name}_power2": values**2, f"{name}_derivative1_power2": steps**2}
        moved_mm = np.array([volume.framewise_displacement_mm for volume in volumes], float)
        columns["framewise_displacement"] = moved_mm
        columns["dvars"] = dvars = 10 * np.array([volume.dvars_percent for volume in volumes], float)
        columns["std_dvars"] = std_dvars = dvars * self._standardising(dvars)
        for count, cosine in enumerate(_cosines(len(rows) - unsteady, repetition_time_s or 0)):
            columns[f"cosine{count:02}"] = np.pad(cosine, (unsteady, 0))
        for row in range(unsteady):
            columns[f"non_steady_state_outlier{row:02}"] = rows == row
        outliers = (moved_mm > _OUTLIER_MM) | (std_dvars > _OUTLIER_STD_DVARS) | np.isnan(poses[:, 0])
        for count, row in enumerate(rows[outliers]):
            columns[f"motion_outlier{count:02}"] = rows == row
        table = np.array([*columns.values()]).T
        cells = [["n/a" if np.isnan(value) else f"{value:.6g}" for value in row] for row in table]
        return "".join("\t".join(row) + "\n" for row in [list(columns), *cells])

    def _standardising(self, dvars: Real) -> float:
        """Return the factor that standardises the whole head's DVARS, as the kept voxels show it."""
        own = dvars[list(self._samples)[1:]]
        if not (own > 0).any():
            return np.nan
        sampled = _standardised_dvars(np.array([*self._samples.values()]))
        return float(np.median(sampled[own > 0] / own[own > 0]))

    def _count_unsteady(self) -> int:
        """Count the leading volumes whose mean stands out, or that came before the run's reference."""
        means = np.array(self._means[:_OPENING_VOLUMES])
        deviations = np.abs(means - np.median(means))
        usual = _MAD_PER_SD * deviations <= _UNSTEADY_Z * np.median(deviations)
        # Only a reference has motion and no volume before it.
        references = [bool(v.motion) and v.framewise_displacement_mm is None for v in self.volumes]
        return int(max([usual.argmax(), *np.flatnonzero(references)]))


def _standardised_dvars(courses: Real) -> Real:
    """Return the RMS steps of courses[volume, voxel], over those of an AR(1) process (Nichols 2013)."""
    low, high = np.percentile(courses, [25, 75], axis=0, method="lower")
    used = (high > low) & courses.all(axis=0)  # A voxel is 0 while its tissue is outside the slab.
    if not used.any():
        return np.full(len(courses) - 1, np.nan)
    centred = courses[:, used] - courses[:, used].mean(axis=0, dtype=np.float64)
    lag_one = np.sum(centred[1:] * centred[:-1], axis=0) / np.sum(centred**2, axis=0)
    expected = np.sqrt(2 * (1 - lag_one)) * (high - low)[used] / _QUARTILES_PER_SD
    return np.asarray(np.sqrt(np.mean(np.diff(centred, axis=0) ** 2, axis=1)) / expected.mean())


def _cosines(volumes: int, repetition_time_s: float) -> Real:
    """Return the slow terms of a cosine transform, of unit length and shape (term, volume)."""
    orders = np.arange(1, min(int(2 * volumes * repetition_time_s / _HIGH_PASS_S), volumes))
    angles = np.pi / volumes * np.outer(orders, np.arange(volumes) + 0.5)
    return np.asarray(np.sqrt(2 / volumes) * np.cos(angles))
