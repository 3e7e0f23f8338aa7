"""Wraps in a finished map: scanners give a map in Hz without unwrapping it."""

from dataclasses import dataclass

import numpy as np

from rtcorr.fieldmaps import estimation
from rtcorr.fieldmaps.fieldmap import spacing_mm
from rtcorr.fieldmaps.phase_images import stated_delay_s
from rtcorr.formats.map_files import MapFile
from rtcorr.runtime.arrays import Bool, Real
from rtcorr.scan.geometry import Warn

# 1/ΔTE for 20 ms, which is longer than any mapping scan's. Smaller steps are the field's own, or noise.
_SMALLEST_WRAP_HZ = 50.0
# A few jumps are left at vessels and in fat. A patch that wraps has more than this share of all steps.
_JUMP_SHARE = 1e-3
_REMEDY = "give EchoTime1 and EchoTime2 in {}, and put the map's magnitude beside it"


@dataclass(frozen=True, slots=True, eq=False)
class Unwrapped:
    """A finished map without its wraps."""

    field_hz: Real
    """Shape (i, j, k)."""
    known: Bool
    wrap_hz: float | None
    """1/ΔTE, if the sidecar or the values show it."""


def unwrap_map(file: MapFile, field_hz: Real, known: Bool, warn: Warn, *, masked: bool) -> Unwrapped:
    """Return a map [i, j, k] without wraps, and warn of jumps that stay.

    `masked` says that a magnitude has already taken the noise outside the object out of `known`.
    """
    delay_s, remedy = stated_delay_s(file.sidecar), _REMEDY.format(file.sidecar.path)
    wrap_hz = 1 / abs(delay_s) if delay_s else None
    if not known.any():
        return Unwrapped(field_hz, known, wrap_hz)
    wrap_hz = wrap_hz or _philips_wrap_hz(file, field_hz, known)
    if not wrap_hz and (wrap_hz := _apparent_wrap_hz(field_hz, known)):
        warn(
            f"{file.path} jumps between the ends of its range, and is unwrapped as if it wrapped every "
            f"{wrap_hz:.0f} Hz; to be sure of that, {remedy}"
        )
    # A map that spans more than one wrap has been unwrapped already.
    if wrap_hz and np.ptp(field_hz[known]) <= 1.01 * wrap_hz:
        radians_per_hz = 2 * np.pi / wrap_hz
        phase = np.where(known, field_hz, 0) * radians_per_hz
        if not masked:
            known = known & estimation.coherent_mask(phase)
        unwrapped = estimation.unwrap(phase, known, spacing_mm(file.affine))
        # Most voxels keep the value they had.
        field_hz = (unwrapped - np.median((unwrapped - phase)[known])) / radians_per_hz

    steps_hz, half_range_hz = estimation.neighbour_steps(field_hz, known), float(np.ptp(field_hz[known])) / 2
    jumps_hz = steps_hz[steps_hz > max(half_range_hz, _SMALLEST_WRAP_HZ)]
    if jumps_hz.size > _JUMP_SHARE * steps_hz.size:
        warn(
            f"{file.path} has jumps of about {np.median(jumps_hz):.0f} Hz between neighbouring voxels, which "
            f"are wraps, noise or the edge of air; unwrap and mask it, or {remedy}"
        )
    return Unwrapped(field_hz, known, wrap_hz)


def _philips_wrap_hz(file: MapFile, field_hz: Real, known: Bool) -> float | None:
    """Return the range of Philips' stored integers, ±1/(2 ΔTE), if the map is seen to wrap at its ends."""
    wrap_hz = -2 * (file.sidecar.number("PhilipsRescaleIntercept") or 0)
    fits = wrap_hz >= _SMALLEST_WRAP_HZ and np.abs(field_hz[known]).max() <= 0.505 * wrap_hz
    return (
        wrap_hz
        if fits and estimation.wraps_at(estimation.neighbour_steps(field_hz, known), wrap_hz)
        else None
    )


def _apparent_wrap_hz(field_hz: Real, known: Bool) -> float | None:
    """Return the map's range, if that lies evenly about 0 Hz and neighbours jump from end to end."""
    values_hz = field_hz[known]
    low_hz, high_hz = float(values_hz.min()), float(values_hz.max())
    wrap_hz = 2 * max(-low_hz, high_hz)
    even = abs(low_hz + high_hz) < 0.05 * wrap_hz
    # A map of two levels jumps from end to end too, but has no values between them.
    if wrap_hz < _SMALLEST_WRAP_HZ or not even or not np.any(np.abs(values_hz) < wrap_hz / 4):
        return None
    return wrap_hz if estimation.wraps_at(estimation.neighbour_steps(field_hz, known), wrap_hz) else None
