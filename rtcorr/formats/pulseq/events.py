"""RF pulses, gradients and ADC windows, reduced to what decides k-space. Times count within their block."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rtcorr.runtime.arrays import Array, Real
from rtcorr.scan import limits

EXCITATION, REFOCUSING = "excitation", "refocusing"

_LARGEST_EXCITATION_DEG = 100.0
_POINTS, _PADDING = 1024, 16


class Window(NamedTuple):
    """An ADC event."""

    samples: int
    dwell_s: float
    delay_s: float
    shifts: bool
    """Whether the receiver is off frequency, or its phase is modulated."""
    phase_rad: float

    @property
    def times_s(self) -> Real:
        """The middle of each sample."""
        return self.delay_s + (np.arange(self.samples) + 0.5) * self.dwell_s


@dataclass(frozen=True, slots=True, eq=False)
class Envelope:
    """The shape that RF events share, and its spectrum."""

    times_s: Real
    """From its first point."""
    signal: Array
    middle_hz: float
    bandwidth_hz: float
    bands: int


class Pulse(NamedTuple):
    """An RF event."""

    use: str
    centre_s: float
    start_s: float
    end_s: float
    flip_deg: float
    phase_rad: float
    frequency_hz: float
    envelope: Envelope


@dataclass(frozen=True, slots=True, eq=False)
class Gradient:
    """A waveform that is straight between its corners, and zero outside them."""

    times_s: Real
    hz_per_m: Real

    def at(self, times_s: Real) -> Real:
        return np.interp(times_s, self.times_s, self.hz_per_m, 0, 0)

    def moment(self, times_s: Real) -> Real:
        """Return its integral up to each time, in cycles/m."""
        corners_s, values = self.times_s, self.hz_per_m
        areas = np.concatenate([[0], np.cumsum(np.diff(corners_s) * (values[1:] + values[:-1]) / 2)])
        times_s = np.clip(times_s, corners_s[0], corners_s[-1])
        last = np.searchsorted(corners_s, times_s, "right") - 1
        return np.asarray(areas[last] + (times_s - corners_s[last]) * (values[last] + self.at(times_s)) / 2)


def window_of(adc: Any) -> Window:
    """Return pypulseq's ADC event."""
    limits.check("an ADC's sample count", adc.num_samples, limits.FRAME_SAMPLES)
    if adc.num_samples < 1 or not 0 < adc.dwell < 1 or not 0 <= adc.delay < 1e3:
        raise ValueError("an ADC has no samples or no dwell time")
    shifts = bool(adc.freq_offset or adc.freq_ppm or np.any(adc.phase_modulation))
    return Window(adc.num_samples, float(adc.dwell), float(adc.delay), shifts, float(adc.phase_offset))


def gradient_of(event: Any, raster_s: float, *, stated_ends: bool) -> Gradient:
    """Return pypulseq's gradient event. Only Pulseq 1.5 states a raster waveform's values at its ends."""
    if event.type == "trap":
        times_s = np.cumsum([0, event.rise_time, event.flat_time, event.fall_time])
        values = event.amplitude * np.array([0, 1, 1, 0])
    else:
        times_s, values = event.tt, event.waveform
        if event.time_id <= 0:
            ends = (event.first, event.last)
            if not stated_ends:
                ends = 1.5 * values[[0, -1]] - 0.5 * values[[1, -2] if len(values) > 1 else [0, 0]]
            times_s, values = np.r_[0, times_s, times_s[-1] + raster_s / 2], np.r_[ends[0], values, ends[1]]
    if not (np.isfinite(values).all() and np.all(np.diff(times_s + event.delay) >= 0)):
        raise ValueError("a gradient is not finite, or runs backward in time")
    return Gradient(event.delay + times_s, values)


def pulses_of(events: Iterable[tuple[int, Any]]) -> dict[int, Pulse]:
    """Return pypulseq's RF events by ID.

    Before Pulseq 1.5 a file does not state their use. The smallest flip angle then excites, as does any
    up to 100°, and the others refocus. A preparation does no harm as either, since an excitation follows.
    """
    pulses: dict[int, Pulse] = {}
    envelopes: dict[int, Envelope] = {}
    for number, rf in events:
        if (shape := hash((rf.signal.tobytes(), rf.t[-1]))) not in envelopes:
            envelopes[shape] = _envelope(rf.t - rf.t[0], rf.signal)
        pulses[number] = Pulse(
            rf.use, rf.delay + rf.center, rf.delay + rf.t[0], rf.delay + rf.t[-1],
            360 * abs(np.trapezoid(rf.signal, rf.t)), rf.phase_offset, rf.freq_offset, envelopes[shape],
        )  # fmt: skip
    smallest_deg = min((pulse.flip_deg for pulse in pulses.values()), default=0)
    for number, pulse in pulses.items():
        if pulse.use == "undefined":
            excites = pulse.flip_deg <= max(_LARGEST_EXCITATION_DEG, 1.01 * smallest_deg)
            pulses[number] = pulse._replace(use=EXCITATION if excites else REFOCUSING)
    return pulses


def _envelope(times_s: Real, signal: Array) -> Envelope:
    even_s, step_s = np.linspace(0, times_s[-1], _POINTS, retstep=True)
    padded = np.pad(np.interp(even_s, times_s, signal), (0, _POINTS * (_PADDING - 1)))
    middle_hz, width_hz, bands = passband(padded, float(step_s))
    return Envelope(times_s, signal, middle_hz if abs(middle_hz) > width_hz / 4 else 0.0, width_hz, bands)


def passband(values: Array, step: float) -> tuple[float, float, int]:
    """Return the middle and the width at half height of a Fourier transform, and how many bands it has."""
    heights = np.abs(np.fft.fftshift(np.fft.fft(values)))
    if not (step > 0 and heights.max() > 0):
        return 0.0, 0.0, 1
    high = np.flatnonzero(heights >= heights.max() / 2)
    middle = float(np.fft.fftshift(np.fft.fftfreq(len(heights), step))[high].mean())
    bands = len(np.unique(np.cumsum(heights < 0.15 * heights.max())[high]))
    return middle, len(high) / (len(heights) * step), bands
