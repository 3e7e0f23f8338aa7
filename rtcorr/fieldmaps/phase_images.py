"""The phase between two echoes, from a difference image, two phase images, or real and imaginary parts."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtcorr.fieldmaps import estimation
from rtcorr.fieldmaps.phase_scaling import phase_scaling
from rtcorr.formats.map_files import MapFile, find_echoes, find_magnitudes, read_magnitude
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.arrays import Bool, Real
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import Warn

ECHO_TIME_KEYS = ("EchoTime1", "EchoTime2")

_SEQUENCE_KEYS = ("SequenceName", "PulseSequenceName", "PulseSequenceDetails")
# Siemens' mapping sequence, which stores a difference and not each echo's phase.
_DIFFERENCE_SEQUENCE = re.compile(r"fm[23]d|field_?map", re.IGNORECASE)


@dataclass(frozen=True, slots=True, eq=False)
class PhaseDifference:
    """The second echo's phase less the first's. All arrays have the shape (i, j, k)."""

    phase_rad: Real
    """Wrapped."""
    known: Bool
    """Where the files hold a value."""
    delay_s: float
    """ΔTE."""
    magnitude: Real | None
    zero_in_doubt: bool = False
    """Whether the file's range starts at 0, so that no phase may have been stored as π."""


def from_phase(file: MapFile, warn: Warn) -> PhaseDifference:
    """Return the difference that a phase image holds, or makes with the other echo's beside it.

    dcm2niix writes both echo times for each echo's own Siemens phase too, so they do not mark a difference.
    """
    names = find_echoes(file, "phase") if file.name.part == "phase" else []
    if len(names) >= 2 and (file.name.echo is not None or names[0].path == file.path):
        echoes = [MapFile.read(name.path) for name in names[:2]]
        series = {echo.sidecar.text("SeriesNumber") for echo in echoes}
        if len(series) == 1 or not _of_difference_sequence(file.sidecar):
            return _from_two_phases(file, echoes, warn)
    values, delay_s = file.split()[0], _delay_of_difference_s(file, warn)
    scaling = phase_scaling([values], file.sidecar, file.path, warn)
    magnitude = read_magnitude(file, warn)
    return PhaseDifference(
        scaling.radians(values), estimation.stored_mask(values), delay_s, magnitude, scaling.zero_in_doubt
    )


def from_complex(file: MapFile) -> PhaseDifference:
    """Return the difference between the first two echoes, given a real or imaginary part of any."""
    names = [find_echoes(file, "real")[:2], find_echoes(file, "imaginary")[:2]]
    if len(names[0]) < 2 or [name.echo for name in names[0]] != [name.echo for name in names[1]]:
        raise InputError(
            f"{file.path} is one {file.name.part} part, and a map needs the real and imaginary parts of "
            'two echoes; put all four in one folder, or add "Units": "Hz" to its sidecar if it is a map'
        )
    real, imaginary = ([MapFile.read(name.path) for name in part] for part in names)
    _check_grids(file, real + imaginary)
    for part in real + imaginary:
        if len(part.volumes) > 1:
            raise InputError(f"{part.path} holds several volumes; give one per echo and part")
    if not any((part.volumes < 0).any() for part in real + imaginary):
        raise InputError(
            f"no real or imaginary part beside {file.path} is ever negative, so they have lost their rescale "
            "intercept; convert them again"
        )
    first, second = (
        np.nan_to_num(a.volumes[0], posinf=0, neginf=0) + 1j * np.nan_to_num(b.volumes[0], posinf=0, neginf=0)
        for a, b in zip(real, imaginary, strict=True)
    )
    product = second * first.conj()
    return PhaseDifference(np.angle(product), product != 0, _delay_of_echoes_s(file, real), np.abs(first))


def stated_delay_s(sidecar: Sidecar) -> float | None:
    """Return ΔTE, if a sidecar gives both echo times."""
    for key in ECHO_TIME_KEYS:
        if sidecar.lookalike(key):
            raise sidecar.missing(key)
    first_s, second_s = map(sidecar.echo_time_s, ECHO_TIME_KEYS)
    return None if first_s is None or second_s is None else _delay_s(first_s, second_s, sidecar)


