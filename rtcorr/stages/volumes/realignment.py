"""Estimating the head's motion, and removing it with one interpolation."""

from dataclasses import replace
from typing import Any

import numpy as np

from rtcorr.analysis.motion import MotionTracker
from rtcorr.analysis.poses import framewise_displacement_mm, grid_centre_mm, pose_of
from rtcorr.analysis.registration import FEWEST_SLICES, register
from rtcorr.analysis.resampling import Spline
from rtcorr.runtime.arrays import Real
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image

# The reference is not yet in the steady state if the next volume is this much darker.
_STEADY_GAIN = 0.99
_MOST_UNSTEADY = 20


class _NoEstimateError(Exception):
    """Says why a volume cannot be realigned."""


class Realignment:
    """Takes all echoes' magnitudes in order, and moves each by the estimate from its repetition's first.

    The run's reference is its first whole volume. While each volume is darker than the one before, the
    magnetisation has not settled, and the later one takes over.

    Parameters
    ----------
    target
        A magnitude and its affine. The run's reference is registered to it, and the head is put where it is
        there, on the run's own grid.
    resample
        Without it the motion is only measured: no voxel changes, and no volume is flagged.
    """

    def __init__(self, target: tuple[Real, Real] | None, warn: Warn, *, resample: bool = True) -> None:
        self._target, self._warn, self._resample = target, warn, resample
        self._tracker: MotionTracker | None = None
        self._first_echo: int | None = None
        self._settling = _MOST_UNSTEADY
        self._from_target: Real | None = np.eye(4)
        self._last: tuple[Real, Real] | None = None
        """The pose and the voxels of the latest volume that was measured."""
        self._repetition: int | None = None
        """Whose first echo gave the three below."""
        self._transform: Real = np.eye(4)
        self._shading: Real = np.ones(())
        self._measures: dict[str, Any] = {}
        self._told: set[str] = set()

    def __call__(self, volume: Image) -> Image:
        self._first_echo = volume.echo if self._first_echo is None else self._first_echo
        if not volume.complete:  # Interpolation would spread its holes.
            return volume
        try:
            if volume.echo == self._first_echo:
                return self._first(volume)
            if volume.repetition != self._repetition:
                raise _NoEstimateError("its first echo gave no estimate of the motion")
            return replace(volume, data=self._moved(volume), **self._measures)
        except _NoEstimateError as cause:
            lack = "is not realigned" if self._resample else "has no estimate of its motion"
            problem = f"repetition {volume.repetition} {lack}: {cause}"
            if str(cause) not in self._told:
                self._told.add(str(cause))
                self._warn(f"{problem}. Later ones like it are not named here")
            return replace(volume, problem=problem) if self._resample else volume

    def _first(self, volume: Image) -> Image:
        """Estimate a repetition's motion, and return its first echo."""
        data, centre_mm = volume.data, grid_centre_mm(volume.data.shape, volume.affine)
        if data.shape[2] < FEWEST_SLICES:
            option = "--realign" if self._resample else "--confounds"
            raise _NoEstimateError(
                f"that takes {FEWEST_SLICES} slices, and the run has {data.shape[2]}; scan more, or leave "
                f"out {option}"
            )
        transform: Real = np.eye(4)
        if self._tracker is None:
            self._adopt(volume)
        elif data.shape != self._tracker.mask.shape:
            raise _NoEstimateError("it has more slices than the run's first volumes")
        elif (fit := self._tracker(data)) is None:
            # An unsettled reference may differ in contrast too much to be fitted.
            darker = self._settling and 0 < data.mean() < _STEADY_GAIN * self._reference.mean()
            if not darker or register(data, volume.affine, self._reference, volume.affine) is None:
                raise _NoEstimateError("the registration was lost; check for a large move or a spoilt image")
            self._adopt(volume)
        elif self._settling and fit.gain < _STEADY_GAIN:
            self._adopt(volume)
        else:
            transform, self._settling = fit.transform, 0
        if self._from_target is None:
            raise _NoEstimateError("the run does not match its reference; check that it shows the same head")
        assert self._tracker
        self._repetition, self._transform = volume.repetition, transform @ self._from_target
        self._shading = self._tracker.receive_field.on_grid()
        pose, data, last = pose_of(self._transform, centre_mm), self._moved(volume), self._last
        self._measures = {"motion": tuple(pose.tolist())}
        inside = data[self._tracker.mask]
        if last and last[1].shape == inside.shape and (both := (inside > 0) & (last[1] > 0)).any():
            change = np.sqrt(np.mean(((inside - last[1])[both] / self._mean) ** 2))
            self._measures["framewise_displacement_mm"] = framewise_displacement_mm(pose, last[0])
            self._measures["dvars_percent"] = 100 * float(change)
        self._last = (pose, inside)
        return replace(volume, data=data, **self._measures)

    def _adopt(self, volume: Image) -> None:
        """Make a volume the run's reference."""
        tracker = MotionTracker(volume.data, volume.affine)
        if not tracker.mask.any():
            raise _NoEstimateError("it is blank")
        self._tracker, self._settling, self._last = tracker, self._settling - 1, None
        self._reference: Real = volume.data
        self._mean = volume.data[tracker.mask].mean()
        if self._target:
            self._from_target = register(volume.data, volume.affine, *self._target)

    def _moved(self, volume: Image) -> Real:
        """Return a volume as if the head had not moved, through the coils' shading or through the slab."""
        if not self._resample or np.array_equal(self._transform, np.eye(4)):
            return volume.data
        voxels = np.linalg.solve(volume.affine, self._transform @ volume.affine)
        moved = Spline(volume.data / self._shading).on_grid(voxels, volume.data.shape)
        return np.asarray(np.maximum(moved, 0) * self._shading)
