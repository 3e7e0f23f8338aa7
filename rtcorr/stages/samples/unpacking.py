"""From a frame's readouts to one array of samples, in the order of its trajectory and with its sign."""

import numpy as np

from rtcorr.coils.signal import Signal
from rtcorr.fourier.buffers import read_only, scratch
from rtcorr.runtime.arrays import Complex, Int
from rtcorr.runtime.errors import InputError
from rtcorr.scan.frame import Frame
from rtcorr.scan.readout import REVERSE, Readout
from rtcorr.stages.stage import Samples
from rtcorr.trajectories.trajectory import Trajectory


def unpack(
    frame: Frame, trajectory: Trajectory, drift_hz: float | None = None, good: Signal | None = None
) -> Samples:
    """Return a frame's kept samples, with averages averaged, and zeros for readouts that are missing."""
    pieces = _pieces(frame, trajectory.pieces)
    if len(pieces) == 1 and pieces[0].flags.c_contiguous and not trajectory.conjugate:
        data = read_only(pieces[0])
    else:
        data = scratch("samples", frame.first.coils, len(trajectory.sampling.k))
        np.concatenate(pieces, axis=1, out=data)
        if trajectory.conjugate:
            np.conjugate(data, out=data)
    return Samples(data, navigators(frame, trajectory), drift_hz, good)


def some_samples(frame: Frame, trajectory: Trajectory, chosen: Int) -> Complex:
    """Return ``unpack(frame, trajectory).data[:, chosen]`` of a whole frame, reading little else."""
    ends = np.cumsum([span.stop - span.start for *_, span in trajectory.pieces])
    first, last = np.searchsorted(ends, [chosen.min(), chosen.max()], "right")
    data = np.concatenate(_pieces(frame, trajectory.pieces[first : last + 1]), axis=1)
    data = data[:, chosen - (ends[first - 1] if first else 0)]
    return data.conj() if trajectory.conjugate else data


def navigators(frame: Frame, trajectory: Trajectory) -> list[tuple[Complex, int]]:
    """Return the kept samples of the navigators that are read like the lines, each with its part."""
    (*_, samples, span), parts = trajectory.pieces[0], trajectory.parts_by_flag
    return [
        (n.data[:, span].conj() if trajectory.conjugate else n.data[:, span], parts[n.flags & REVERSE])
        for n in frame.navigators
        if n.data.shape == (frame.first.coils, samples) and n.flags & REVERSE in parts
    ]


def _pieces(frame: Frame, wanted: list[tuple[int, int, int, slice]]) -> list[Complex]:
    readouts, pieces = frame.readouts, []
    averages = list({average: None for average, _, _ in readouts})
    for step, segment, samples, span in wanted:
        readout = readouts.get((averages[0], step, segment))
        if len(averages) == 1 and readout and readout.samples == samples:
            pieces.append(readout.data[:, span])
        else:
            repeats = [readouts.get((average, step, segment)) for average in averages]
            pieces.append(_average(repeats, (frame.first.coils, samples))[:, span])
    return pieces


def _average(found: list[Readout | None], shape: tuple[int, int]) -> Complex:
    repeats = [readout for readout in found if readout and readout.data.shape == shape]
    if not repeats:
        return np.zeros(shape, np.complex64)
    first = repeats[0]
    turned = any((r.flags ^ first.flags) & REVERSE for r in repeats)
    if turned or not all(np.array_equal(r.trajectory, first.trajectory) for r in repeats):
        raise InputError(
            "the averages of a line or interleaf differ in trajectory; number them as interleaves"
        )
    return np.asarray(np.mean([readout.data for readout in repeats], axis=0))
