"""A DICOM file's header, as tags by number.

pydicom finds the elements, and their bytes are decoded here. Its own decoding is slower, does not know the
types of private tags in implicit files, and quotes a faulty value, which may be a name, in its warnings.
"""

import logging
import math
import os
import struct
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import BinaryIO, cast

from pydicom import uid
from pydicom.datadict import keyword_dict
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset
from pydicom.filereader import read_dataset
from pydicom.values import convert_SQ

from rtcorr.formats.images.planes import ForeignFileError, UnfinishedFileError
from rtcorr.formats.text import decoded
from rtcorr.runtime.errors import InputError

warnings.filterwarnings("ignore", module=r"pydicom\.(filereader|charset)")
logging.getLogger("pydicom").propagate = False

Tag = int | str
"""A number, or a standard tag's keyword."""

_PREAMBLE = 128
_PIXEL_DATA, _UNDEFINED_LENGTH = 0x7FE00010, 0xFFFFFFFF
_MR_CLASSES = (uid.MRImageStorage, uid.EnhancedMRImageStorage, uid.LegacyConvertedEnhancedMRImageStorage)
# The functional groups that are read. Philips' and Siemens' own come first, so that standard tags win.
_GROUPS: tuple[Tag, ...] = (
    0x2005140F, 0x002110FE, 0x002111FE,
    "MRImagingModifierSequence", "MRTimingAndRelatedParametersSequence", "MRFOVGeometrySequence",
    "MREchoSequence", "MRImageFrameTypeSequence", "FrameContentSequence", "PlanePositionSequence",
    "PlaneOrientationSequence", "PixelMeasuresSequence", "PixelValueTransformationSequence",
)  # fmt: skip
_UNFINISHED = "is cut short, or still being written; copy it again if it stays so"
_COMPRESSED = "is compressed; export without compression, or unpack it with gdcmconv --raw"


class Tags:
    """The elements that apply to one image. A tag that is absent or malformed reads as empty."""

    def __init__(self, *datasets: Dataset) -> None:
        """A later dataset overrides an earlier one."""
        self._datasets = datasets
        self._elements = {int(tag): element for dataset in datasets for tag, element in dataset.items()}

    def raw(self, tag: Tag) -> bytes:
        """Return a value's bytes."""
        element = self._elements.get(keyword_dict[tag] if isinstance(tag, str) else tag)
        return (element.value or b"") if isinstance(element, RawDataElement) else b""

    def text(self, tag: Tag) -> str:
        """Return a text, whose values are parted by backslashes."""
        return decoded(self.raw(tag)).strip("\0 ")

    def words(self, tag: Tag) -> list[str]:
        """Return a text's values."""
        return [word.strip() for word in self.text(tag).split("\\") if word]

    def numbers(self, tag: Tag, binary: str = "") -> list[float]:
        """Return numbers that are written out, or else stored with the `struct` code `binary`."""
        try:
            if binary:
                values = [value for (value,) in struct.iter_unpack("<" + binary, self.raw(tag))]
            else:
                values = [float(word) for word in self.words(tag)]
        except (ValueError, struct.error):
            return []
        return values if all(map(math.isfinite, values)) else []

    def number(self, tag: Tag, binary: str = "") -> float | None:
        """Return the first of `numbers`."""
        return next(iter(self.numbers(tag, binary)), None)

    def count(self, tag: Tag, binary: str = "") -> int:
        """Return a positive whole number, or else 0."""
        return max(int(self.number(tag, binary) or 0), 0)

    def items(self, tag: Tag) -> list["Tags"]:
        """Return a sequence's items."""
        return [Tags(item) for item in self._items(tag)]

    def with_groups(self, item: "Tags") -> "Tags":
        """Return these tags, overridden by those of `item` and of its functional groups."""
        groups = [dataset for tag in _GROUPS for dataset in item._items(tag)[:1]]
        merged = Tags(*item._datasets, *groups)
        merged._elements = self._elements | merged._elements
        return merged

    def _items(self, tag: Tag) -> list[Dataset]:
        element = self._elements.get(keyword_dict[tag] if isinstance(tag, str) else tag)
        if element is None or not element.value or element.VR not in ("SQ", "UN", None):
            return []
        if isinstance(element, RawDataElement):
            return list(convert_SQ(element.value, element.VR != "SQ", True))
        return list(cast(Iterable[Dataset], element.value))

    @cached_property
    def vendor(self) -> str:
        """The manufacturer, as dcm2niix spells it."""
        name = self.text("Manufacturer")
        known = ("Siemens", "GE", "Philips", "UIH", "Canon", "Toshiba", "Bruker")
        return next((vendor for vendor in known if name.upper().startswith(vendor.upper())), name)


