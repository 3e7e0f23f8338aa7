"""Removing the random phases of a slice's lines or shots, frame by frame."""

from typing import NamedTuple

import numpy as np

from rtcorr.coils.combination import root_sum_of_squares
from rtcorr.pipeline.encoding import Encoding
from rtcorr.recon.line_phase import remove_line_phase, shot_phases
from rtcorr.recon.routes import GhostPhase, Route
from rtcorr.runtime.arrays import Complex, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.frame import Frame


class Removed(NamedTuple):
    """What was done to a frame."""

    phases_rad: Real
    rms_rad: float
    problem: str | None


class PhaseRemover:
    """The slice's first frame is the reference to which the later ones are registered.

    Parameters
    ----------
    route
        To each coil's image, corrected for the field.
    """

    def __init__(
        self, encoding: Encoding, route: Route, first: Frame, data: Complex, turns: GhostPhase
    ) -> None:
        sampling, self._route = encoding.sampling, route
        self._lengths = np.diff(encoding.excitations, append=len(sampling.k))
        for unfit, what in (
            (len(self._lengths) < 2, "has a single shot"),
            (encoding.aliased, "is accelerated, which leaves no background"),
            (len({average for average, _, _ in first.readouts}) > 1, "has averages"),
        ):
            if unfit:
                raise InputError(f"--line-phase cannot serve this scan, since it {what}; leave it out")
        ky = sampling.k[encoding.excitations, 1]
        self._order = np.argsort(ky) if encoding.kind == "Cartesian" else None
        self._reference: Real | None = None
        clean = self(data, turns)[0]
        if self._order is None:
            self._reference = root_sum_of_squares(route.coil_images(clean, 1, turns))
        else:
            images = np.fft.ifft2(np.fft.ifftshift(self._kspace(clean), (1, 2)))
            self._reference = np.fft.fftshift(root_sum_of_squares(images))

    def __call__(self, data: Complex, turns: GhostPhase) -> tuple[Complex, Removed]:
        """Return data[coil, sample] without its phases, and those."""
        if self._order is None:
            shot = np.repeat(np.arange(len(self._lengths)), self._lengths)
            images = [self._route.coil_images(data * (shot == n), 1, turns).copy() for n in np.unique(shot)]
            shots = shot_phases(np.array(images), reference=self._reference)
            removed, phases_rad = Removed(shots.phases_rad, shots.rms_rad, shots.problem), shots.phases_rad
        else:
            lines = remove_line_phase(self._kspace(data), reference=self._reference)
            removed = Removed(lines.phases_rad, lines.rms_rad, lines.problem)
            phases_rad = lines.phases_rad[np.argsort(self._order)]
        return data * np.repeat(np.exp(-1j * phases_rad).astype(np.complex64), self._lengths), removed

    def _kspace(self, data: Complex) -> Complex:
        return np.asarray(data.reshape(len(data), len(self._lengths), -1)[:, self._order].swapaxes(1, 2))
