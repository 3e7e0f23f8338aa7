"""A linear model of every voxel, brought up to date with each volume."""

import numpy as np

from rtcorr.runtime.arrays import Real

_FEWEST_DEGREES = 3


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
