"""Multiband EPI. The coils separate the slices as they are, distorted; then each has a plan of its own.

A single-band scan with the same echo train is distorted alike, so its sensitivities fit.
"""

import numpy as np
from scipy import fft

from rtcorr.coils.unmixing import Unmixing
from rtcorr.fields.decay import Decay
from rtcorr.fields.phase import Phase
from rtcorr.fields.terms import Terms
from rtcorr.fourier.sampling import Sampling
from rtcorr.recon.recipe import rough_route
from rtcorr.runtime.arrays import Complex, Real, phasor
from rtcorr.scan.protocol import Protocol
from rtcorr.stages.separation.caipi import Blips
from rtcorr.stages.stage import Samples

_NEGLIGIBLE_TURNS = 0.005


class Lattice:
    """The samples of a separated slice: whole lines on a grid, each taken as read in an instant.

    Parameters
    ----------
    sampling
        Of the frames, over the FOV that the lines encode. That takes in any phase oversampling.
    """

    def __init__(self, sampling: Sampling) -> None:
        assert sampling.lines
        columns, rows = sampling.matrix
        ky, read = np.arange(rows) - rows // 2, sampling.lines.ky
        self._kx = np.arange(columns) - columns // 2
        self._ky = ky[(ky > read.min() - 0.5) & (ky < read.max() + 0.5)]
        self._seconds_per_ky = sampling.seconds_per_ky

    def sampling(self, echo_s: float, protocol: Protocol, oversampling: float) -> Sampling:
        """Return its k and times for the image, whose FOV is `oversampling` times smaller along phase."""
        k = np.stack(np.meshgrid(self._kx, self._ky), axis=-1).astype(np.float64)
        times_s = echo_s + k[..., 1] * self._seconds_per_ky
        return Sampling.shared(k / (1, oversampling), times_s, protocol.recon.matrix, None)

    def samples(self, image: Complex, shift_fov: float = 0.0) -> Complex:
        """Return the samples [1, sample] of image[x, y], which lies so many FOVs too high."""
        lines = fft.fftshift(fft.fft2(fft.ifftshift(image)), 0).T[self._ky]
        return np.asarray(lines * phasor(shift_fov * self._ky)[:, None]).reshape(1, -1)


def on_lattice(terms: Terms, frames: Sampling, lattice: Sampling) -> tuple[Real | float, Terms]:
    """Return a slice's terms as its lattice has them: a static field in Hz, and whatever that leaves.

    A phase is taken as it is at each line's echo. Lines that were not read get that of their time.
    """
    decay = Decay(*terms.decay.dephasing, lattice) if terms.decay else None
    if not (phase := terms.phase):
        return 0.0, Terms(decay=decay)
    assert frames.lines
    slopes = np.polyfit(frames.times_s, phase.time_courses.T, 1)[0]
    echoes_s = frames.lines.echo_times_s(frames.k, frames.times_s)
    order, courses = np.argsort(echoes_s), []
    for course, slope in zip(phase.time_courses, slopes, strict=True):
        at_echoes = frames.lines.echo_times_s(frames.k, course) - slope * echoes_s
        courses.append(np.interp(lattice.times_s, echoes_s[order], at_echoes[order]))
    rest = Phase(phase.maps, np.array(courses))
    matters = np.abs(rest.maps).max(axis=(1, 2)) @ np.ptp(rest.time_courses, axis=1) > _NEGLIGIBLE_TURNS
    return np.tensordot(slopes, phase.maps, 1), Terms(rest if matters else None, decay)


class Multiband:
    """Gives the samples of each slice of a frame, in order along the normal."""

    def __init__(self, sampling: Sampling, blips: Blips, unmix: Unmixing, lattices: list[Lattice]) -> None:
        self._route, self._undo_blips = rough_route(sampling), blips.undo(sampling.k[:, 1])
        self._shift_fov, self._unmix, self._lattices = blips.shift, unmix, lattices

    def __call__(self, samples: Samples) -> list[Samples]:
        data = samples.times(self._undo_blips).values()
        images = self._unmix(self._route.coil_images(data, 1, samples.ghost))
        parts = (lattice.samples(images[n], n * self._shift_fov) for n, lattice in enumerate(self._lattices))
        return [Samples(part, notes=samples.notes) for part in parts]
