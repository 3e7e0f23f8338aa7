"""What Siemens keeps in private tags: the CSA header, and the protocol as text."""

import math
import re
import struct
from functools import lru_cache

import numpy as np

from rtcorr.formats.images.dicom_tags import Tags
from rtcorr.runtime.arrays import Real

# An entry has a name of 64 bytes and five fields, of which the fourth counts its items.
_ENTRY, _ITEM = struct.Struct("<76xi4x"), struct.Struct("<4xi8x")
_XA_PROTOCOL = 0x00211019
_PROTOCOL_LINE = re.compile(
    rb"\n((?:sSliceArray|sGRADSPEC|alTE|lRepetitions)\S*)[ \t]*=[ \t]*(-?\d+\.?\d*(?:e[-+]?\d+)?)\s*?(?=\n)"
)


def csa_numbers(tags: Tags, name: str) -> list[float]:
    """Return an entry of the CSA image header, which is empty if it is absent."""
    header = _csa(tags, 0x10)
    if not header.startswith(b"SV10") or (at := header.find(name.encode() + b"\0")) < 0:
        return []
    values = []
    try:
        (count,), at = _ENTRY.unpack_from(header, at), at + _ENTRY.size
        for _ in range(min(count, 6)):
            (length,), at = _ITEM.unpack_from(header, at), at + _ITEM.size
            if text := header[at : at + length].partition(b"\0")[0].strip():
                values.append(float(text))
            at += (length + 3) // 4 * 4
    except (ValueError, struct.error):
        return []
    return values if all(map(math.isfinite, values)) else []


def _csa(tags: Tags, element: int) -> bytes:
    blocks = (block for block in range(0x10, 0x14) if tags.text(0x00290000 + block) == "SIEMENS CSA HEADER")
    return tags.raw(0x00290000 + (next(blocks, 0x10) << 8) + element)


def protocol(tags: Tags) -> dict[str, float]:
    """Return the protocol's slices, shims, echo times and repetitions. It leaves out values that are 0."""
    text = _csa(tags, 0x20) or tags.raw(_XA_PROTOCOL)
    return parse_protocol(text[max(text.find(b"### ASCCONV BEGIN"), 0) :].partition(b"### ASCCONV END")[0])


@lru_cache(maxsize=4)
def parse_protocol(text: bytes) -> dict[str, float]:
    """Return those numbers of a protocol's text that `protocol` describes."""
    return {key.decode("latin-1"): float(value) for key, value in _PROTOCOL_LINE.findall(text)}


def shim(values: dict[str, float]) -> list[float]:
    """Return a protocol's three linear and five second-order shims, or none."""
    linear = [
        values.get(f"sGRADSPEC.asGPAData[0].lOffset{axis}") or values.get(f"sGRADSPEC.lOffset{axis}", 0)
        for axis in "XYZ"
    ]
    return linear + [values.get(f"sGRADSPEC.alShimCurrent[{n}]", 0) for n in range(5)] if any(linear) else []


def slice_in_stack(tags: Tags, corner_mm: Real, normal: Real, step_mm: float) -> tuple[int, int] | None:
    """Return a single slice's index along `normal`, and how many there are, from the protocol's list."""
    values = protocol(tags)
    count = int(values.get("sSliceArray.lSize", 0))
    if tags.text("MRAcquisitionType") != "2D" or not 0 < count <= len(values):
        return None

    def vectors(name: str) -> Real:
        keys = [f"sSliceArray.asSlice[{k}].{name}.d{a}" for k in range(count) for a in ("Sag", "Cor", "Tra")]
        return np.reshape([values.get(key, 0) for key in keys], (count, 3))

    apart_mm = np.abs(np.sort(vectors("sPosition") @ normal) - corner_mm @ normal)
    if np.abs(vectors("sNormal") @ normal).min() < 0.999 or apart_mm.min() > 0.1 * step_mm:
        return None
    return int(apart_mm.argmin()), count
