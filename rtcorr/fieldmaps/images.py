"""A field map from images: finished maps, phases, and real and imaginary parts."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rtcorr.analysis.masks import extend
from rtcorr.fieldmaps import estimation, phase_images
from rtcorr.fieldmaps.estimation import Smoothing
from rtcorr.fieldmaps.fieldmap import FieldMap, spacing_mm
from rtcorr.fieldmaps.map_kinds import hertz_per_unit, kind_of
from rtcorr.fieldmaps.map_noise import denoise
from rtcorr.fieldmaps.map_wraps import unwrap_map
from rtcorr.fieldmaps.phase_images import PhaseDifference
from rtcorr.formats.arrays import read_array
from rtcorr.formats.map_files import MapFile, read_magnitude, real_values
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.arrays import Bool, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn

EXAMINATION_KEY, FINISHED_KEY, WRAP_KEY = "RtcorrExamination", "RtcorrVersion", "RtcorrWrapHz"

_STRONGEST_HZ = 2e4
# A scanner sets its frequency on the object, whose median phase then lies within an eighth of a turn of 0.
_NEAR_RAD = np.pi / 4


def map_from_array(path: Path, smoothing: Smoothing) -> FieldMap:
    """Return the map in a .npy or .mat file: in Hz, of shape [read, phase] or [read, phase, slice]."""
    values = real_values(read_array(path, ("fieldmap_hz", "fieldmap", "b0", "b0map", "b0_map")), path)
    if values.ndim not in (2, 3):
        raise InputError(f"{path} has shape {list(values.shape)}; a field map is [read, phase, slice]")
    values = np.atleast_3d(values)
    known = estimation.stored_mask(values)
    return _finish(denoise(values, None, known, spacing_mm(None), smoothing), known, None, path)


def map_from_nifti(path: Path, smoothing: Smoothing, warn: Warn) -> FieldMap:
    """Return the map in a NIfTI file and those beside it, of the kind that its name and its sidecar say."""
    file = MapFile.read(path, warn)
    # A map that rtcorr wrote may have any name.
    match "map" if FINISHED_KEY in file.sidecar.values else kind_of(file):
        case "map":
            fieldmap = _finished_map(file, smoothing, warn)
        case "phase":
            fieldmap = _phase_map(file, phase_images.from_phase(file, warn), smoothing, warn)
        case "complex":
            fieldmap = _phase_map(file, phase_images.from_complex(file), smoothing, warn)
    return replace(fieldmap, **scan_facts(file.sidecar, warn))


def scan_facts(sidecar: Sidecar, warn: Warn) -> dict[str, Any]:
    """Return a scan's frequency, examination, shim and table position, by their names in `FieldMap`."""
    examination = sidecar.values.get(EXAMINATION_KEY)
    examination = {str(k): str(v) for k, v in examination.items()} if isinstance(examination, dict) else {}
    return {
        "frequency_hz": _frequency_hz(sidecar, warn),
        "examination": examination,
        "shim": _optional_numbers(sidecar, "ShimSetting", warn),
        "table_mm": _optional_numbers(sidecar, "TablePosition", warn, count=3),
    }


def _frequency_hz(sidecar: Sidecar, warn: Warn) -> float | None:
    _warn_of_misspelling(sidecar, "ImagingFrequency", warn)
    megahertz = sidecar.number("ImagingFrequency")
    # Older versions of dcm2niix round it to a kilohertz.
    if not megahertz or ("ConversionSoftware" in sidecar.values and round(megahertz, 3) == megahertz):
        return None
    return 1e6 * megahertz


def _optional_numbers(
    sidecar: Sidecar, key: str, warn: Warn, count: int | None = None
) -> tuple[float, ...] | None:
    """Return a list that the map itself does not depend on, so that a faulty one costs only a warning."""
    _warn_of_misspelling(sidecar, key, warn)
    try:
        numbers = sidecar.numbers(key)
    except InputError as error:
        warn(f"{error}, and is ignored")
        return None
    if numbers and count and len(numbers) != count:
        warn(f"{key} in {sidecar.source(key)} must have {count} numbers, and is ignored")
        return None
    return numbers


def _warn_of_misspelling(sidecar: Sidecar, key: str, warn: Warn) -> None:
    if other := sidecar.lookalike(key):
        warn(f"{sidecar.source(other)} has '{other}', which is ignored; the key is spelt {key}")


