"""Cubic B-splines of volumes, read at rigidly moved points."""

import numpy as np
from scipy import ndimage

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.jit import inline, kernel

_PAD = 2


class Spline:
    """A volume between its voxels. Unless it is `exact` it is smoothed by about 0.6 voxel, at less cost."""

    def __init__(self, volume: Real, *, exact: bool = True) -> None:
        values = np.asarray(volume, np.float32)
        if exact:
            values = ndimage.spline_filter(values, output=np.float32, mode="mirror")
        self._coefficients = np.ascontiguousarray(np.pad(values, _PAD, "reflect"))

    def at(self, voxels: Real) -> Real:
        """Return the values at indices of shape (point, 3). Beyond the edge, the edge's value holds."""
        values = np.empty(len(voxels), np.float32)
        _at_points(self._coefficients, np.ascontiguousarray(voxels, np.float64), values)
        return values

    def slopes(self, voxels: Real) -> Real:
        """Return the change per voxel along each axis, shape (point, 3)."""
        return np.stack([self.at(voxels + h) - self.at(voxels - h) for h in 0.05 * np.eye(3)], -1) / 0.1

    def on_grid(self, transform: Real, shape: tuple[int, ...]) -> Real:
        """Return a volume whose voxel v is read at ``transform @ v``; 0 where that is outside every voxel."""
        values = np.zeros(shape, np.float32)
        _on_grid(self._coefficients, np.ascontiguousarray(transform, np.float64), values)
        return values


@inline
def _taps(position: float, padded: int) -> tuple[int, tuple[float, float, float, float]]:
    """Return the first of four coefficients, and their weights. NaN counts as 0, so no read is astray."""
    position = min(position, padded - 2 * _PAD - 1.0) if position > 0 else 0.0
    whole = int(position)
    t = position - whole
    u = 1 - t
    weights = (u * u * u / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - u * u * (1 - u / 2), t * t * t / 6)
    return whole + _PAD - 1, weights


@inline
def _value(coefficients: Real, x: float, y: float, z: float) -> float:
    nx, ny, nz = coefficients.shape
    (i, wx), (j, wy), (k, wz) = _taps(x, nx), _taps(y, ny), _taps(z, nz)
    s0 = s1 = s2 = s3 = 0.0
    for a in range(4):
        for b in range(4):
            # Unsigned indices spare the test for negative ones.
            weight, p, q = wx[a] * wy[b], np.uint64(i + a), np.uint64(j + b)
            s0 += weight * coefficients[p, q, np.uint64(k)]
            s1 += weight * coefficients[p, q, np.uint64(k + 1)]
            s2 += weight * coefficients[p, q, np.uint64(k + 2)]
            s3 += weight * coefficients[p, q, np.uint64(k + 3)]
    return s0 * wz[0] + s1 * wz[1] + s2 * wz[2] + s3 * wz[3]


@kernel
def _at_points(coefficients: Real, voxels: Real, out: Real) -> None:
    for n in range(len(out)):
        out[n] = _value(coefficients, voxels[n, 0], voxels[n, 1], voxels[n, 2])


@kernel
def _on_grid(coefficients: Real, m: Real, out: Real) -> None:
    nx, ny, nz = coefficients.shape
    beyond = 2 * _PAD + 0.5
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            for k in range(out.shape[2]):
                x = m[0, 0] * i + m[0, 1] * j + m[0, 2] * k + m[0, 3]
                y = m[1, 0] * i + m[1, 1] * j + m[1, 2] * k + m[1, 3]
                z = m[2, 0] * i + m[2, 1] * j + m[2, 2] * k + m[2, 3]
                if -0.5 <= x <= nx - beyond and -0.5 <= y <= ny - beyond and -0.5 <= z <= nz - beyond:
                    out[i, j, k] = _value(coefficients, x, y, z)
