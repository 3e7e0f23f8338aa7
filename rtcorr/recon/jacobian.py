"""The Jacobian of an EPI, and that of a spiral (Noll, Fessler and Sutton, IEEE TMI 24:325, 2005).

A field's slope g moves a pixel's samples from k to k + g t. That crowds them on one side of k-space and
thins them on the other, so for that pixel each sample stands for ``1 + g·∇t(k)`` times its usual area.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates, minimum_filter

from rtcorr.fourier.blur import blur
from rtcorr.fourier.density import sample_spacing
from rtcorr.fourier.sampling import Sampling
from rtcorr.fourier.timing import timing_map
from rtcorr.runtime.arrays import Bool, Matrix, Real

# The spacing, in cycles/FOV, whose timing map sets the reach of the fit of ∇t: a σ of 2.5.
_FIT_SPACING = 5.5
# The fraction of the readout by which the median sample may miss that fit.
_MISTIMED = 0.05
# ∇t falls to zero over this outer share of the image's k-space. That is periodic, so a jump would ring.
_RIM = 1 / 8
_SLOPE_SIGMA_PIXELS = 0.7
# In units of `_leaving_slopes`. Between these two the echo leaves k-space, and the correction fades out.
_LEAVING = (0.85, 1.1)
# The same where the field changes from frame to frame. A steep fade would flicker.
_LEAVING_SOFTLY = (0.6, 1.2)
_CHANGE_SIGMA_PIXELS = 1.0
_DIMMEST = 0.3
# So much of each slope is left uncorrected. A slope moves the echo in time as well, and the decay over that
# time gives back part of what the crowding does.
_GIVEN_BACK = 0.06
# A slice gets no Jacobian if that would change its brightness, and its samples' weights, by less than these,
# RMS. The decay during the readout then matters as much, and the further terms would gain nothing.
_SLIGHT_BRIGHTNESS, _SLIGHT_WEIGHTS = 0.02, 0.07
# The detail of an EPI's Jacobian is what a Gaussian of this fraction of the FOV removes.
_COARSE = 1 / 8


def epi_jacobian(fieldmap_hz: Real, seconds_per_ky: float, detail: float = 1.0) -> Real:
    """Return the factor that undoes EPI's pile-up and thinning of intensity, with its `detail` so weighted.

    Signal from y appears at ``y' = y + Δf(y) dt/dky``, in FOVs, with its intensity divided by dy'/dy.
    Conjugate phase puts it back in place, and this restores the intensity. Where the image folds over,
    the signal cannot be told apart and the factor is 0.
    """
    slope_hz_per_fov = np.gradient(fieldmap_hz, axis=1) * fieldmap_hz.shape[1]
    if detail != 1:
        coarse = gaussian_filter(slope_hz_per_fov, _COARSE * np.array(fieldmap_hz.shape))
        slope_hz_per_fov = coarse + detail * (slope_hz_per_fov - coarse)
    return np.asarray(np.maximum(1 + slope_hz_per_fov * seconds_per_ky, 0))


@dataclass(frozen=True, slots=True, eq=False)
class SpiralJacobian:
    """The weight ``1 + Σ_axis slopes(r) · time_gradient(n)``."""

    slopes_hz_per_fov: Real
    """Shape (axis, x, y)."""
    time_gradient: Real
    """∂t/∂k in s per cycle/FOV, shape (axis, sample)."""

    @staticmethod
    def of(sampling: Sampling, field_hz: Real, mask: Bool) -> "SpiralJacobian | None":
        """Return it, or None if the trajectory has none or it would hardly change the pixels in `mask`."""
        if not (field_hz.any() and (gradients := time_gradients(sampling))):
            return None
        slopes = _limited_slopes(field_hz, _leaving_slopes(sampling), _LEAVING)
        brightness = np.sqrt(np.mean(_at_echo(slopes[:, mask], sampling) ** 2))
        mean_squares = np.average(gradients[0] ** 2, axis=1, weights=np.abs(sampling.weights))
        weights = np.sqrt(np.mean(mean_squares @ slopes[:, mask] ** 2))
        if brightness < _SLIGHT_BRIGHTNESS and weights < _SLIGHT_WEIGHTS:
            return None
        return SpiralJacobian(slopes, gradients[0])


class JacobianChange:
    """The factor by which a finished image's brightness follows a small change of the field that it had.

    Without it the Jacobian would stay with the scanner when the head moves.
    """

    def __init__(self, sampling: Sampling, field_hz: Real) -> None:
        self._sampling, self._field_hz, self._leaving = sampling, field_hz, _leaving_slopes(sampling)
        self._start = self._brightness(field_hz)

    def __call__(self, change_hz: Real) -> Real:
        """Return the factor [x, y]."""
        ratio = self._brightness(self._field_hz + change_hz) / self._start
        return 1 + blur((ratio - 1).astype(np.float32), _CHANGE_SIGMA_PIXELS)

    def _brightness(self, field_hz: Real) -> Real:
        slopes = _limited_slopes(field_hz, self._leaving, _LEAVING_SOFTLY)
        return np.maximum(1 + _at_echo(slopes, self._sampling), _DIMMEST)


def _leaving_slopes(sampling: Sampling) -> Real:
    """Return the slope along each axis, in Hz/FOV, that moves the last sample by the radius of k-space."""
    reach = np.maximum([np.abs(along).max() for along in sampling.k.T], 1)
    return np.asarray(reach / np.abs(sampling.since_excitation_s).max())


def _limited_slopes(field_hz: Real, leaving: Real, fade: tuple[float, float]) -> Real:
    """Return the part of ∇Δf to correct for, shape (axis, x, y), in Hz/FOV.

    The Jacobian holds where the field is a plane across the blur, so each pixel takes the least slope among
    its neighbours. It fades out between two multiples of the `leaving` slopes: there is no pile-up to undo
    where the echo has left k-space.
    """
    smooth_hz = gaussian_filter(field_hz, _SLOPE_SIGMA_PIXELS, mode="nearest")
    slopes = np.array(np.gradient(smooth_hz)) * np.reshape(field_hz.shape, (2, 1, 1))
    size = np.maximum(np.hypot(*(slopes / leaving[:, None, None])), 1e-12)
    inside = np.clip((fade[1] - size) / (fade[1] - fade[0]), 0, 1)
    return np.asarray(slopes * inside * np.maximum(minimum_filter(size, 3) - _GIVEN_BACK, 0) / size)


def _at_echo(slopes: Real, sampling: Sampling) -> Real:
    """Return g·∇t where each pixel's echo lies, at k = −g t(k), for slopes[axis, ...]. Parts are averaged."""
    gradients = time_gradients(sampling)
    assert gradients
    most, total = (min(sampling.matrix) - 1) // 2, np.zeros(slopes.shape[1:])
    for (times_s,), gradient in zip(sampling.timing_maps, gradients[1], strict=True):
        k = np.zeros(slopes.shape, int)
        for _ in range(3):
            k = np.clip(np.rint(-slopes * (times_s[*k] + sampling.centre_s)), -most, most).astype(int)
        total += np.sum(slopes * gradient[:, *k], axis=0)
    return total / len(sampling.parts)


