"""A linear model of every voxel, brought up to date with each volume, and the task's regressor."""

import csv
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.special import gammainc

from rtcorr.formats.sidecar import read_text
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError, printable

Task = Callable[[float], float]
"""The expected response at a time in seconds from the run's start."""

_FEWEST_DEGREES = 3


def read_task(path: Path) -> Task:
    """Return the response to all of a BIDS events file's events, by the canonical double-gamma model."""
    rows = csv.DictReader(filter(str.strip, read_text(path).splitlines()), delimiter="\t")
    try:
        rows.fieldnames = [name.strip() for name in rows.fieldnames or ()]
        events_s = np.array([(float(r["onset"]), float(r["duration"].replace("n/a", "0"))) for r in rows])
        if not (len(events_s) and np.isfinite(events_s).all()):
            raise ValueError("no usable event")
    except (KeyError, ValueError, TypeError, AttributeError, csv.Error) as error:
        raise InputError(
            f"{path} is not a BIDS events file ({printable(error, 80)}); give it tab-separated columns "
            "onset and duration, in seconds"
        ) from None
    # An event with no duration counts as a short one.
    onsets_s, ends_s = events_s[:, 0], events_s[:, 0] + np.maximum(events_s[:, 1], 0.1)

    def rise(since_s: Real) -> float:
        since_s = np.maximum(since_s, 0)
        return float(np.sum(gammainc(6, since_s) - gammainc(16, since_s) / 6) * 6 / 5)

    return lambda time_s: rise(time_s - onsets_s) - rise(time_s - ends_s)


class RunningFit:
    """Least squares from running sums, with a constant, a linear trend, and perhaps the task."""

    def __init__(self, first: Real) -> None:
        self._first = first
        self._count, self._design = 0, np.zeros((3, 3))
        self._products, self._squares = np.zeros((3, first.size)), np.zeros(first.size)

    def add(self, volume: Real, index: int, response: float) -> None:
        """Take a volume, with its place in the run and the task's regressor."""
        row, change = np.array([1, index / 100, response]), (volume - self._first).ravel().astype(np.float64)
        self._count += 1
        self._design += np.outer(row, row)
        self._products += row[:, None] * change
        self._squares += change * change

    def maps(self) -> tuple[Real | None, Real | None]:
        """Return the tSNR and the task's t, each once there are enough volumes for it."""
        terms = 3 if np.linalg.cond(self._design) < 1e7 and self._design[2, 2] > 1e-3 else 2
        if (degrees := self._count - terms) < _FEWEST_DEGREES:
            return None, None
        inverse, products = np.linalg.pinv(self._design[:terms, :terms]), self._products[:terms]
        weights = inverse @ products
        deviation = np.sqrt(np.maximum(self._squares - np.einsum("tv,tv->v", weights, products), 0) / degrees)
        deviation[deviation == 0] = np.inf
        shape = self._first.shape
        tsnr = (self._first.ravel() + products[0] / self._count) / deviation
        if terms == 2:
            return tsnr.reshape(shape), None
        return tsnr.reshape(shape), (weights[2] / (deviation * np.sqrt(inverse[2, 2]))).reshape(shape)

    @property
    def degrees(self) -> int:
        """Of freedom, with the task."""
        return self._count - 3
