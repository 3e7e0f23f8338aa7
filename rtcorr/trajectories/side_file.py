"""The trajectory that ``--trajectory`` names."""

import numpy as np

from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.readout import Readout
from rtcorr.trajectories.columns import interpret
from rtcorr.trajectories.source import (
    Evidence,
    Shots,
    by_step,
    kept_samples,
)


def from_side_file(readouts: list[Readout], evidence: Evidence) -> Shots | None:
    """Return the shots of the file, whose rows are the lines or interleaves by rising number."""
    if evidence.side_file is None:
        return None
    shots, steps = by_step(readouts), sorted({readout.step for readout in readouts})
    kept, total = kept_samples(shots)
    rows = [steps.index(shot[0].step) for shot in shots]
    table = _by_shot(evidence.side_file, len(shots), (total, len(kept)))[rows]
    table = table[:, kept] if table.shape[1] == total else table
    return Shots(shots, interpret(np.vstack(list(table)), evidence.protocol, evidence.options, evidence.warn))


def _by_shot(array: Array, shots: int, lengths: tuple[int, ...]) -> Real:
    """Return a side file's array as [shot, sample, column], with one of these `lengths` of samples.

    It may be complex (kx + i·ky), have its axes in another order, or hold the shots end to end.
    """
    values = np.stack([array.real, array.imag], axis=-1) if np.iscomplexobj(array) else array
    values = values.squeeze()
    for samples in lengths:
        for order in ((0, 1, 2), (1, 0, 2), (2, 1, 0), (1, 2, 0), (2, 0, 1)) if values.ndim == 3 else ():
            if values.transpose(order).shape[:2] == (shots, samples):
                return values.transpose(order).astype(np.float64)
        for flat in (values, values.T) if values.ndim == 2 else ():
            if len(flat) == shots * samples:
                return flat.reshape(shots, samples, -1).astype(np.float64)
    raise InputError(
        f"the trajectory file has shape {list(array.shape)}, but a frame has {shots} shots of {lengths[0]} "
        "samples; save it as [shot, sample, 2]"
    )
