"""The coils' shading, which stays with the scanner while the head moves through it."""

import numpy as np
from numpy.polynomial.legendre import legvander

from rtcorr.runtime.arrays import Real

_DEGREE = 8
# The size that is expected of each term before any motion is seen.
_PRIOR = 0.2
_LARGEST_LOG = 3.0
_ORDERS = np.array([o for o in np.ndindex((_DEGREE + 1,) * 3) if 0 < sum(o) <= _DEGREE])


class ReceiveField:
    """log b, as Legendre polynomials across a volume's grid.

    One volume cannot tell shading from anatomy. A moved one can: its tissue is brighter than in the reference
    by log b(T·x) − log b(x). Each volume adds its normal equations, so the estimate rests on the past alone.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._normal = np.eye(len(_ORDERS)) / _PRIOR**2
        self._right = np.zeros(len(_ORDERS))
        self.weights: Real = np.zeros(len(_ORDERS))

    def terms(self, voxels: Real) -> Real:
        """Return the polynomials at indices of shape (point, 3), as shape (term, point)."""
        x, y, z = (self._along(axis, voxels[:, axis]).T.astype(np.float32, "C") for axis in range(3))
        terms = np.empty((len(_ORDERS), len(voxels)), np.float32)
        for term, (i, j, k) in zip(terms, _ORDERS, strict=True):
            np.multiply(x[i] * y[j], z[k], out=term)
        return terms

    def learn(self, normal: Real, right: Real) -> None:
        """Add one volume's normal equations for the weights, in units of its noise."""
        self._normal, self._right = self._normal + normal, self._right + right
        self.weights = np.linalg.solve(self._normal, self._right)

    def on_grid(self) -> Real:
        """Return b on the voxels."""
        values = np.zeros((_DEGREE + 1,) * 3, np.float32)
        values[tuple(_ORDERS.T)] = self.weights
        for axis, size in enumerate(self._shape):
            values = np.tensordot(
                values, self._along(axis, np.arange(float(size))).astype(np.float32), (0, 1)
            )
        return np.asarray(np.exp(np.clip(values, -_LARGEST_LOG, _LARGEST_LOG)))

    def _along(self, axis: int, indices: Real) -> Real:
        return np.asarray(legvander(2 * (indices + 0.5) / self._shape[axis] - 1, _DEGREE))