def _from_two_phases(file: MapFile, echoes: Sequence[MapFile], warn: Warn) -> PhaseDifference:
    _check_grids(file, echoes)
    delay_s = _delay_of_echoes_s(file, echoes)
    first, second = (echo.split()[0] for echo in echoes)
    scaling = phase_scaling([first, second], file.sidecar, file.path, warn)
    phase_rad = scaling.radians(second) - scaling.radians(first)
    known = np.isfinite(first) & estimation.stored_mask(second)
    return PhaseDifference(phase_rad, known, delay_s, read_magnitude(file, warn))


def _check_grids(file: MapFile, others: Sequence[MapFile]) -> None:
    for other in others:
        if not other.on_grid_of(file):
            raise InputError(
                f"{file.path} and {other.path} lie on different grids; give the echoes of one scan"
            )


def _of_difference_sequence(sidecar: Sidecar) -> bool:
    return any(_DIFFERENCE_SEQUENCE.search(sidecar.text(key)) for key in _SEQUENCE_KEYS)


def _delay_s(first_s: float, second_s: float, sidecar: Sidecar) -> float:
    if first_s == second_s:
        raise InputError(f"the two echo times in {sidecar.path} are equal; correct them")
    return second_s - first_s


def _delay_of_echoes_s(file: MapFile, echoes: Sequence[MapFile]) -> float:
    """Return ΔTE of two echoes. A time that an echo's sidecar lacks may be in its magnitude's."""
    times_s: list[float] = []
    for echo, key in zip(echoes, ECHO_TIME_KEYS, strict=True):
        time_s = echo.sidecar.echo_time_s("EchoTime")
        if time_s is None and echo.name.echo == len(times_s) + 1:
            time_s = echo.sidecar.echo_time_s(key)
        if time_s is None:
            time_s = _magnitude_times_s(file).get(echo.name.echo)
        if time_s is None:
            raise echo.sidecar.missing("EchoTime")
        times_s.append(time_s)
    return _delay_s(times_s[0], times_s[1], echoes[1].sidecar)


def _magnitude_times_s(file: MapFile) -> dict[float | None, float]:
    """Return the magnitudes' echo times, by the echo in their names."""
    return {
        name.echo: time_s
        for name in find_magnitudes(file)
        if (time_s := Sidecar(name.path, inherit=True).echo_time_s("EchoTime")) is not None
    }


def _delay_of_difference_s(file: MapFile, warn: Warn) -> float:
    """Return ΔTE of a phase image that has no other echo beside it, once it is shown to be a difference."""
    sidecar, name = file.sidecar, file.name
    certain = name.part == "difference" or _of_difference_sequence(sidecar)
    # A scanner files a difference under its second echo.
    echo = name.echo or sidecar.number("EchoNumber")
    of_one_echo = (name.echo is not None and not name.bare_magnitude) or echo == 1
    if of_one_echo and not certain:
        raise InputError(
            f"{file.path} is one echo's phase, and the other's is not beside it; put it there, "
            "or end the name in _phasediff if it is a difference"
        )
    stated_s = stated_delay_s(sidecar)
    delay_s = stated_s or _delay_of_magnitudes_s(file)
    sequence = next(filter(None, map(sidecar.text, _SEQUENCE_KEYS)), "")
    if not certain and (sequence or stated_s is None or (echo or 0) > 2):
        warn(
            f"{file.path} is taken as a phase difference, but may be one echo's phase"
            + (f" (its sequence is {printable(sequence, 40)})" if sequence else "")
            + "; put the other echo's phase beside it, or end its name in _phasediff"
        )
    return delay_s


def _delay_of_magnitudes_s(file: MapFile) -> float:
    """Return ΔTE from the two magnitudes' sidecars, which must agree with any time in the phase's own."""
    sidecar, times_s = file.sidecar, sorted(set(_magnitude_times_s(file).values()))
    if len(times_s) != 2:
        raise sidecar.missing(next(key for key in ECHO_TIME_KEYS if sidecar.echo_time_s(key) is None))
    delay_s = times_s[1] - times_s[0]
    for key in ("EchoTime", *ECHO_TIME_KEYS):
        own_s = sidecar.echo_time_s(key)
        if own_s and not any(math.isclose(own_s, time_s, rel_tol=0.01) for time_s in (*times_s, delay_s)):
            raise InputError(
                f"{key} in {sidecar.source(key)} is {own_s:g}, but the magnitudes' are {times_s[0]:g} and "
                f"{times_s[1]:g}; give EchoTime1 and EchoTime2 there"
            )
    return delay_s
