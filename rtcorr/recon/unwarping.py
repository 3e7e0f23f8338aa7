"""Undoing an EPI's shift along its phase axis in a magnitude image, by cubic B-spline interpolation."""

import numpy as np

from rtcorr.runtime.arrays import Array, Int, Real
from rtcorr.runtime.jit import kernel

# The pole of the filter from samples to B-spline coefficients, and the steps in which it fades to 1e-7.
_POLE = np.float32(np.sqrt(3) - 2)
_FADE = 12


class Unwarping:
    """``corrected(y) = distorted(y + shift(y)) · (1 + ∂shift/∂y)``, for images of the shift's shape.

    `shift_voxels` is a slice or a volume: how far each voxel's signal was moved towards higher indices of
    `axis`. Lines wrap round, as a Fourier reconstruction does. Where the shift folds the image over, the
    Jacobian is 0. The object keeps no state, so any thread may call it.
    """

    def __init__(self, shift_voxels: Real, axis: int, *, jacobian: bool = True) -> None:
        self.shape, axis = shift_voxels.shape, axis % shift_voxels.ndim
        length = self.shape[axis]
        self._lines = (int(np.prod(self.shape[:axis])), length, -1)
        shift = np.asarray(shift_voxels, np.float64).reshape(self._lines).swapaxes(1, 2)
        position = shift + np.arange(length)
        below = np.floor(position)
        t = (position - below).astype(np.float32)
        s = 1 - t
        # Six times the B-spline, since the kernel's filter leaves that gain out.
        weights = np.stack([s * s * s, 4 - 3 * t * t * (1 + s), 4 - 3 * s * s * (1 + t), t * t * t], -1)
        if jacobian and length > 1:
            weights *= np.maximum(np.gradient(position, axis=-1), 0)[..., None]
        self._first = np.ascontiguousarray((below.astype(np.int64) - 1) % length, np.uint32)
        self._weights = np.ascontiguousarray(weights)

    def __call__(self, magnitude: Array, *, signed: bool = False) -> Real:
        """Return the corrected image in float32. Ringing below zero is cut off, unless it is `signed`."""
        if magnitude.shape != self.shape:
            raise ValueError(f"expected an image of shape {self.shape}, got {magnitude.shape}")
        corrected = np.array(magnitude, np.float32, order="C")
        _resample(corrected.reshape(self._lines), self._first, self._weights, -np.inf if signed else 0.0)
        return corrected


@kernel
def _resample(image: Real, first: Int, weights: Real, least: float) -> None:
    """Replace each line image[a, :, b] by the sums of four of its coefficients, from first[a, b] on."""
    length = image.shape[1]
    line = np.empty(length + 3, np.float32)
    for a in range(image.shape[0]):
        for b in range(image.shape[2]):
            # The filter runs up the line and down again. Each pass starts early, round the line's end.
            state = np.float32(0)
            for y in range(-_FADE, 0):
                state = image[a, y if y >= -length else y % length, b] + _POLE * state
            for y in range(length):
                line[y] = state = image[a, y, b] + _POLE * state
            state = np.float32(0)
            for y in range(_FADE - 1, -1, -1):
                state = _POLE * state - _POLE * line[y if y < length else y % length]
            for y in range(length - 1, -1, -1):
                line[y] = state = _POLE * state - _POLE * line[y]
            for y in range(3):
                line[length + y] = line[y]
            for y in range(length):
                value = np.float32(0)
                for tap in range(4):
                    value += weights[a, b, y, tap] * line[first[a, b, y] + np.uint32(tap)]
                image[a, y, b] = least if value < least else value
