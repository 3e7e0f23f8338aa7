"""A field map from images: phase differences, pairs of phases, and finished maps."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel import orientations

from rtcorr.analysis.masks import extend
from rtcorr.fieldmaps import estimation
from rtcorr.fieldmaps.estimation import Smoothing
from rtcorr.fieldmaps.fieldmap import FieldMap, spacing_mm
from rtcorr.formats import nifti
from rtcorr.formats.arrays import read_array
from rtcorr.formats.sidecar import Sidecar, find_echo_pair, find_magnitude
from rtcorr.runtime.arrays import Array, Bool, Real
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import GAMMA_HZ_PER_T

EXAMINATION_KEY, FINISHED_KEY, WRAP_KEY = "RtcorrExamination", "RtcorrVersion", "RtcorrWrapHz"

_HERTZ_PER_UNIT = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": GAMMA_HZ_PER_T}
_STRONGEST_HZ = 2e4


def map_from_array(path: Path) -> FieldMap:
    """Return the map in a .npy or .mat file: in Hz, of shape [read, phase] or [read, phase, slice]."""
    values = _real(read_array(path, ("fieldmap_hz", "fieldmap", "b0", "b0map", "b0_map")), path)
    if values.ndim not in (2, 3):
        raise InputError(f"{path} has shape {list(values.shape)}; a field map is [read, phase, slice]")
    values = np.atleast_3d(values)
    return _finish(values, np.isfinite(values) & ~estimation.zero_filled(values), None, path)


def map_from_nifti(path: Path, smoothing: Smoothing, warn: Warn) -> FieldMap:
    """Return the map in a NIfTI file, of the kind that its name and its sidecar say."""
    sidecar = Sidecar(path)
    if sidecar.lookalike("Units"):
        raise sidecar.missing("Units")
    units = str(sidecar.values.get("Units") or "").strip().lower()
    name, types = nifti.stem(path), str(sidecar.values.get("ImageType", "")).upper()
    phase = (
        name.endswith(("phasediff", "phase1", "phase2", "_ph")) or "part-phase" in name or "'PHASE'" in types
    )
    if units in _HERTZ_PER_UNIT or not (phase or units):
        if not units and sidecar.number("EchoTime1") is not None:
            raise InputError(
                f"{sidecar.path} gives echo times but no Units, so the image could be a map or a phase; "
                'add "Units": "Hz", or end its name in _phasediff'
            )
        fieldmap = _finished_map(path, sidecar, _HERTZ_PER_UNIT.get(units, 1.0), warn)
    elif phase or units == "rad":
        fieldmap = _phase_map(path, sidecar, smoothing, warn)
    else:
        raise InputError(
            f"Units in {sidecar.path} is '{printable(units, 30)}'; a field map's are Hz, rad/s or T"
        )
    examination = sidecar.values.get(EXAMINATION_KEY)
    examination = {str(k): str(v) for k, v in examination.items()} if isinstance(examination, dict) else {}
    return replace(fieldmap, frequency_hz=_frequency_hz(sidecar, warn), examination=examination)


def _frequency_hz(sidecar: Sidecar, warn: Warn) -> float | None:
    if other := sidecar.lookalike("ImagingFrequency"):
        warn(f"{sidecar.path} has '{other}', which is ignored; the key is spelt ImagingFrequency")
    megahertz = sidecar.number("ImagingFrequency")
    # Older versions of dcm2niix round it to a kilohertz.
    if not megahertz or ("ConversionSoftware" in sidecar.values and round(megahertz, 3) == megahertz):
        return None
    return 1e6 * megahertz


def _finished_map(path: Path, sidecar: Sidecar, hertz_per_unit: float, warn: Warn) -> FieldMap:
    values, affine = _read(path)
    field_hz, magnitude = values * hertz_per_unit, _magnitude(path, values, affine, warn)
    known = np.isfinite(values) & ~estimation.zero_filled(values)
    wrap_hz = sidecar.number(WRAP_KEY)
    if FINISHED_KEY in sidecar.values and known.all() and magnitude is not None:
        return FieldMap(field_hz, estimation.signal_mask(magnitude), affine, magnitude, wrap_hz=wrap_hz)
    if magnitude is not None:
        known &= estimation.signal_mask(magnitude)
    for key in ("EchoTime1", "EchoTime2"):
        if sidecar.lookalike(key):
            raise sidecar.missing(key)
    if None not in (sidecar.echo_time_s("EchoTime1"), sidecar.echo_time_s("EchoTime2")) and known.any():
        wrap_hz = 1 / abs(_delay_s(sidecar, "EchoTime1", sidecar, "EchoTime2"))
        radians_per_hz = 2 * np.pi / wrap_hz
        phase = np.where(known, field_hz, 0) * radians_per_hz
        # A map that spans more than one wrap has been unwrapped already.
        if np.ptp(phase[known]) <= 2.02 * np.pi:
            known &= estimation.coherent_mask(phase) if magnitude is None else True
            unwrapped = estimation.unwrap(phase, known, spacing_mm(affine))
            # Most voxels keep the value they had.
            field_hz = (unwrapped - np.median((unwrapped - phase)[known])) / radians_per_hz
    return replace(_finish(field_hz, known, affine, path), magnitude=magnitude, wrap_hz=wrap_hz)


def _phase_map(path: Path, sidecar: Sidecar, smoothing: Smoothing, warn: Warn) -> FieldMap:
    pair = None if "EchoTime1" in sidecar.values else find_echo_pair(path)
    if pair:
        delay_s = _delay_s(Sidecar(pair[0]), "EchoTime", Sidecar(pair[1]), "EchoTime")
        (first, affine), (second, other) = map(_read, pair)
        if first.shape != second.shape or not np.allclose(affine, other, atol=1e-2):
            raise InputError(f"{pair[0]} and {pair[1]} lie on different grids; give the echoes of one scan")
        values = np.stack([first, second])
        phase = np.diff(_radians(values, path), axis=0)[0]
    elif nifti.stem(path).endswith(("phase1", "phase2")):
        raise InputError(f"{path} is one echo's phase, and the other's is not beside it; put it there")
    else:
        delay_s = _delay_s(sidecar, "EchoTime1", sidecar, "EchoTime2")
        second, affine = _read(path)
        phase = _radians(second, path)
    known, spacing = np.isfinite(phase) & ~estimation.zero_filled(second), spacing_mm(affine)
    phase, magnitude = np.where(known, phase, 0), _magnitude(path, phase, affine, warn)
    if magnitude is None:
        warn(f"no magnitude image was found beside {path}, so the mask is guessed from the phase")
    known &= estimation.coherent_mask(phase) if magnitude is None else estimation.signal_mask(magnitude)
    measured = estimation.unwrap(phase, known, spacing) / (2 * np.pi * delay_s)
    smoothed = estimation.smooth(measured, magnitude, known, spacing, smoothing)
    return replace(_finish(smoothed, known, affine, path), magnitude=magnitude, wrap_hz=1 / abs(delay_s))


def _delay_s(first: Sidecar, first_key: str, second: Sidecar, second_key: str) -> float:
    times_s = []
    for sidecar, key in ((first, first_key), (second, second_key)):
        if (time_s := sidecar.echo_time_s(key)) is None:
            raise sidecar.missing(key)
        times_s.append(time_s)
    if times_s[0] == times_s[1]:
        raise InputError(f"the two echo times in {second.path} are equal; correct them")
    return times_s[1] - times_s[0]


def _radians(values: Real, path: Path) -> Real:
    """Return a phase that is in radians, or in one of Siemens' scalings: ±4096, ±2048 or 0 to 4095."""
    finite = values[np.isfinite(values)]
    low, high = finite.min(initial=np.inf), finite.max(initial=-np.inf)
    if max(-low, high) <= 2.01 * np.pi:
        return values
    if max(-low, high) > 4096:
        raise InputError(
            f"{path} runs from {low:g} to {high:g}, which is no known scaling of phase; give radians"
        )
    if low >= 0 and np.any(finite % 2):  # The scaling to ±4096 leaves only even numbers.
        return (values - 2048) * (np.pi / 2048)
    return values * (np.pi / (2048 if -2048 <= low < -2030 and 2030 < high <= 2048 else 4096))