@lru_cache(16)
def time_gradients(sampling: Sampling) -> tuple[Real, list[Real]] | None:
    """Return ∇t at the samples [axis, sample], and for each part on the image's k-space, in the FFT's order.

    There is none for lines, whose Jacobian is one factor per pixel, or where time is no function of k.
    """
    if sampling.lines or not np.ptp(sampling.times_s):
        return None
    at_samples, on_grid = np.zeros(sampling.k.T.shape), []
    for part in sampling.parts:
        k, times_s = sampling.k[part], sampling.times_s[part]
        planes = _local_planes(k, times_s, np.abs(sampling.weights[part]), sampling.matrix)
        places = (k + np.array(sampling.matrix) // 2).T
        offset_s, *gradient = (
            map_coordinates(np.fft.fftshift(one), places, order=1, mode="nearest") for one in planes
        )
        fitted_s = offset_s + np.sum(np.array(gradient) * k.T, axis=0)
        if np.median(np.abs(fitted_s - times_s)) > _MISTIMED * np.ptp(sampling.times_s):
            return None
        at_samples[:, part] = gradient
        on_grid.append(planes[1:])
    radius = np.hypot(*(2 * sampling.k / sampling.matrix).T)
    return at_samples * np.sin(np.pi / 2 * np.clip((1 - radius) / _RIM, 0, 1)) ** 2, on_grid


def _local_planes(k: Real, times_s: Real, density: Real, matrix: Matrix) -> Real:
    """Return (a, ∂t/∂kx, ∂t/∂ky) of the plane t = a + ∇t·k that fits the samples round each grid point.

    A fit needs no order of samples or shots, and stays true at the edge of k-space, as differences do not.
    """
    x, y = k.T
    values = np.array([times_s, x, y, x * x, x * y, y * y, times_s * x, times_s * y])
    means = timing_map(k, values, density, matrix, max(_FIT_SPACING, 2 * sample_spacing(k)))
    t, x, y, xx, xy, yy, tx, ty = means
    # The samples may lie on one line.
    xx, xy, yy, tx, ty = xx - x * x + 1e-3, xy - x * y, yy - y * y + 1e-3, tx - t * x, ty - t * y
    along_x, along_y = np.array([yy * tx - xy * ty, xx * ty - xy * tx]) / (xx * yy - xy * xy)
    return np.array([t - along_x * x - along_y * y, along_x, along_y])
