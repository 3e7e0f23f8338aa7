"""Where and when the k-space of a finished image was read."""

import numpy as np

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.phase_encoding import DIRECTIONS, PhaseEncoding
from rtcorr.scan.protocol import Protocol
from rtcorr.trajectories.columns import interpret
from rtcorr.trajectories.kind import Kind, are_lines, kind_of
from rtcorr.trajectories.options import TrajectoryOptions
from rtcorr.trajectories.source import Evidence
from rtcorr.trajectories.trajectory import Trajectory


class ImageTrajectory(Trajectory):
    """An EPI's lines on the image's own grid, or else the trajectory of ``--trajectory``.

    Times count from the echo, so that an image keeps the phase that it has there.
    """

    def __init__(self, evidence: Evidence) -> None:
        protocol, options = evidence.protocol, evidence.options
        self.evidence, self.units, self.echo, self.conjugate = evidence, "of the image", 0, False
        self.k0_rad = self.measured = self._density = None
        self.excitations, self.pieces, self.parts_by_flag = np.zeros(1, int), [], {}
        self.nominal_k = np.empty((0, 2))  # The scanner has centred it.
        self._phase_encoding = (1, 0.0)
        if evidence.side_file is not None and evidence.timed and not is_epi_image(protocol, options):
            k, times_s = _from_side_file(evidence)
            self.kind = kind_of(k)
        else:
            self.kind = Kind.EPI
            if evidence.timed:
                self._phase_encoding = _phase_encoding(evidence)
            k, times_s = _lines(protocol, *self._phase_encoding)
            self._density = np.ones(times_s.size)
        self._sample(k.reshape(-1, 2), times_s.ravel(), times_s.shape)
        self.aliased = False  # The scanner has unfolded it.

    @property
    def phase_encoding(self) -> tuple[int, float]:
        return self._phase_encoding


def is_epi_image(protocol: Protocol, options: TrajectoryOptions) -> bool:
    """Return whether a run's images are taken as an EPI's, and not as those of ``--trajectory``."""
    return bool(protocol.epi or options.phase_encoding or not options.trajectory)


def _phase_encoding(evidence: Evidence) -> tuple[int, float]:
    """Return an EPI's phase axis and its shift in voxels per Hz, from the options or else the header."""
    given, options = evidence.protocol.parameters, evidence.options
    own = int(given.get("phaseEncoding", 0))
    direction = DIRECTIONS[options.phase_encoding] if options.phase_encoding else own
    if abs(direction) not in (1, 2):
        raise InputError(
            "the images' headers give no PhaseEncodingDirection; for an EPI give --phase-encoding, and for "
            "other images with their phase --trajectory"
        )
    if own and direction != own:
        evidence.warn(
            f"--phase-encoding {options.phase_encoding} is used, though the images' headers say otherwise"
        )
    keys = ("readoutTime_s", "echoSpacing_s", "lines")
    stated = PhaseEncoding(direction, *(given.get(key, 0) for key in keys))
    if options.readout_time_s:
        stated = PhaseEncoding(direction, options.readout_time_s, 0, 0)
    if not (stated.readout_s or stated.spacing_s):
        raise InputError(
            "the images' headers give no TotalReadoutTime or EffectiveEchoSpacing; give --readout-time-s"
        )
    return stated.shift(evidence.protocol.recon.matrix, "the images' header", evidence.warn)


def _lines(protocol: Protocol, axis: int, voxels_per_hz: float) -> tuple[Real, Real]:
    """Return k[line, sample, 2] and the times. Where k rises with time, a field shifts to higher indices."""
    matrix = protocol.recon.matrix
    k = np.stack(np.meshgrid(*(np.arange(n) - n // 2 for n in matrix), indexing="ij"), -1).astype(float)
    k = np.moveaxis(k, axis, 0)[:: -1 if voxels_per_hz < 0 else 1]
    return k, k[..., axis] * voxels_per_hz / matrix[axis]


def _from_side_file(evidence: Evidence) -> tuple[Real, Real]:
    """Return k[shot, point, 2] and the times. Only the phase holds what blur has done to the image."""
    table, step_us = evidence.side_file, evidence.options.trajectory_raster_us
    assert table is not None
    if evidence.protocol.magnitudes:
        raise InputError(
            "a magnitude alone can be corrected only if it is an EPI; give the phase with it, or for an EPI "
            "give --phase-encoding"
        )
    if not step_us:
        raise InputError("images do not say when their samples were read; give --trajectory-raster-us")
    table = np.stack([table.real, table.imag], -1) if np.iscomplexobj(table) else table
    if (table := table[None] if table.ndim == 2 else table).ndim != 3 or not len(table) < table.shape[1] > 8:
        raise InputError(f"the trajectory file has shape {list(table.shape)}; save it as [shot, point, 2]")
    flat = table.reshape(-1, table.shape[2]).astype(np.float64)
    k = interpret(flat, evidence).k.reshape(*table.shape[:2], 2)
    if are_lines(k) or kind_of(k) == Kind.SPIRAL_IN_OUT:
        raise InputError(
            "the trajectory file does not give each point of k-space one time; for an EPI give "
            "--phase-encoding, and for a spiral-in/out give each half with its own image"
        )
    points = np.arange(k.shape[1]) - np.linalg.norm(k, axis=-1).mean(axis=0).argmin()
    return k, np.broadcast_to(1e-6 * step_us * points, k.shape[:2])
