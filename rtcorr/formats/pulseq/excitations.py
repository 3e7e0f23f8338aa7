"""k and the time of every sample, from its own excitation. Excitations that are read alike share them."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rtcorr.formats.pulseq.events import EXCITATION, REFOCUSING
from rtcorr.formats.pulseq.file import SequenceFile
from rtcorr.formats.pulseq.text import ADC, GX, GZ, RF
from rtcorr.runtime.arrays import Int, Real
from rtcorr.scan import limits

ROLES = ("NOISE", "NAV", "REF", "IMA", "ECO")
"""The labels that tell an excitation's ADCs apart."""


@dataclass(frozen=True, slots=True, eq=False)
class Adc:
    """One ADC event after an excitation."""

    k_per_m: Real
    """Shape (sample, 3), along the sequence's x, y and z."""
    start_s: float
    """From the excitation to the first sample."""
    dephasing_s: float
    """For how long a static field has dephased the first sample. A refocusing pulse negates that."""
    dwell_s: float
    pulses: int
    """How many refocusing pulses came before."""
    labels: dict[str, int]
    """Those in `ROLES`."""


Train = tuple[Adc, ...]
"""All ADCs of one excitation."""


class Excitation(NamedTuple):
    """An excitation that is followed by ADCs."""

    train: Train
    first_adc: int
    """Its train's place among all ADCs of the sequence."""
    time_s: float
    block: int
    pulse: int
    selection_hz_per_m: tuple[float, ...]
    """The gradient along x, y and z at the pulse's centre."""
    steady: bool
    """Whether that gradient holds through the pulse."""


def excitations_of(file: SequenceFile) -> list[Excitation]:
    """Return them in order. ADCs ahead of the first belong to none."""
    blocks, starts_s = file.blocks, np.cumsum(file.durations_s) - file.durations_s
    adc_blocks = np.flatnonzero(blocks[:, ADC])
    exciting = [number for number, pulse in file.pulses.items() if pulse.use == EXCITATION]
    starts = np.flatnonzero(np.isin(blocks[:, RF], exciting))
    first_adcs = np.searchsorted(adc_blocks, np.append(starts, len(blocks))).tolist()
    absent = np.zeros(len(adc_blocks), np.int32)
    labels = np.column_stack([file.extensions.labels.get(name, absent) for name in ROLES])
    # Frequencies and phases, which change with the slice and with RF spoiling, do not move k.
    alike = np.column_stack([
        np.unique(file.durations_s, return_inverse=True)[1].astype(np.int32),
        _first_alike(blocks[:, RF], {n: p[:4] for n, p in file.pulses.items()}),
        _first_alike(blocks[:, ADC], {n: w[:3] for n, w in file.windows.items()}),
        blocks[:, GX : GZ + 1],
        file.extensions.rotation,
    ])  # fmt: skip
    known: dict[bytes, tuple[Train, tuple[float, ...], bool]] = {}
    found, samples = [], 0
    for block, (first, end) in zip(starts.tolist(), pairwise(first_adcs), strict=True):
        if first == end:
            continue
        stop, number = adc_blocks[end - 1] + 1, int(blocks[block, RF])
        if (key := alike[block:stop].tobytes() + labels[first:end].tobytes()) not in known:
            samples += sum(file.windows[n].samples for n in blocks[adc_blocks[first:end], ADC].tolist())
            limits.check("the count of a sequence's distinct samples", samples, limits.SEQUENCE_SAMPLES)
            known[key] = (_train(file, range(block, stop), labels[first:end]), *_selection(file, block))
        train, gradient, steady = known[key]
        time_s = starts_s[block] + file.pulses[number].centre_s
        found.append(Excitation(train, first, time_s, block, number, gradient, steady))
    return found


def _first_alike(ids: Int, values: dict[int, tuple[object, ...]]) -> Int:
    """Return each ID as the first one that has the same value."""
    firsts: dict[object, int] = {}
    used, which = np.unique(ids, return_inverse=True)
    return np.array([firsts.setdefault(values.get(n), n) for n in used.tolist()], np.int32)[which]


def _along_axes(file: SequenceFile, block: int, times_s: Real, *, integrated: bool) -> Real:
    """Return a block's gradients or their moments, shape (time, 3)."""
    values = np.zeros((len(times_s), 3))
    for axis, number in enumerate(file.blocks[block, GX : GZ + 1].tolist()):
        if number:
            gradient = file.gradients[number]
            values[:, axis] = gradient.moment(times_s) if integrated else gradient.at(times_s)
    rotation = file.extensions.rotation[block]
    return values @ file.extensions.rotations[rotation].T if rotation else values


def _selection(file: SequenceFile, block: int) -> tuple[tuple[float, ...], bool]:
    pulse = file.pulses[file.blocks[block, RF]]
    times_s = np.r_[pulse.centre_s, np.linspace(pulse.start_s, pulse.end_s, 23)[1:-1]]
    values = _along_axes(file, block, times_s, integrated=False)
    return tuple(values[0].tolist()), bool(np.ptp(values, axis=0).max() < 0.01 * np.abs(values[0]).max())


def _train(file: SequenceFile, blocks: range, labels: Int) -> Train:
    """Integrate the gradients from the centre of the first block's pulse."""
    adcs: list[Adc] = []
    # At the start of each block, as if its pulse had acted already.
    k, time_s, dephasing_s, pulses = np.zeros(3), 0.0, 0.0, 0
    for block in blocks:
        pulse, window = file.pulses.get(file.blocks[block, RF]), file.windows.get(file.blocks[block, ADC])
        centre_s, duration_s = pulse.centre_s if pulse else 0.0, float(file.durations_s[block])
        samples_s = window.times_s if window else np.empty(0)
        moments = _along_axes(file, block, np.concatenate([[centre_s, np.inf], samples_s]), integrated=True)
        if block == blocks.start:
            k, time_s, dephasing_s = -moments[0], -centre_s, -centre_s
        elif pulse and pulse.use == REFOCUSING:
            k, dephasing_s, pulses = -k - 2 * moments[0], -dephasing_s - 2 * centre_s, pulses + 1
        if window:
            own, path = dict(zip(ROLES, labels[len(adcs)].tolist(), strict=True)), k + moments[2:]
            starts_s = (time_s + samples_s[0], dephasing_s + samples_s[0])
            adcs.append(Adc(path.astype(np.float32), *starts_s, window.dwell_s, pulses, own))
        k, time_s, dephasing_s = k + moments[1], time_s + duration_s, dephasing_s + duration_s
    return tuple(adcs)
