"""The ZeroMQ messages: a msgpack header, then arrays as frames of their own. See docs/wire.md."""

from collections.abc import Sequence
from functools import cache
from typing import Any, TypeVar

import msgpack
import numpy as np

from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.image import Image, Run
from rtcorr.scan.readout import Bytes

T = TypeVar("T")
Header = dict[str, Any]

VERSION = 1
PREVIEW = "preview"
"""Images of one slice in four layers: uncorrected, corrected, the field map, and its levels."""

_HEADER_BYTES = 1 << 18
_SEE_DOCS = "see rtcorr's docs/wire.md"
_PIXELS = {"complex64": np.dtype("<c8"), "float32": np.dtype("<f4")}
# The keys that every message of version 1 has. A key that is added later goes in the second list of its
# pair: it takes its default from the class when it is absent, as in an older recording or service.
_IMAGE_KEYS = (
    "repetition", "slice", "echo", "run", "method", "levels", "expected_error", "problem", "doubt",
    "drift_hz", "line_phases_rad", "line_phase_rms_rad", "time_stamp", "received_s", "corrected_s",
)  # fmt: skip
_LATER_IMAGE_KEYS = ("motion", "framewise_displacement_mm", "dvars_percent")
_RUN_KEYS = ("state", "name", "matrix", "slices", "repetitions", "repetition_time_s", "warnings", "error")
_LATER_RUN_KEYS = ("role", "examination", "started_s", "map_source", "map_s", "self_check", "realigned")


def pack(kind: str, /, **fields: Any) -> bytes:
    """Return a message's header."""
    packed: bytes = msgpack.packb({"version": VERSION, "type": kind, **fields})
    return packed


def unpack(frame: Bytes) -> Header:
    """Return a message's header, which has a known version and a type."""
    try:
        header = msgpack.unpackb(frame) if len(frame) <= _HEADER_BYTES else None
    except (ValueError, TypeError, msgpack.UnpackException):
        header = None
    if not isinstance(header, dict):
        raise InputError(f"a message does not start with a msgpack map; {_SEE_DOCS}")
    if field(header, "version", int) != VERSION:
        raise InputError(
            f"a message has wire version {header['version']}, and this rtcorr speaks {VERSION}; "
            "upgrade the older side"
        )
    field(header, "type", str)
    return header


def field(header: Header, name: str, kind: type[T], default: T | None = None) -> T:
    """Return a header's field. Numbers are finite and not negative."""
    value = header.get(name)
    if value is None and default is not None:
        return default
    if kind is float and type(value) is int:
        value = float(value)
    if type(value) is not kind or (isinstance(value, int | float) and not 0 <= value < 2**63):
        shown = f"'{printable(value, 40)}'" if np.isscalar(value) else "not that"
        found = "absent" if value is None else shown
        raise InputError(f"a message's {name} must be {kind.__name__}, but is {found}; {_SEE_DOCS}")
    return value


def _values(header: Header, keys: Sequence[str], later_keys: Sequence[str]) -> Header:
    """Return the values of all `keys`, and of those `later_keys` that the message has."""
    names = [*keys, *(name for name in later_keys if name in header)]
    return {name: tuple(header[name]) if isinstance(header[name], list) else header[name] for name in names}


@cache
def _name_of(dtype: np.dtype[Any]) -> str:
    return dtype.name  # NumPy works it out anew each time.


def pack_image(image: Image, sequence: int | None, **more: Any) -> list[Bytes]:
    """Return an image's frames. `sequence` counts a run's slices, or its volumes."""
    layout = {"dtype": _name_of(image.data.dtype), "shape": image.data.shape, "affine": image.affine.tolist()}
    fields = {name: getattr(image, name) for name in (*_IMAGE_KEYS, *_LATER_IMAGE_KEYS)}
    header = pack("image", sequence=sequence, **layout, **fields, **more)
    return [header, np.ascontiguousarray(image.data).data.cast("B")]


def unpack_image(header: Header, frames: Sequence[Bytes], missed: int = 0) -> Image:
    """Return the image in a message, given its header and the frames after that."""
    try:
        data = np.frombuffer(frames[0], _PIXELS[header["dtype"]]).reshape(header["shape"]).copy()
        affine = np.array(header["affine"], np.float64).reshape(4, 4)
        fields = _values(header, _IMAGE_KEYS, _LATER_IMAGE_KEYS)
        return Image(data=data, affine=affine, missed=missed, **fields)
    except (LookupError, ValueError, TypeError, OverflowError) as error:
        cause = printable(error, 80)
        raise InputError(f"an image message is malformed ({cause}); check the address") from None


def pack_run(run: Run, slice_images: int, volume_images: int, **more: Any) -> list[Bytes]:
    """Return a run's description, with how many images of each kind it has had."""
    fields = {name: getattr(run, name) for name in (*_RUN_KEYS, *_LATER_RUN_KEYS)}
    images = {"slice": slice_images, "volume": volume_images, PREVIEW: 0}
    return [pack("run", run=run.id, images=images, **fields, **more)]


def unpack_run(header: Header, missed: int) -> Run:
    """Return the description in a message."""
    try:
        fields = _values(header, _RUN_KEYS, _LATER_RUN_KEYS)
    except KeyError as error:
        raise InputError(f"a run's description lacks {error}; check the address") from None
    return Run(id=field(header, "run", str), missed=missed, **fields)
