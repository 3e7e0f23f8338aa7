"""Following the field from frame to frame, and correcting each slice for its change."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rtcorr.fieldmaps.field_change import FieldChange
from rtcorr.fields.effect import SliceInfo
from rtcorr.recon.jacobian import JacobianChange
from rtcorr.recon.problem import Problem
from rtcorr.recon.small_change import BlurChange, ShiftChange
from rtcorr.runtime.arrays import Complex, Real, phasor
from rtcorr.scan.image import Image
from rtcorr.trajectories.kind import Kind
from rtcorr.trajectories.sign import conjugation
from rtcorr.trajectories.timing import echo_time_s

# A map is evidence of the phase's sign if one sign fits it better than the other by this much.
_CLEARLY = 0.1


class FieldTracking:
    """Measures each slice's change of field against its first frame, and undoes it in the finished slice.

    It keeps no state. What must follow the run in order, the whole turns of the mean, is the drift tracker's.
    """

    def __init__(self, problem: Problem, *, jacobian: bool) -> None:
        self._problem, self._jacobian = problem, jacobian

    def prepare(self, first: Callable[[], Image], where: SliceInfo) -> Callable[[Image], Image]:
        start, time_s, finished = first(), self._problem.sampling.centre_s, where.protocol.images
        start_hz = start.drift_hz or 0.0
        if finished:
            time_s = echo_time_s(where.readout.echo, where.trajectory.evidence)
        time_s *= phase_sign(where)
        if finished and where.field_hz is not None and _contradicts(start.data, where.field_hz * time_s):
            where.warn(
                "the images' phase runs against the field map, so --track-field may double the field's "
                f"changes; give --{'no-' * (time_s < 0)}conjugate, or reverse --fieldmap-sign"
            )
        measure, correct = FieldChange(start.data, time_s), self._correction(where, abs(time_s))
        static = phasor(self._problem.fieldmap_hz * time_s) if finished else self._problem.phase_at_centre

        def of_image(image: Image) -> Image:
            """A finished image still has its drift and the field's phase, and keeps that phase."""
            change_hz = start_hz + measure(image.data, (image.drift_hz or 0.0) - start_hz)
            turn = static * phasor(change_hz * time_s)
            return replace(image, data=correct(image.data * turn, change_hz, turn) * turn.conj())

        def of_raw_data(image: Image) -> Image:
            change_hz = measure(image.data)
            turn = phasor(change_hz * time_s)
            return replace(image, data=correct(image.data * turn, change_hz, static * turn))

        return of_image if finished else of_raw_data

    def _correction(self, where: SliceInfo, time_s: float) -> Callable[[Complex, Real, Complex], Complex]:
        sampling = self._problem.sampling
        if where.trajectory.kind != Kind.EPI:
            weighted = self._problem.spiral_jacobian
            brightness = JacobianChange(sampling, self._problem.effective_hz) if weighted else None
            return BlurChange(np.mean(sampling.timing_maps, axis=0)[0], brightness)
        shift = 1, sampling.seconds_per_ky * sampling.matrix[1]
        axis, voxels_per_hz = where.trajectory.phase_encoding if where.protocol.images else shift
        return ShiftChange(sampling.matrix, axis, voxels_per_hz, time_s, jacobian=self._jacobian)


def phase_sign(where: SliceInfo) -> int:
    """Return -1 for finished images whose phase rises with the field, as Siemens' does, and otherwise 1."""
    return -1 if where.protocol.images and conjugation(where.readout, where.trajectory.evidence)[0] else 1


def _contradicts(image: Complex, turns: Real) -> bool:
    """Return whether an image's phase is clearly nearer to ``+2π turns`` than to ``−2π turns``."""

    def smoothness(values: Complex) -> float:
        steps = values[2:, 2:] * values[:-2, :-2].conj()
        return float(abs(steps.sum()) / (np.abs(steps).sum() or 1))

    image = image.astype(np.complex128)
    return smoothness(image * phasor(-turns)) > smoothness(image * phasor(turns)) + _CLEARLY
