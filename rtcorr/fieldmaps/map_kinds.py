"""What a file that was given as a field map holds, by its name, its sidecar and its values."""

import re
from typing import Literal

import numpy as np

from rtcorr.fieldmaps import estimation
from rtcorr.fieldmaps.phase_scaling import PERIOD_BY_UNIT, RADIANS, SIEMENS, Range
from rtcorr.formats import nifti
from rtcorr.formats.map_files import MapFile, is_signed, labelled_part
from rtcorr.formats.map_names import names_in
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import GAMMA_HZ_PER_T

Kind = Literal["map", "phase", "complex"]
"""A finished map, a phase or phase difference, or a real or imaginary part."""

_HERTZ_PER_UNIT = {
    **dict.fromkeys(("hz", "hertz"), 1.0),
    **dict.fromkeys(("rad/s", "rad/sec"), 1 / (2 * np.pi)),
    **dict.fromkeys(("t", "tesla"), GAMMA_HZ_PER_T),
}
# FSL's guides call a map in rad/s fmap_rads.
_OTHER_UNIT = re.compile(r"(?<![a-z])(rads?|radps|radians|ppm|tesla)(?![a-z])", re.IGNORECASE)
# A shimmed field in tesla stays below this, and one in Hz does not.
_WEAKEST_HZ = 1e-3
# Anatomy has edges: steps of a fifth of its brightness, between more than one in 200 pairs of neighbours.
_EDGE_HEIGHT, _EDGE_SHARE = 0.2, 0.005


def kind_of(file: MapFile) -> Kind:
    """Return what a file holds, and refuse an image that is no part of a field map."""
    sidecar, named, labelled = file.sidecar, file.name.part, labelled_part(file.sidecar)
    if sidecar.lookalike("Units"):
        raise sidecar.missing("Units")
    units = sidecar.text("Units").lower()
    _refuse_other_images(file, has_map_units=units in _HERTZ_PER_UNIT)
    named_phase = named in ("phase", "difference")
    if units in _HERTZ_PER_UNIT or (labelled == "map" and not units and not named_phase):
        return "map"
    if named in ("real", "imaginary"):
        return "complex"
    # A vendor may store a finished map as a "real" image.
    if labelled == "imaginary" or (labelled == "real" and named != "map"):
        raise InputError(
            f"{file.path} is a {labelled} part, by the ImageType in {sidecar.source('ImageType')}; name the "
            'parts of two echoes *_e1_real, *_e1_imaginary and so on, or add "Units": "Hz" if it is a map'
        )
    if named_phase or labelled == "phase" or units in PERIOD_BY_UNIT:
        return "phase"
    if units:
        raise InputError(
            f"Units in {sidecar.source('Units')} is '{printable(units, 30)}'; "
            "a field map's are Hz, rad/s or T"
        )
    return "map"


def _refuse_other_images(file: MapFile, *, has_map_units: bool) -> None:
    """Refuse an image that is said to be a magnitude, an anatomical scan or the like.

    Sidecars get copied, and a map may be named after the scan it serves. So negative values overrule such
    a label, provided that something else speaks of a map.
    """
    name, sidecar = file.name, file.sidecar
    if has_map_units and name.other_image and name.mentions_map:
        return
    owners = [other for other in names_in(file.path.parent) if name.is_magnitude_of(other)]
    labelled = labelled_part(sidecar)
    if name.part == "magnitude" or name.other_image:
        evidence = f"its name says {name.other_image or 'magnitude'}"
    elif owners:
        evidence = "by its name it is a magnitude"
    elif labelled == "magnitude" and not (has_map_units and name.part == "map"):
        evidence = f"{sidecar.source('ImageType')} calls it a magnitude"
    elif has_map_units or name.part or labelled:
        return
    elif "TaskName" in sidecar.values:
        evidence = f"{sidecar.source('TaskName')} gives it a TaskName"
    elif "ImageType" in sidecar.values:
        evidence = f"{sidecar.source('ImageType')} gives no Units, and the ImageType of neither map nor phase"
    else:
        return
    speaks_of_map = has_map_units or name.mentions_map or name.part in ("phase", "difference")
    if (speaks_of_map or len(file.volumes) == 2) and any(map(is_signed, file.volumes)):
        return
    remedy = f"give {owners[-1].path}" if owners else "give the map or the phase image of a mapping scan"
    raise InputError(
        f"{file.path} is not a field map: {evidence}; {remedy}. "
        'If it is one, end its name in _fieldmap and give "Units" in its sidecar'
    )


def hertz_per_unit(file: MapFile, values: Real, warn: Warn) -> float:
    """Return the factor that takes a finished map's values [i, j, k] to Hz.

    A map without `Units` is in Hz, unless its name or its values speak against that.
    """
    sidecar, name, found = file.sidecar, nifti.stem(file.path), Range.of([values])
    units, scaling = sidecar.text("Units").lower(), found.filled_scaling()
    stated = bool(units) or "fieldmaphz" in name or labelled_part(sidecar) == "map"
    if not stated and sidecar.number("EchoTime1") is not None:
        raise InputError(
            f"{sidecar.source('EchoTime1')} gives echo times but no Units, so the image could be a map or a "
            'phase; add "Units": "Hz", or end its name in _phasediff'
        )
    # A map can wrap at ±180 Hz or at ±3142 rad/s, but no mapping scan makes it wrap at these two.
    if scaling in (RADIANS, SIEMENS) or (scaling and not stated):
        raise InputError(
            f"{file.path} wraps at {found.low:g} and {found.high:g}, as a phase does and not a map; end its "
            f'name in _phasediff, and give EchoTime1, EchoTime2 and no "Units" in {sidecar.path}. '
            "If it is a map, check its Units"
        )
    if stated:
        return _HERTZ_PER_UNIT[units or "hz"]
    largest = max(-found.low, found.high)
    if other := _OTHER_UNIT.search(name):
        doubt = f"its name says {other[1]}"
    elif 0 < largest < _WEAKEST_HZ:
        doubt = f"it reaches only {largest:.2g}, as a map in tesla would"
    elif found.whole and found.low >= 0 and found.high == 1:
        doubt = "it holds only 0 and 1, as a mask does"
    elif _looks_like_magnitude(values):
        doubt = "it has edges and no negative values, as a magnitude image does"
    elif name.startswith("sub-") and file.name.part == "map":
        doubt = "BIDS also allows rad/s and T"
    else:
        return 1.0
    warn(
        f"{file.path} has no Units and is taken as a map in Hz, but {doubt}; "
        f'check the file, and give "Units" (Hz, rad/s or T) in {sidecar.path}'
    )
    return 1.0


def _looks_like_magnitude(values: Real) -> bool:
    known = estimation.stored_mask(values)
    steps = estimation.neighbour_steps(values, known)
    if not steps.size or is_signed(values):
        return False
    return bool(np.mean(steps > _EDGE_HEIGHT * np.percentile(values[known], 99)) > _EDGE_SHARE)