def _finished_map(file: MapFile, smoothing: Smoothing, warn: Warn) -> FieldMap:
    values = file.split()[0]
    field_hz, magnitude = values * hertz_per_unit(file, values, warn), read_magnitude(file, warn)
    known, wrap_hz = estimation.stored_mask(values), file.sidecar.number(WRAP_KEY)
    if FINISHED_KEY in file.sidecar.values and known.all() and magnitude is not None:
        return FieldMap(field_hz, estimation.signal_mask(magnitude), file.affine, magnitude, wrap_hz=wrap_hz)
    if magnitude is not None:
        known &= estimation.signal_mask(magnitude)
    unwrapped = unwrap_map(file, field_hz, known, warn, masked=magnitude is not None)
    how = "none" if FINISHED_KEY in file.sidecar.values else smoothing
    field_hz = denoise(unwrapped.field_hz, magnitude, unwrapped.known, spacing_mm(file.affine), how)
    fieldmap = _finish(field_hz, unwrapped.known, file.affine, file.path)
    return replace(fieldmap, magnitude=magnitude, wrap_hz=unwrapped.wrap_hz or wrap_hz)


def _phase_map(file: MapFile, difference: PhaseDifference, smoothing: Smoothing, warn: Warn) -> FieldMap:
    magnitude, spacing = difference.magnitude, spacing_mm(file.affine)
    phase_rad = np.where(difference.known, difference.phase_rad, 0)
    if magnitude is None:
        warn(f"no magnitude image was found beside {file.path}, so the mask is guessed from the phase")
    signal = estimation.coherent_mask(phase_rad) if magnitude is None else estimation.signal_mask(magnitude)
    known = difference.known & signal
    phase_rad = estimation.unwrap(phase_rad, known, spacing)
    phase_rad -= _zero_rad(float(np.median(phase_rad[known])), difference, file.path, warn)
    measured_hz = phase_rad / (2 * np.pi * difference.delay_s)
    field_hz = estimation.smooth_and_extend(measured_hz, magnitude, known, spacing, smoothing)
    _check_values(field_hz, known, file.path)
    return FieldMap(field_hz, known, file.affine, magnitude, wrap_hz=1 / abs(difference.delay_s))


def _zero_rad(median_rad: float, difference: PhaseDifference, path: Path, warn: Warn) -> float:
    """Return the unwrapped phase that stands for 0 Hz, judged by the object's median.

    A range of 0 to 2π comes from taking the phase modulo 2π, or from adding π to it.
    """
    half_wrap_hz = 0.5 / abs(difference.delay_s)
    median_hz = median_rad / (2 * np.pi * difference.delay_s)
    near_half_a_wrap = abs(abs(median_rad) - np.pi) < _NEAR_RAD
    remedy = "test the offset with rtcorr check, and give it as --fieldmap-offset"
    if difference.zero_in_doubt and near_half_a_wrap:
        warn(
            f"{path} is never negative, and as stored the object's median field is half a wrap "
            f"({half_wrap_hz:.0f} Hz), so the middle of its range is taken as 0 Hz; to be sure, store the "
            "phase from −π to π"
        )
        return float(np.copysign(np.pi, median_rad))
    if difference.zero_in_doubt and abs(median_rad) > _NEAR_RAD:
        warn(
            f"{path} is never negative, and the object's median field of {median_hz:.0f} Hz does not show "
            f"whether 0 or π stands for 0 Hz, so it may be half a wrap ({half_wrap_hz:.0f} Hz) off; store "
            "the phase from −π to π"
        )
    elif near_half_a_wrap:
        warn(
            f"the object's median field in {path} is {median_hz:.0f} Hz, about half a wrap, so the map may "
            f"be {half_wrap_hz:.0f} or {2 * half_wrap_hz:.0f} Hz off; {remedy}"
        )
    return 0.0


def _finish(field_hz: Real, known: Bool, affine: Real | None, path: Path) -> FieldMap:
    _check_values(field_hz, known, path)
    return FieldMap(extend(np.where(known, field_hz, 0), known, spacing_mm(affine)), known, affine)


def _check_values(field_hz: Real, known: Bool, path: Path) -> None:
    if not known.any():
        raise InputError(f"{path} holds no usable voxel: all are NaN or masked out; make the map again")
    if (strongest := np.abs(field_hz[known]).max()) > _STRONGEST_HZ:
        raise InputError(f"{path} reaches {strongest:.3g} Hz, which is no shimmed field; check its Units")
