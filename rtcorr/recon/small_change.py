"""Correcting a finished complex slice for a small change δ of its field, with no new plan.

It is conjugate phase, as the series ``Σ_n (2πi δ(r))ⁿ / n! · IFFT[t(k)ⁿ FFT[image]]``. A change of a few Hz
takes two or three terms. Each image comes, and is returned, without the phase that the whole field gives it
at the echo: it has been multiplied by the phasors `turn`.
"""

import numpy as np
from scipy import fft

from rtcorr.fourier.blur import blur
from rtcorr.fourier.timing import grid_frequencies
from rtcorr.recon.jacobian import JacobianChange
from rtcorr.runtime.arrays import Complex, Matrix, Real, phasor

# The series ends once the next term is smaller than this at the readout's ends, in the worst pixel.
_NEXT_TERM = 1e-3
# Beyond this phase, the series' terms would cancel to less than single precision holds.
_MOST_RAD = 8.0
_STEEPEST = 0.5
# Grey matter's at 3 T. A shorter one, as in white matter or at 7 T, is allowed for in part.
_T2_STAR_S = 0.06
_BROAD_FOV = 1 / 12


class ShiftChange:
    """An EPI's: the change moves the signal along the phase axis, and thins it or piles it up.

    A slope that thins the signal by a factor Q also brings its echo forward to TE/Q (Deichmann et al.,
    NeuroImage 15:120, 2002). Less decay then gives back the share TE/T2* of what was lost. That is allowed
    for in the change's broad part alone: its detail is mostly the map's own, which has moved with the head
    and so has changed no tissue's echo.
    """

    def __init__(
        self, matrix: Matrix, axis: int, voxels_per_hz: float, echo_time_s: float, *, jacobian: bool
    ) -> None:
        self._given_back = min(echo_time_s / _T2_STAR_S, 1.0)
        times_s = grid_frequencies(matrix[axis]) * voxels_per_hz / matrix[axis]
        self._series = _Series(np.expand_dims(times_s, 1 - axis), (axis,))
        self._axis, self._voxels_per_hz, self._jacobian = axis, np.float32(voxels_per_hz), jacobian

    def __call__(self, image: Complex, change_hz: Real, turn: Complex) -> Complex:
        """Return image[x, y] with its signal moved back. `change_hz` is seen where the signal now lies.

        The field's phase stays off: in a steep field it winds too fast to be interpolated.
        """
        # The signal of y lies at y + shift, so shift(y) = seen(y + shift), here to first order in the slope.
        change_hz = change_hz / (1 - np.clip(self._slope(change_hz), -_STEEPEST, _STEEPEST))
        moved = self._series(fft.fft(image, axis=self._axis), change_hz)
        if not self._jacobian:
            return moved
        slope = self._slope(change_hz)
        broad = blur(np.clip(slope, -_STEEPEST, _STEEPEST), _BROAD_FOV * max(image.shape))
        return np.asarray(moved * (np.maximum(1 + slope, 0) * np.exp(-self._given_back * broad)))

    def _slope(self, change_hz: Real) -> Real:
        return np.asarray(np.gradient(change_hz, axis=self._axis) * self._voxels_per_hz)


class BlurChange:
    """Any other scan's. `times_s` is the timing map, from the echo and in the FFT's order.

    An image that has a spiral's Jacobian is given the `brightness` for δ. Any other keeps its own.
    """

    def __init__(self, times_s: Real, brightness: JacobianChange | None = None) -> None:
        self._series, self._brightness = _Series(times_s, (0, 1)), brightness

    def __call__(self, image: Complex, change_hz: Real, turn: Complex) -> Complex:
        """Return image[x, y] without the blur of `change_hz`."""
        # The slope of the field's phase says where in k-space, and so when, a region's signal was read.
        sharp = self._series(fft.fft2(image * turn.conj()), change_hz) * turn
        return sharp * self._brightness(change_hz) if self._brightness else sharp


class _Series:
    """It is taken about the middle of the readout and of δ's range, where it is shortest."""

    def __init__(self, times_s: Real, axes: tuple[int, ...]) -> None:
        self._times_s, self._axes = times_s.astype(np.float32), axes
        self._middle_s = float(times_s.max() + times_s.min()) / 2
        self._half_s = float(np.ptp(times_s)) / 2 or 1e-9
        self._course = (self._times_s - self._middle_s) / self._half_s

    def __call__(self, spectrum: Complex, change_hz: Real) -> Complex:
        centre_hz, rad_per_hz = float(change_hz.max() + change_hz.min()) / 2, 2 * np.pi * self._half_s
        rad = np.clip((change_hz - centre_hz) * rad_per_hz, -_MOST_RAD, _MOST_RAD)
        spectrum = spectrum * phasor(centre_hz * self._times_s)
        total, factor = fft.ifftn(spectrum, axes=self._axes), np.ones(rad.shape, np.complex64)
        largest_rad = size = float(np.abs(rad).max())
        order, step = 1, 1j * rad
        while size > _NEXT_TERM:
            spectrum *= self._course * (1 / order)
            factor *= step
            total += factor * fft.ifftn(spectrum, axes=self._axes)
            order += 1
            size *= largest_rad / order
        return np.asarray(total * phasor(rad * (self._middle_s / rad_per_hz)))
