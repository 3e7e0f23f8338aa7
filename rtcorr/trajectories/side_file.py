"""The trajectory that ``--trajectory`` names."""

import numpy as np

from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.limits import TRAJECTORY_COLUMNS
from rtcorr.scan.readout import Readout
from rtcorr.trajectories.columns import interpret
from rtcorr.trajectories.raster import FEWEST_POINTS, on_samples
from rtcorr.trajectories.source import Evidence, Shots, by_step, kept_samples


def from_side_file(readouts: list[Readout], evidence: Evidence) -> Shots | None:
    """Return the shots of the file, whose rows are the lines or interleaves by rising number."""
    if evidence.side_file is None:
        return None
    shots, steps = by_step(readouts), sorted({readout.step for readout in readouts})
    kept, total = kept_samples(shots)
    rows = [steps.index(shot[0].step) for shot in shots]
    lengths = () if evidence.options.trajectory_raster_us else (total, len(kept))
    table = _by_shot(evidence.side_file, len(shots), lengths)
    if table is None:
        points = _on_raster(evidence.side_file, len(shots), total)
        table = on_samples(points, total, int(kept.max(initial=0)), readouts[0].dwell_us, evidence)
    table = table[rows][:, kept] if table.shape[1] == total else table[rows]
    return Shots(shots, interpret(np.vstack(list(table)), evidence, calibration=readouts[0].auxiliary))


def _by_shot(array: Array, shots: int, lengths: tuple[int, ...]) -> Real | None:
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
    return None


def _on_raster(array: Array, shots: int, samples: int) -> Real:
    """Return a side file's array as [shot, point, column], with any number of points on an axis of theirs."""
    columns = 2 if np.iscomplexobj(array) else 1
    for points in sorted(set(array.shape), reverse=True):
        fits = points >= FEWEST_POINTS and 2 <= columns * array.size / (shots * points) <= TRAJECTORY_COLUMNS
        if fits and (table := _by_shot(array, shots, (points,))) is not None:
            return table
    raise InputError(
        f"the trajectory file has shape {list(array.shape)}, but a frame has {shots} shots of {samples} "
        "samples; save it as [shot, sample, 2]"
    )
