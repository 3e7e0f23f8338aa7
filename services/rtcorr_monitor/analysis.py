"""What is measured on a run's volumes."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from rtcorr.analysis.masks import volume_mask
from rtcorr.analysis.motion import MotionTracker, framewise_displacement_mm
from rtcorr.runtime.arrays import Bool, Real
from rtcorr.scan.image import Image
from rtcorr.scan.limits import MIB
from rtcorr.stream.numbering import Numbering
from rtcorr_monitor.display import upright
from rtcorr_monitor.regression import RunningFit, Task

MOTION = ("x", "y", "z", "pitch", "roll", "yaw")
COLUMNS = ("volume", "latency_ms", *MOTION, "fd_mm", "signal", "dvars", "drift_hz")

_KEPT_BYTES = 256 * MIB
_KEPT_ROWS = 3000
# The chance that a map of noise shows any voxel, by Bonferroni's bound.
_FALSE_ALARM = 0.05


@dataclass(frozen=True, slots=True, eq=False)
class Measures:
    """A run so far. Volumes are `upright`, and their numbers count from 1."""

    latest: Image
    volume: Real
    affine: Real
    white: float
    mask: Bool
    series: dict[str, Real]
    """By `COLUMNS`. Motion is in mm and degrees; the signal and DVARS are percent of the first mean."""
    kept: tuple[tuple[int, Real], ...]
    """The latest whole volumes, with their numbers."""
    tsnr: Real | None
    activation: Real | None
    """t where it is significant, and 0 elsewhere."""
    lost: int
    incomplete: int
    problem: str | None
    """The latest incomplete volume's."""

    @property
    def number(self) -> int:
        return int(self.series["volume"][-1])

    @property
    def median_tsnr(self) -> float | None:
        return None if self.tsnr is None or not self.mask.any() else float(np.median(self.tsnr[self.mask]))


class _Reference:
    """What is fixed by the first whole volume."""

    def __init__(self, volume: Real, affine: Real) -> None:
        self.shape, self.mask = volume.shape, volume_mask(volume)
        self.mean, self.white = float(volume[self.mask].mean()), float(np.percentile(volume[self.mask], 99.5))
        self.tracker, self.fit = MotionTracker(volume, affine, self.mask), RunningFit(volume)
        self.pose: Real = np.zeros(6)
        self.inside = volume[self.mask]


class Analysis:
    """Takes one run's volumes. Incomplete ones are shown and counted, but not measured."""

    def __init__(self, period_s: float | None, task: Task | None) -> None:
        self._period_s, self._task = period_s, task
        self._numbering = Numbering()
        self._reference: _Reference | None = None
        self._rows: deque[tuple[float, ...]] = deque(maxlen=_KEPT_ROWS)
        self._kept: deque[tuple[int, Real]] = deque()
        self._seen = self._incomplete = 0
        self._problem: str | None = None

    def add(self, image: Image) -> Measures | None:
        """Return the measures with this volume, unless it is a later echo."""
        if (index := self._numbering.index(image)) is None:
            return None
        volume, affine = upright(np.abs(image.data), image.affine)
        self._seen += 1
        row: tuple[float, ...] = (np.nan,) * (len(COLUMNS) - 3)
        if self._reference and self._reference.shape != volume.shape:
            self._reference = None
            self._kept.clear()
        if not image.complete:
            self._incomplete, self._problem = self._incomplete + 1, image.problem
        elif self._reference or volume_mask(volume).any():
            self._reference = self._reference or _Reference(volume, affine)
            row = self._measure(self._reference, volume, index)
        drift_hz = np.nan if image.drift_hz is None else image.drift_hz
        self._rows.append((index + 1, 1e3 * (image.corrected_s - image.received_s), *row, drift_hz))

        reference, tsnr, t = self._reference, None, None
        if reference:
            tsnr, t = reference.fit.maps()
            if t is not None:
                least = -stdtrit(reference.fit.degrees, _FALSE_ALARM / reference.mask.sum())
                t = np.where(reference.mask & (t > least), t, 0)
        return Measures(
            latest=image,
            volume=volume,
            affine=affine,
            white=reference.white if reference else float(volume.max()),
            mask=reference.mask if reference else np.zeros(volume.shape, bool),
            series=dict(zip(COLUMNS, np.array(self._rows).T.copy(), strict=True)),
            kept=tuple(self._kept),
            tsnr=tsnr,
            activation=t,
            lost=index + 1 - self._seen,
            incomplete=self._incomplete,
            problem=self._problem,
        )

    def _measure(self, reference: _Reference, volume: Real, index: int) -> tuple[float, ...]:
        pose, inside = reference.tracker(volume), volume[reference.mask]
        fd_mm = framewise_displacement_mm(pose, reference.pose)
        change = np.sqrt(np.mean((inside - reference.inside) ** 2))
        dvars = 100 * change / reference.mean if self._kept else np.nan
        reference.pose, reference.inside = pose, inside
        # The middle of the volume's acquisition stands for all its slices.
        response = self._task((index + 0.5) * self._period_s) if self._task and self._period_s else 0.0
        reference.fit.add(volume, index, response)
        self._kept.append((index + 1, volume))
        if len(self._kept) > min(max(_KEPT_BYTES // volume.nbytes, 2), _KEPT_ROWS):
            self._kept.popleft()
        return *pose[:3], *np.degrees(pose[3:]), fd_mm, 100 * (inside.mean() / reference.mean - 1), dvars
