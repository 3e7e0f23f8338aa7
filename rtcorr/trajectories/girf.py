"""The true trajectory, predicted from the nominal one by the gradients' impulse responses (GIRF).

Each of the scanner's axes is a linear system of its own (Vannesjo et al., MRM 69:583, 2013). Its gradient
also brings a uniform field, the B₀ term.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy
from scipy import fft

from rtcorr.runtime.arrays import Array, Int, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import to_device
from rtcorr.scan.protocol import GAMMA_HZ_PER_T, Protocol

_RASTER_S, _LONGEST_RESPONSE_S = 2.5e-6, 0.25
# The gradients outside a shot are not known. They are taken to die away with this time constant.
_FADE_S = 100e-6
# The toolbox measures the B₀ term against gradients toward L, P and S of a subject head first and supine.
_B0_SIGNS = np.array([1, -1, -1])


class Deviation(NamedTuple):
    """What the gradients do on a frame's samples, beyond what was asked of them."""

    k_per_m: Real
    """The true k less the nominal, shape (sample, 3), in LPS. An oblique slice has some along its normal."""
    b0_turns: Real
    """The B₀ term's phase, shape (sample,)."""

    def turns_at(self, position_m: Real) -> Real:
        """Return φ(sample) of the factor ``exp(−2πi φ)`` that this gives the signal from a point in LPS."""
        return np.asarray(self.b0_turns + self.k_per_m @ position_m)


class Girf:
    """A scanner's responses, from the arrays that `rtcorr.formats.girf.read_girf` returns."""

    def __init__(self, arrays: Mapping[str, Array]) -> None:
        given_hz = arrays["freq"]
        period_s = 1 / max(float(np.median(np.diff(given_hz))), 1 / _LONGEST_RESPONSE_S)
        count = 2 * round(period_s / _RASTER_S / 2)
        self._raster_s, frequencies_hz = period_s / count, np.arange(count // 2 + 1) / period_s
        # In rad/s per mT/m, the B₀ term comes to a distance: that by which the gradient's zero is moved.
        b0_m = arrays["b0ec_FT"] * _B0_SIGNS / (2e-3 * np.pi * GAMMA_HZ_PER_T)
        errors = np.hstack([arrays["GIRF_FT"] - 1, b0_m])
        # Over the last quarter of what was measured, the prediction gives way to the nominal gradient.
        window = np.sin(np.pi / 2 * np.clip(4 * (1 - frequencies_hz / given_hz[-1]), 0, 1)) ** 2
        spectra = [window * np.interp(frequencies_hz, given_hz, error) for error in errors.T]
        impulses = fft.fftshift(fft.irfft(np.array(spectra), count), axes=1)
        self._steps = np.cumsum(impulses, axis=1).reshape(2, 3, count).T
        """The error after a unit step of k at the middle time, shape (time, axis, gradient or B₀ term)."""

    def deviation(self, k_per_m: Real, times_s: Real, starts: Int, protocol: Protocol) -> Deviation:
        """Return that of the nominal k_per_m[sample, 3] in LPS, whose excitations begin at `starts`."""
        from_lps = to_device(protocol)
        shots = zip(np.split(k_per_m @ from_lps.T, starts[1:]), np.split(times_s, starts[1:]), strict=True)
        errors = np.concatenate([self._errors(*shot) for shot in shots])
        return Deviation(errors[..., 0] @ from_lps, errors[..., 1].sum(axis=1))

    def _errors(self, k: Real, times_s: Real) -> Real:
        """Return the errors [sample, axis, term] of one excitation's k[sample, axis]."""
        if len(k) < 4 or not np.all(np.diff(times_s) > 0) or np.ptp(times_s) > 1:
            raise InputError(
                "--girf needs shots of at least four samples, whose times rise over at most 1 s; check the "
                "readouts' sample_time_us and the echo spacing"
            )
        raster_s = np.arange(times_s[0] - 5 * _FADE_S, times_s[-1] + 5 * _FADE_S, self._raster_s)
        path, count = _continued(k, times_s, raster_s), len(raster_s)
        # The path is a sum of steps, of which the first was taken long ago.
        lags = np.clip(len(self._steps) // 2 + np.arange(1 - count, count), 0, len(self._steps) - 1)
        size = fft.next_fast_len(2 * count, real=True)
        strides = fft.rfft(np.diff(path, axis=0, prepend=path[:1]), size, axis=0)[..., None]
        errors = fft.irfft(strides * fft.rfft(self._steps[lags], size, axis=0), size, axis=0)
        # Nothing strays before the gradients start. What a measured response has there is noise.
        errors = errors[count - 1 : 2 * count - 1] - errors[count - 1] + path[0, :, None] * self._steps[-1]
        return np.asarray(scipy.interpolate.make_interp_spline(raster_s, errors, k=1)(times_s))


def _continued(k: Real, times_s: Real, raster_s: Real) -> Real:
    """Return k on a raster that reaches past both ends. A spline bridges the gaps between an EPI's lines."""
    spline = scipy.interpolate.make_interp_spline(times_s, k)
    first, last = spline(times_s[[0, -1]], nu=1)
    # A shot that starts at the centre of k-space starts from rest.
    rise_s = np.clip(np.linalg.norm(k[0]) / (np.linalg.norm(first) or 1), 1e-9, _FADE_S)
    before_s = rise_s * np.expm1(np.minimum(raster_s - times_s[0], 0) / rise_s)
    after_s = -_FADE_S * np.expm1(np.minimum(times_s[-1] - raster_s, 0) / _FADE_S)
    within = spline(np.clip(raster_s, times_s[0], times_s[-1]))
    return np.asarray(within + np.outer(before_s, first) + np.outer(after_s, last))