def _real(values: Array, path: Path) -> Real:
    if values.dtype.kind not in "iuf":
        raise InputError(f"{path} does not hold real numbers; give a map in Hz, or a phase image")
    return values.astype(np.float64)


def _read(path: Path) -> tuple[Real, Real]:
    """Return a volume with its axes turned to RAS, so that the order they were stored in cannot matter."""
    values, affine = nifti.read_volume(path)
    turn = orientations.io_orientation(affine)
    return orientations.apply_orientation(_real(values, path), turn), affine @ orientations.inv_ornt_aff(
        turn, values.shape
    )


def _magnitude(path: Path, like: Real, affine: Real, warn: Warn) -> Real | None:
    if (found := find_magnitude(path)) is None:
        return None
    magnitude, own = _read(found)
    if magnitude.shape != like.shape or not np.allclose(own, affine, atol=1e-2):
        warn(f"{found} is not on the field map's grid, and is ignored")
        return None
    return np.abs(np.nan_to_num(magnitude, posinf=0, neginf=0))


def _finish(field_hz: Real, known: Bool, affine: Real | None, path: Path) -> FieldMap:
    if not known.any():
        raise InputError(f"{path} holds no usable voxel: all are NaN or masked out; make the map again")
    if (strongest := np.abs(field_hz[known]).max()) > _STRONGEST_HZ:
        raise InputError(f"{path} reaches {strongest:.3g} Hz, which is no shimmed field; check its Units")
    return FieldMap(extend(np.where(known, field_hz, 0), known, spacing_mm(affine)), known, affine)
