"""Centring the data on the slice, as far as the scanner has not."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from rtcorr.fields.effect import SliceInfo
from rtcorr.runtime.arrays import Real, phasor
from rtcorr.scan.protocol import EPI_DESCRIPTION
from rtcorr.stages.stage import Samples
from rtcorr.trajectories.columns import FROM_HEADER
from rtcorr.trajectories.kind import Kind
from rtcorr.trajectories.trajectory import Trajectory


class Centring:
    """Multiplies each sample by ``exp(2πi k·offset)``, for the part of k that the receiver did not follow."""

    def prepare(self, first: Callable[[], Samples], where: SliceInfo) -> Callable[[Samples], Samples]:
        trajectory, offset = where.trajectory, offset_fov(where)
        turns = missed_k(trajectory) @ offset + deviation_turns(where)
        if trajectory.measured:  # Measured fields hold the phase at the slice's centre themselves.
            turns = turns - trajectory.nominal_k @ offset
        if trajectory.k0_rad is not None:
            turns = turns - trajectory.k0_rad / (2 * np.pi)
        return partial(Samples.times, factors=phasor(turns) if np.abs(turns).max() > 1e-6 else None)


def offset_fov(where: SliceInfo) -> Real:
    """Return how far the slice's centre lies from isocentre along read and phase, in FOVs."""
    return np.asarray(where.directions[:2] @ where.position_m / where.protocol.recon.fov_m)


def deviation_turns(where: SliceInfo) -> Real | float:
    """Return the phase at the slice's centre that a GIRF predicts, and the receiver did not follow."""
    deviation = where.trajectory.deviation
    return deviation.turns_at(where.position_m) if deviation else 0.0


@lru_cache(8)
def missed_k(trajectory: Trajectory) -> Real:
    """Return the part of k[sample, 2] for which the scanner has not centred the data on the slice."""
    k, lines, evidence = trajectory.nominal_k, trajectory.sampling.lines, trajectory.evidence
    ramps = evidence.protocol.description == EPI_DESCRIPTION and trajectory.units == FROM_HEADER
    read, phase = evidence.options.fov_shifts
    missed = np.where([read == "none", phase == "none"], k, 0.0)
    if trajectory.kind in (Kind.EPI, Kind.CARTESIAN) and (read == "linear" or (read == "auto" and ramps)):
        # One frequency offset follows a line's flat top, but not its ramps.
        length = trajectory.sampling.shape[1]
        for span in lines.spans if lines else (slice(n, n + length) for n in range(0, len(k), length)):
            kx = k[span, 0]
            middle = min(int(np.argmin(np.abs(kx))), len(kx) - 2)
            missed[span, 0] = kx - kx[middle] - (np.arange(len(kx)) - middle) * (kx[middle + 1] - kx[middle])
    return missed
