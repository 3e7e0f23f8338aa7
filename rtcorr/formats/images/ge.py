"""What GE keeps in private tags. The meanings are those that dcm2niix documents."""

import math
import struct

from rtcorr.formats.images.dicom_tags import Tags
from rtcorr.runtime.arrays import Real

IMAGE_TYPE, SHIMS = 0x0043102F, (0x00431002, 0x00431003, 0x00431004)
_FIRST_SIDE, _FIRST_LOCATION, _LAST_LOCATION, _LOCATIONS = 0x00191018, 0x00191019, 0x0019101B, 0x0021104F
_SEQUENCE, _INTERNAL_SEQUENCE, _USER_12, _VELOCITY_SCALE = 0x0019109C, 0x0019109E, 0x001910B3, 0x001910E2
_USER_DATA, _ECHO_SPACING_US, _ASSET = 0x0043102A, 0x0043102C, 0x00431083
_AXES = {"R": 0, "L": 0, "A": 1, "P": 1, "S": 2, "I": 2}


def slice_in_stack(tags: Tags, normal: Real, step_mm: float) -> tuple[int, int] | None:
    """Return a single slice's index along `normal` (LPS), and how many there are.

    Each file gives its own location and the stack's ends, as the RAS coordinate that changes most.
    """
    count, axis = tags.count(_LOCATIONS, "h"), _AXES.get(tags.text(_FIRST_SIDE))
    first, last, own = tags.number(_FIRST_LOCATION), tags.number(_LAST_LOCATION), tags.number("SliceLocation")
    if axis is None or first is None or last is None or own is None or abs(normal[axis]) < 0.5:
        return None
    per_slice_mm = step_mm * normal[axis] * (1 if axis == 2 else -1)
    ends = (first / per_slice_mm, last / per_slice_mm)
    index = own / per_slice_mm - min(ends)
    fits = abs(max(ends) - min(ends) - (count - 1)) < 0.1 and abs(index - round(index)) < 0.1
    return (round(index), count) if fits and 0 <= round(index) < count else None


def is_map(tags: Tags) -> bool:
    """Return whether an image is a field map in Hz: the first half of a B0map series."""
    in_first_half = tags.count("InstanceNumber") <= tags.count(_LOCATIONS, "h")
    return in_first_half and (tags.text(_INTERNAL_SEQUENCE) == "B0map" or "b0map" in tags.text(_SEQUENCE))


def map_delay_s(tags: Tags) -> float | None:
    """Return a field map's ΔTE."""
    scale = tags.number(_VELOCITY_SCALE) or 0
    return -1 / (2 * math.pi * scale) if scale < 0 else None


def _pepolar_mode(tags: Tags) -> int:
    """The sequence epi_pepolar reverses no volume (0), all (1), the odd ones (2) or the even ones (3)."""
    return tags.count(_USER_12) if tags.vendor == "GE" and "epi_pepolar" in tags.text(_SEQUENCE) else 0


def alternates(tags: Tags) -> bool:
    """Return whether the phase encoding changes its direction with each volume."""
    return _pepolar_mode(tags) in (2, 3)


def is_reversed(tags: Tags) -> bool:
    """Return whether epi_pepolar reversed this volume. It then stores the image mirrored."""
    mode = _pepolar_mode(tags)
    return mode == 1 or mode == (2 if tags.count("TemporalPositionIdentifier") % 2 else 3)


def encodes_forward(tags: Tags) -> bool | None:
    """Return whether phase encoding runs with the stored rows or columns."""
    order = tags.text("RectilinearPhaseEncodeReordering")
    by_order = {"LINEAR": False, "REVERSE_LINEAR": True}
    forward = by_order.get(order, _forward_by_user_data(tags.raw(_USER_DATA)))
    return None if forward is None else forward != is_reversed(tags)


def _forward_by_user_data(block: bytes) -> bool | None:
    """Older software has the direction only in an excerpt of the raw data's header."""
    try:
        (start,) = struct.unpack_from("<H", block, 24)
        (version,) = struct.unpack_from("<f", block, start)
        start, ky_at = (start + 0x4C, 0x308) if version >= 25.002 else (start, 0x394)
        polarity, kind, ky_order = (
            struct.unpack_from("<H", block, start + at)[0] for at in (0x30, 0x3A, ky_at)
        )
    except struct.error:
        return None
    is_epi = 5 <= version <= 40 and kind & 0x800
    return bool(polarity & 4) == (ky_order == 2) if is_epi else None


def effective_echo_spacing_s(tags: Tags) -> float | None:
    """Return BIDS's EffectiveEchoSpacing. GE rounds the lines of an accelerated scan up to twos or fours."""
    spacing_us, share = tags.count(_ECHO_SPACING_US, "h"), tags.number(_ASSET)
    lines = int(max(tags.numbers("AcquisitionMatrix", "H")[2:], default=0))
    if not spacing_us or not share or lines < 2:
        return None
    group = 4 if "PFF" in tags.words("ScanOptions") else 2
    return 1e-6 * spacing_us * (group * math.ceil(lines * share / group - 1e-3) - 1) / (lines - 1)
