"""The trajectory that the readouts carry."""

from itertools import pairwise

import numpy as np

from rtcorr.fourier.lines import find_lines
from rtcorr.runtime.errors import InputError
from rtcorr.scan.readout import Readout
from rtcorr.trajectories.columns import MEASURED, interpret
from rtcorr.trajectories.kind import are_lines
from rtcorr.trajectories.source import Evidence, Shots, by_step, declares_epi


def from_attached(readouts: list[Readout], evidence: Evidence) -> Shots | None:
    """Return the shots. The counters do not say which readouts are segments of one, but k does."""
    if not all(readout.columns for readout in readouts):
        return None
    if len({readout.columns for readout in readouts}) > 1:
        raise InputError(
            "the readouts' trajectories differ in their number of columns; convert the data again"
        )
    columns = np.concatenate([readout.trajectory[readout.kept] for readout in readouts])
    coordinates = interpret(columns, evidence, calibration=readouts[0].auxiliary)
    apart = Shots([[readout] for readout in readouts], coordinates)
    if coordinates.units == MEASURED:
        return apart if declares_epi(readouts, evidence.protocol) else Shots(by_step(readouts), coordinates)
    pieces = np.split(coordinates.k, np.cumsum(apart.lengths)[:-1])

    def joined(*, across_steps: bool) -> Shots:
        shots = [[readouts[0]]]
        for (before, readout), (earlier, later) in zip(pairwise(readouts), pairwise(pieces), strict=True):
            stride = np.linalg.norm(np.diff(earlier[-3:], axis=0), axis=1).max(initial=0)
            reach = (before.discard_post + readout.discard_pre + 3) * max(stride, 0.1)
            may_join = across_steps or before.step == readout.step
            if may_join and np.linalg.norm(later[0] - earlier[-1]) <= reach:
                shots[-1].append(readout)
            else:
                shots.append([readout])
        return Shots(shots, coordinates)

    if are_lines(coordinates.k.reshape(*apart.shape, 2)):
        return apart
    # An echo train may be cut into ADC chunks that are numbered as if they were lines.
    trains = joined(across_steps=True)
    return trains if find_lines(coordinates.k.reshape(*trains.shape, 2)) else joined(across_steps=False)