@dataclass(frozen=True, slots=True, eq=False)
class Header:
    """All of a file but its pixels."""

    tags: Tags
    pixel_offset: int
    pixel_bytes: int


def _looks_like_dicom(start: bytes) -> bool:
    """Return whether a file's first bytes are DICOM's. Some archives leave the preamble out."""
    bare = start[:2] in (b"\2\0", b"\x08\0") and start[3:4] == b"\0"
    return bare or start.startswith(b"DICM", _PREAMBLE)


def read_header(file: BinaryIO) -> Header:
    """Return the header of an MR image that is whole and not compressed."""
    size, start = os.fstat(file.fileno()).st_size, file.read(1024)
    if not _looks_like_dicom(start):
        # A share may give a file its size before its content.
        is_preamble = not start or b"\0" in start[:_PREAMBLE]
        if is_preamble and b"DICM".startswith(start[_PREAMBLE:].rstrip(b"\0")):
            raise UnfinishedFileError(_UNFINISHED)
        if start.startswith((b"\x1f\x8b", b"PK\3\4", b"BZh", b"\xfd7zXZ")):
            raise ForeignFileError("is a compressed archive; unpack it, if it holds DICOM or PAR/REC")
        raise ForeignFileError("is neither DICOM nor PAR/REC; export the images as one of those")
    file.seek(_PREAMBLE + 4 if start.startswith(b"DICM", _PREAMBLE) else 0)
    pixel_bytes = 0

    def at_end(tag: int, _: str | None, length: int) -> bool:
        nonlocal pixel_bytes
        if tag == _PIXEL_DATA:
            pixel_bytes = length
        return tag in (0, _PIXEL_DATA) or size < length < _UNDEFINED_LENGTH

    try:
        meta = Tags(read_dataset(file, False, True, stop_when=lambda tag, *_: tag >> 16 != 2))
        # Values that the file's end has cut would be misjudged.
        if not (following := file.read(8)).strip(b"\0") or len(following) < 8:
            raise UnfinishedFileError(_UNFINISHED)
        file.seek(-8, os.SEEK_CUR)
        _check_kind(meta.text("MediaStorageSOPClassUID"), syntax := meta.text("TransferSyntaxUID"))
        tags = Tags(read_dataset(file, syntax != uid.ExplicitVRLittleEndian, True, stop_when=at_end))
    except InputError:
        raise
    except Exception:  # pydicom raises many kinds, and may quote the file.
        raise UnfinishedFileError(_UNFINISHED) from None
    if pixel_bytes == _UNDEFINED_LENGTH:
        raise InputError(_COMPRESSED)
    # The pixels follow their tag, their type if the file states types, and their length.
    offset = file.tell()
    offset += 12 if file.read(8)[4:] in (b"OW\0\0", b"OB\0\0") else 8
    if not pixel_bytes or offset + pixel_bytes > size:
        raise UnfinishedFileError(_UNFINISHED)
    _check_kind(tags.text("SOPClassUID"), "")
    return Header(tags, offset, pixel_bytes)


def _check_kind(sop_class: str, syntax: str) -> None:
    if sop_class and sop_class not in _MR_CLASSES:
        raise ForeignFileError("is DICOM, but no MR image; give the scan's own images")
    if syntax == uid.ExplicitVRBigEndian:
        raise InputError("is big-endian DICOM; convert it with dcmconv +te")
    if syntax not in ("", uid.ImplicitVRLittleEndian, uid.ExplicitVRLittleEndian):
        raise InputError(_COMPRESSED)
