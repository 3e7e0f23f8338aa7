"""What is measured on a run's volumes."""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from rtcorr.analysis.masks import volume_mask
from rtcorr.analysis.motion import MotionTracker
from rtcorr.analysis.poses import framewise_displacement_mm, grid_centre_mm, pose_of
from rtcorr.runtime.arrays import Bool, Real
from rtcorr.scan.image import Image
from rtcorr.scan.limits import MIB
from rtcorr.stream.numbering import Numbering
from rtcorr_monitor.display import upright
from rtcorr_monitor.events import Task
from rtcorr_monitor.regression import RunningFit
from rtcorr_monitor.steady_state import FOLLOWERS, count_unsteady

MOTION = ("x", "y", "z", "pitch", "roll", "yaw")
COLUMNS = ("volume", "latency_ms", *MOTION, "fd_mm", "signal", "dvars", "drift_hz")

Motion = tuple[float, ...] | None

_MEASURED = slice(2, -1)
# The steady state is not looked for after this volume.
_LATEST_STEADY = 40
_KEPT_BYTES = 256 * MIB
_KEPT_ROWS = 3000
# The chance that a map of noise shows any voxel, by Bonferroni's bound.
_FALSE_ALARM = 0.05


@dataclass(frozen=True, slots=True, eq=False)
class Measures:
    """A run so far. Volumes are `upright`, and their numbers count from 0, as in the NIfTI."""

    latest: Image
    volume: Real
    affine: Real
    white: float
    mask: Bool
    series: dict[str, Real]
    """By `COLUMNS`. Motion is in mm and degrees; the signal and DVARS are percent of the first mean."""
    kept: tuple[tuple[int, Real], ...]
    """The latest measured volumes, with their numbers."""
    first_measured: int | None
    """The first whole volume in the steady state, which is the reference for motion and signal."""
    tsnr: Real | None
    activation: Real | None
    """t where it is significant, and 0 elsewhere."""
    lost: int
    """Since the first volume that the dashboard got."""
    incomplete: int
    last_incomplete: int | None

    @property
    def number(self) -> int:
        return int(self.series["volume"][-1])

    @property
    def median_tsnr(self) -> float | None:
        return None if self.tsnr is None or not self.mask.any() else float(np.median(self.tsnr[self.mask]))


class _Series:
    """The measurement of whole volumes against the first of them."""

    def __init__(self, first: Real, affine: Real, number: int) -> None:
        self.first_number, self.shape, self.mask = number, first.shape, volume_mask(first)
        self._inside = first[self.mask]
        self._mean, self.white = float(self._inside.mean()), float(np.percentile(self._inside, 99.5))
        self._first, self._affine, self.fit = first, affine, RunningFit(first)
        self._pose: Real | None = None
        self.kept = deque[tuple[int, Real]](maxlen=min(max(_KEPT_BYTES // first.nbytes, 2), _KEPT_ROWS))

    @cached_property
    def _tracker(self) -> MotionTracker:
        return MotionTracker(self._first, self._affine, self.mask)

    def _motion(self, volume: Real, told: Motion) -> Real:
        """Return the service's estimate. If it makes none, its code makes one here."""
        if told:
            return np.array(told)
        if (fit := self._tracker(volume)) is None:
            return np.full(6, np.nan)
        return pose_of(fit.transform, grid_centre_mm(self.shape, self._affine))

    def add(self, volume: Real, told: Motion, number: int, response: float) -> tuple[float, ...]:
        """Return a volume's `_MEASURED` columns. `response` is the task's regressor."""
        pose, inside = self._motion(volume, told), volume[self.mask]
        fd_mm = framewise_displacement_mm(pose, pose if self._pose is None else self._pose)
        dvars = 100 * np.sqrt(np.mean((inside - self._inside) ** 2)) / self._mean if self.kept else np.nan
        self._pose, self._inside = self._pose if np.isnan(pose[0]) else pose, inside
        self.fit.add(volume, number, response)
        self.kept.append((number, volume))
        return *pose[:3], *np.degrees(pose[3:]), fd_mm, 100 * (inside.mean() / self._mean - 1), dvars


class Analysis:
    """Takes one run's volumes. Incomplete ones, and those before the steady state, are not measured."""

    def __init__(self, period_s: float | None, task: Task | None) -> None:
        self._period_s, self._task = period_s, task
        self._numbering = Numbering()
        self._series: _Series | None = None
        self._early: dict[int, tuple[Real, Motion]] | None = {}
        """The first whole volumes by their numbers, until it is known which of them are steady."""
        self._rows: deque[Real] = deque(maxlen=_KEPT_ROWS)
        self._first: int | None = None
        self._seen = self._incomplete = 0
        self._last_incomplete: int | None = None

    def add(self, image: Image) -> Measures | None:
        """Return the measures with this volume, unless it is a later echo."""
        if (number := self._numbering.index(image)) is None:
            return None
        volume, affine = upright(np.abs(image.data), image.affine)
        self._first, self._seen = number if self._first is None else self._first, self._seen + 1
        # It is negative only if the service's clock stepped back in between.
        latency_ms = 1e3 * (image.corrected_s - image.received_s)
        row = np.full(len(COLUMNS), np.nan)
        row[:2] = number, latency_ms if latency_ms >= 0 else np.nan
        row[-1] = np.nan if image.drift_hz is None else image.drift_hz
        self._rows.append(row)
        if self._series and self._series.shape != volume.shape:
            self._series, self._early = None, {}
        if not image.complete:
            self._incomplete, self._last_incomplete = self._incomplete + 1, number
        elif self._series or volume_mask(volume).any():
            self._series = self._series or _Series(volume, affine, number)
            if not self._starts_afresh(self._series, volume, image.motion, affine, number):
                row[_MEASURED] = self._series.add(volume, image.motion, number, self._response(number))

        series, tsnr, t = self._series, None, None
        if series:
            tsnr, t = series.fit.maps()
            if t is not None:
                least = -stdtrit(series.fit.degrees, _FALSE_ALARM / series.mask.sum())
                t = np.where(series.mask & (t > least), t, 0)
        return Measures(
            latest=image,
            volume=volume,
            affine=affine,
            white=series.white if series else float(volume.max()),
            mask=series.mask if series else np.zeros(volume.shape, bool),
            series=dict(zip(COLUMNS, np.array(self._rows).T.copy(), strict=True)),
            kept=tuple(series.kept) if series else (),
            first_measured=series.first_number if series else None,
            tsnr=tsnr,
            activation=t,
            lost=number + 1 - self._first - self._seen,
            incomplete=self._incomplete,
            last_incomplete=self._last_incomplete,
        )

    def _starts_afresh(self, series: _Series, volume: Real, told: Motion, affine: Real, number: int) -> bool:
        """If this volume shows that the steady state began elsewhere, measure all again from there."""
        if (early := self._early) is None or number > _LATEST_STEADY or not volume_mask(volume).any():
            return False
        early[number] = (volume, told)
        steady = list(early)[count_unsteady([one for one, _ in early.values()], series.mask) :]
        if len(steady) > FOLLOWERS:
            self._early = None
        if steady[0] == series.first_number:
            return False
        self._series = series = _Series(early[steady[0]][0], affine, steady[0])
        for row in self._rows:
            own = int(row[0])
            row[_MEASURED] = series.add(*early[own], own, self._response(own)) if own in steady else np.nan
        return True

    def _response(self, number: int) -> float:
        # The middle of the volume's acquisition stands for all its slices.
        return self._task((number + 0.5) * self._period_s) if self._task and self._period_s else 0.0
