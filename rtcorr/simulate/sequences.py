"""What the simulated scanner reads of one slice: each readout's k, times and counters."""

from dataclasses import dataclass

import numpy as np

from rtcorr.runtime.arrays import Matrix, Real
from rtcorr.scan.readout import GHOST_NAVIGATOR, REVERSE
from rtcorr.simulate import dynamics, trajectories
from rtcorr.simulate.parameters import Parameters

SPIRALS = {
    "spiral": (trajectories.spiral_out, 0.0),
    "spiral-in": (trajectories.spiral_in, 1.0),
    "spiral-in-out": (trajectories.spiral_in_out, 0.5),
}
"""Each one's trajectory, and the fraction of the readout at which it is at the centre."""

RAMP_US, PAUSE_US = 110, 60
"""Of EPI's readout lobe: each ramp, and the time between one line's samples and the next's."""


@dataclass(frozen=True, slots=True, eq=False)
class Event:
    """One readout."""

    k: Real
    """Shape (sample, 2), in cycles/FOV: what the gradients really do."""
    times_s: Real
    dwell_s: float
    centre_sample: int
    step: int
    echo: int = 0
    segment: int = 0
    flags: int = 0
    missed_kx: Real | None = None
    """The part of kx for which the receiver does not centre the data on the slice."""
    moments: Real | None = None
    """``∫ k̇_i k̇_j dt`` of the readout gradient, shape (sample, 2, 2)."""


def spiral(scan: Parameters, matrix: Matrix) -> list[Event]:
    """Return the interleaves, sampled at about 0.7 of the Nyquist spacing."""
    make, at_centre = SPIRALS[scan.trajectory]
    pixels, shots = max(matrix), scan.shots
    samples = round(1.22 * pixels**2 / shots) * (2 if at_centre == 0.5 else 1)
    k, dwell_s = make(pixels, shots, samples) * np.divide(matrix, pixels), scan.readout_s / samples
    centre = min(int(at_centre * samples), samples - 1)
    times_s, moments = (np.arange(samples) - centre) * dwell_s, dynamics.spiral_moments(k, dwell_s)
    return [
        Event(k[shot], echo_s + times_s, dwell_s, centre, shot, echo, moments=moments[shot])
        for shot in range(shots)
        for echo, echo_s in enumerate(scan.echo_times_s)
    ]


def epi(scan: Parameters, matrix: Matrix) -> list[Event]:
    """Return three navigators and the echo trains of each shot, twofold oversampled.

    With partial Fourier, the trains' first lines are left out. Without ramp sampling, only the flat top
    is sampled.
    """
    shots, lobe_us = scan.shots * scan.acceleration, scan.echo_spacing_us
    pause_us = PAUSE_US if scan.ramp_sampling else 2 * RAMP_US
    samples, adc_us = 2 * matrix[0], lobe_us - pause_us
    dwell_us = adc_us / samples
    dwell_s = 1e-6 * dwell_us
    fine_us = np.linspace(0, lobe_us, 100 * lobe_us + 1)
    gradient = np.interp(fine_us, [0, RAMP_US, lobe_us - RAMP_US, lobe_us], [0, 1, 1, 0])
    area = np.cumsum(gradient) - gradient / 2 - gradient.sum() / 2
    area *= matrix[0] / (2 * np.interp((lobe_us + adc_us) / 2, fine_us, area))
    at_us = pause_us / 2 + (np.arange(samples) + 1) * dwell_us
    kx, nominal = (
        np.interp(at_us - 1e6 * scan.gradient_delay_s, fine_us, area),
        np.interp(at_us, fine_us, area),
    )
    missed = nominal - (at_us - lobe_us / 2) * (area[len(area) // 2 + 1] / fine_us[1])
    squared = np.cumsum(np.gradient(area) ** 2) / (1e-6 * fine_us[1])

    def line(ky: int, number: int, time_s: float, shot: int, echo: int, flags: int) -> Event:
        sign = -1 if number % 2 else 1
        k = np.column_stack([sign * kx, np.full(samples, ky)])
        times_s = time_s + 1e-6 * (at_us - lobe_us / 2)
        flags |= REVERSE * (number % 2)
        step, moments = ky + matrix[1] // 2, np.zeros((samples, 2, 2))
        moments[:, 0, 0] = number * squared[-1] + np.interp(at_us, fine_us, squared)
        return Event(k, times_s, dwell_s, samples // 2, step, echo, shot, flags, sign * missed, moments)

    skipped = matrix[1] - round(scan.partial_fourier * matrix[1])
    order = (np.arange(matrix[1]) - matrix[1] // 2)[:: scan.blips][skipped:].tolist()
    centre, events = order.index(0) // shots, []
    for shot in range(shots):
        events += [line(0, n + 1, 2e-3 + 1e-6 * lobe_us * n, shot, 0, GHOST_NAVIGATOR) for n in range(3)]
        for echo, echo_s in enumerate(scan.echo_times_s):
            for number, ky in enumerate(order[shot::shots]):
                events.append(line(ky, number, echo_s + 1e-6 * lobe_us * (number - centre), shot, echo, 0))
    return events


def cartesian(scan: Parameters, matrix: Matrix) -> list[Event]:
    """Return gradient echoes of 1 ms each, with twofold oversampling."""
    samples = 2 * matrix[0]
    index, dwell_s = np.arange(samples) - samples // 2, 1e-3 / samples
    lines = [np.column_stack([index / 2, np.full(samples, n - matrix[1] // 2)]) for n in range(matrix[1])]
    return [
        Event(k, echo_s + index * dwell_s, dwell_s, samples // 2, step, echo)
        for step, k in enumerate(lines)
        for echo, echo_s in enumerate(scan.echo_times_s)
    ]
