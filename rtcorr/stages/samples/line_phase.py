"""Removing the random phases of a slice's lines or shots, frame by frame."""

from collections.abc import Callable
from functools import partial

import numpy as np

from rtcorr.coils.combination import root_sum_of_squares
from rtcorr.fields.effect import SliceInfo
from rtcorr.recon.line_phase import LinePhases, ShotPhases, remove_line_phase, shot_phases
from rtcorr.recon.recipe import rough_route
from rtcorr.runtime.arrays import Complex, Real
from rtcorr.stages.stage import Samples
from rtcorr.trajectories.kind import Kind


class LinePhaseRemoval:
    """The slice's first frame, once cleaned, is the reference to which the later ones are registered."""

    def prepare(self, first: Callable[[], Samples], where: SliceInfo) -> Callable[[Samples], Samples]:
        trajectory, sampling = where.trajectory, where.trajectory.sampling
        lengths = np.diff(trajectory.excitations, append=len(sampling.k))
        route = rough_route(sampling, where.field_hz, where.terms)
        ky = sampling.k[trajectory.excitations, 1]
        order = np.argsort(ky) if trajectory.kind == Kind.CARTESIAN else None
        shot = np.repeat(np.arange(len(lengths)), lengths)

        def kspace(data: Complex) -> Complex:
            return np.asarray(data.reshape(len(data), len(lengths), -1)[:, order].swapaxes(1, 2))

        def remove(samples: Samples, reference: Real | None) -> Samples:
            data = samples.values()
            found: LinePhases | ShotPhases
            if order is None:
                alone = (data * (shot == n) for n in range(len(lengths)))
                images = [route.coil_images(one, 1, samples.ghost).copy() for one in alone]
                phases_rad = (found := shot_phases(np.array(images), reference=reference)).phases_rad
            else:
                found = remove_line_phase(kspace(data), reference=reference)
                phases_rad = found.phases_rad[np.argsort(order)]
            if found.problem and reference is not None:
                where.warn(f"the line phases of some frames are left as they are: {found.problem}")
            samples.notes |= {
                "doubt": samples.notes.get("doubt") or found.problem,
                "line_phases_rad": tuple(found.phases_rad.tolist()),
                "line_phase_rms_rad": None if found.problem else float(found.rms_rad),
            }
            return samples.times(np.exp(-1j * phases_rad).astype(np.complex64)[shot])

        clean = remove(first(), None)
        if order is None:
            return partial(remove, reference=root_sum_of_squares(clean.coil_images(route)))
        images = np.fft.ifft2(np.fft.ifftshift(kspace(clean.values()), (1, 2)))
        return partial(remove, reference=np.fft.fftshift(root_sum_of_squares(images)))
