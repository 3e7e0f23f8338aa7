"""RF pulses, gradients and ADC windows, reduced to what decides k-space. Times count within their block."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rtcorr.runtime.arrays import Real
from rtcorr.scan import limits

EXCITATION, REFOCUSING = "excitation", "refocusing"

_LARGEST_EXCITATION_DEG = 100.0
_POINTS, _PADDING = 1024, 16


class Window(NamedTuple):
    """An ADC event."""

    samples: int
    dwell_s: float
    delay_s: float
    frequency_hz: float
    phase_rad: float

    @property
    def times_s(self) -> Real:
        """The middle of each sample."""
        return self.delay_s + (np.arange(self.samples) + 0.5) * self.dwell_s


class Pulse(NamedTuple):
    """An RF event."""

    use: str
    centre_s: float
    start_s: float
    end_s: float
    flip_deg: float
    phase_rad: float
    frequency_hz: float
    """The middle of its band."""
    bandwidth_hz: float
    bands: int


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
    return Window(adc.num_samples, *map(float, (adc.dwell, adc.delay, adc.freq_offset, adc.phase_offset)))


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
    spectra: dict[int, tuple[float, float, int]] = {}
    for number, rf in events:
        if (shape := hash((rf.signal.tobytes(), rf.t[-1]))) not in spectra:
            spectra[shape] = _spectrum(rf)
        middle_hz, bandwidth_hz, bands = spectra[shape]
        pulses[number] = Pulse(
            rf.use, rf.delay + rf.center, rf.delay + rf.t[0], rf.delay + rf.t[-1],
            360 * abs(np.trapezoid(rf.signal, rf.t)), rf.phase_offset, rf.freq_offset + middle_hz,
            bandwidth_hz, bands,
        )  # fmt: skip
    smallest_deg = min((pulse.flip_deg for pulse in pulses.values()), default=0)
    for number, pulse in pulses.items():
        if pulse.use == "undefined":
            excites = pulse.flip_deg <= max(_LARGEST_EXCITATION_DEG, 1.01 * smallest_deg)
            pulses[number] = pulse._replace(use=EXCITATION if excites else REFOCUSING)
    return pulses


def _spectrum(rf: Any) -> tuple[float, float, int]:
    """Return the middle and the width at half height of a pulse's spectrum, and how many bands it has."""
    times_s, step_s = np.linspace(rf.t[0], rf.t[-1], _POINTS, retstep=True)
    heights = np.abs(np.fft.fftshift(np.fft.fft(np.interp(times_s, rf.t, rf.signal), _POINTS * _PADDING)))
    if not (step_s > 0 and heights.max() > 0):
        return 0.0, 0.0, 1
    high = np.flatnonzero(heights >= heights.max() / 2)
    frequencies_hz = np.fft.fftshift(np.fft.fftfreq(len(heights), step_s))[high]
    middle_hz, width_hz = float(frequencies_hz.mean()), float(len(high) / (len(heights) * step_s))
    bands = len(np.unique(np.cumsum(heights < 0.15 * heights.max())[high]))
    return middle_hz if abs(middle_hz) > width_hz / 4 else 0.0, width_hz, bands
