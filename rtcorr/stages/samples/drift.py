"""Following the scanner's frequency from frame to frame, and removing its drift."""

from collections.abc import Callable

import numpy as np

from rtcorr.fields.effect import SliceInfo
from rtcorr.runtime.arrays import Complex, Real, phasor, pixel_offsets
from rtcorr.runtime.errors import InputError
from rtcorr.scan.frame import Frame
from rtcorr.stages.samples.unpacking import navigators, some_samples
from rtcorr.stages.stage import Samples
from rtcorr.trajectories.sign import conjugation
from rtcorr.trajectories.timing import echo_spacing_s, echo_time_s
from rtcorr.trajectories.trajectory import Trajectory

# Lines are used this far round the centre of k-space, in cycles/FOV. A spiral may turn, so it has only k = 0.
_RADIUS = 2.0
_SHORTEST_S = 1e-3
# Below this correlation with the first frame, a slice shows noise alone.
_COHERENT = 0.7


class DriftTracker:
    """``Δf = −arg ⟨first frame, this frame⟩ / (2π t)``, over the samples at the centre of k-space.

    A spin echo has no phase there, so it needs navigators, of which the first and third are compared.
    Each slice is followed on its own. It may step by up to 1/(2t) from its last frame, of whichever echo.
    """

    def __init__(self) -> None:
        # By slice and echo: the first frame's values, and the drift that it had.
        self._firsts: dict[tuple[int, int], tuple[Complex, float]] = {}
        self._latest_hz: dict[int, float] = {}

    def update(self, frame: Frame, trajectory: Trajectory | None) -> float:
        """Return a frame's rise in frequency. One that cannot be measured has that of the frame before."""
        last_hz = self._latest_hz.get(frame.key.slice, 0.0)
        if frame.problem or trajectory is None:
            return last_hz
        values, times_s = self._measure(frame, trajectory)
        if not (np.isfinite(values).all() and values.any()):
            return last_hz
        first, start_hz = self._firsts.get(frame.key[1:], (None, 0.0))
        if first is None or first.shape != values.shape:
            self._firsts[frame.key[1:]] = (values, last_hz)
            return last_hz
        products = np.sum(first.conj() * values, axis=0)
        step = products @ np.exp(2j * np.pi * (last_hz - start_hz) * times_s)
        if abs(step) < _COHERENT * np.linalg.norm(first) * np.linalg.norm(values):
            return last_hz
        time_s = np.abs(products) @ times_s / np.abs(products).sum()
        self._latest_hz[frame.key.slice] = last_hz - float(np.angle(step) / (2 * np.pi * time_s))
        return self._latest_hz[frame.key.slice]

    def _measure(self, frame: Frame, trajectory: Trajectory) -> tuple[Complex, Real]:
        """Return values[coil, n] whose phases grow with the frequency, and each one's time."""
        sampling = trajectory.sampling
        if sampling.centre_s >= _SHORTEST_S:
            near = sampling.central
            if sampling.lines:
                near = np.flatnonzero(np.abs(sampling.k).max(axis=1) <= _RADIUS)
            values = some_samples(frame, trajectory, near).astype(np.complex128)
            return values, sampling.since_excitation_s[near]
        lines, spacing_s = navigators(frame, trajectory), echo_spacing_s(trajectory.evidence)
        if len(lines) < 3 or lines[0][1] != lines[2][1] or not spacing_s:
            raise InputError(
                "--track-drift needs a gradient echo with its TE in the header, or an EPI with three "
                "navigators; add them, or leave it out"
            )
        product = np.vdot(lines[0][0].astype(np.complex128), lines[2][0])
        return np.reshape(product, (1, 1)), np.array([2 * spacing_s])


class ImageDriftTracker(DriftTracker):
    """The same for finished images with phase, from the centre of their Fourier transform."""

    def _measure(self, frame: Frame, trajectory: Trajectory) -> tuple[Complex, Real]:
        evidence, near = trajectory.evidence, np.arange(-_RADIUS, _RADIUS + 1)
        pixels = np.hstack([r.data for _, r in sorted(frame.readouts.items())])
        matrix = evidence.protocol.recon.matrix
        if pixels.size != matrix[0] * matrix[1]:  # The chain reports it.
            return np.zeros((1, 1), complex), np.zeros(1)
        along_x, along_y = (phasor(-np.outer(near, pixel_offsets(n))).astype(complex) for n in matrix)
        values = (along_x @ pixels.reshape(matrix) @ along_y.T).reshape(1, -1)
        times_s = np.full(values.size, echo_time_s(frame.key.echo, evidence))
        return values.conj() if conjugation(frame.first, evidence)[0] else values, times_s


class DriftRemoval:
    """Multiplies the samples by ``exp(2πi Δf t)``, with the Δf that the tracker found for their frame."""

    def prepare(self, first: Callable[[], Samples], where: SliceInfo) -> Callable[[Samples], Samples]:
        times_s = where.trajectory.sampling.since_excitation_s
        return lambda samples: samples.times(phasor(samples.drift_hz * times_s) if samples.drift_hz else None)
