"""The trajectory and the times that a Pulseq sequence has given to the readouts."""

import numpy as np

from rtcorr.runtime.errors import InputError
from rtcorr.scan.readout import Readout
from rtcorr.trajectories.columns import FROM_SEQUENCE
from rtcorr.trajectories.source import Coordinates, Evidence, Shots, by_step

COLUMNS = 3
"""kx and ky in cycles/FOV, and the time in seconds from the echo: from TE, or from the spin echo."""


def from_sequence(readouts: list[Readout], evidence: Evidence) -> Shots | None:
    """Return the shots. The readouts of one step are the segments of a line or interleaf."""
    if not evidence.protocol.sequenced:
        return None
    if evidence.options.measured_columns:
        raise InputError("a sequence replaces the readouts' columns; give measured fields with --probes")
    if evidence.side_file is not None:
        evidence.warn("--trajectory has no effect on this scan, since its sequence gives the trajectory")
    shots = by_step(readouts)
    if any(readout.columns < COLUMNS for readout in readouts):
        raise InputError("the readouts did not fit their sequence; give the right one with --sequence")
    columns = np.concatenate([r.trajectory[r.kept, :COLUMNS] for shot in shots for r in shot], dtype=float)
    if not np.isfinite(columns).all():
        raise InputError("the trajectory holds NaN or infinite values; give the sequence again")
    return Shots(shots, Coordinates(columns[:, :2], FROM_SEQUENCE, times_s=columns[:, 2]))
