"""A spiral's Jacobian (Noll, Fessler and Sutton, IEEE TMI 24:325, 2005).

A field's slope g moves a pixel's samples from k to k + g t. That crowds them on one side of k-space and
thins them on the other, so for that pixel each sample stands for ``1 + g·∇t(k)`` times its usual area.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates, minimum_filter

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
# Slopes in units of the one that moves the last sample by the radius of k-space. Between these two the echo
# leaves k-space, and the correction fades out.
_LEAVING, _LEFT = 0.85, 1.1
# So much of each slope is left uncorrected. A slope moves the echo in time as well, and the decay over that
# time gives back part of what the crowding does.
_GIVEN_BACK = 0.06
# A slice gets no Jacobian if that would change its brightness, and its samples' weights, by less than these,
# RMS. The decay during the readout then matters as much, and the further terms would gain nothing.
_SLIGHT_BRIGHTNESS, _SLIGHT_WEIGHTS = 0.02, 0.07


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
        reach = np.maximum(np.abs(sampling.k).max(axis=0), 1)
        slopes = limited_slopes(field_hz, reach, float(np.abs(sampling.since_excitation_s).max()))
        changes = [
            at_echo(slopes[:, mask], times_s[0] + sampling.centre_s, on_grid)
            for times_s, on_grid in zip(sampling.timing_maps, gradients[1], strict=True)
        ]
        brightness = np.sqrt(np.mean(np.mean(changes, axis=0) ** 2))
        mean_squares = np.average(gradients[0] ** 2, axis=1, weights=np.abs(sampling.weights))
        weights = np.sqrt(np.mean(mean_squares @ slopes[:, mask] ** 2))
        if brightness < _SLIGHT_BRIGHTNESS and weights < _SLIGHT_WEIGHTS:
            return None
        return SpiralJacobian(slopes, gradients[0])


def limited_slopes(field_hz: Real, reach: Real, longest_s: float) -> Real:
    """Return the part of ∇Δf to correct for, shape (axis, x, y), in Hz/FOV.

    The Jacobian holds where the field is a plane across the blur, so each pixel takes the least slope among
    its neighbours. It fades where the echo leaves k-space, which has this `reach` along each axis in
    cycles/FOV: there is no pile-up to undo where the signal is lost.
    """
    smooth_hz = gaussian_filter(field_hz, _SLOPE_SIGMA_PIXELS, mode="nearest")
    slopes = np.array(np.gradient(smooth_hz)) * np.reshape(field_hz.shape, (2, 1, 1))
    size = np.maximum(np.hypot(*(slopes / reach[:, None, None])) * longest_s, 1e-12)
    inside = np.clip((_LEFT - size) / (_LEFT - _LEAVING), 0, 1)
    return np.asarray(slopes * inside * np.maximum(minimum_filter(size, 3) - _GIVEN_BACK, 0) / size)


def at_echo(slopes: Real, since_excitation_s: Real, gradient: Real) -> Real:
    """Return g·∇t where each pixel's echo lies, at k = −g t(k).

    `slopes` has shape (axis, pixel). The times [x, y] and their gradient [axis, x, y] are in the FFT's order.
    """
    most = (np.array(since_excitation_s.shape)[:, None] - 1) // 2
    k = np.zeros(slopes.shape, int)
    for _ in range(3):
        k = np.clip(np.rint(-slopes * since_excitation_s[*k]), -most, most).astype(int)
    return np.asarray(np.sum(slopes * gradient[:, *k], axis=0))


@lru_cache(16)
def time_gradients(sampling: Sampling) -> tuple[Real, list[Real]] | None:
    """Return ∇t at the samples [axis, sample], and for each part on the image's k-space [axis, x, y].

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
