"""MRD images, as a scanner's own reconstruction streams them."""

import struct
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
from defusedxml.ElementTree import fromstring

from rtcorr.formats.epi_keys import DIRECTION, READOUT, SPACING
from rtcorr.formats.images.as_readouts import Encoder, header_of
from rtcorr.formats.images.planes import Plane, Series
from rtcorr.formats.mrd_header import header_tree, identifiers, parse_header
from rtcorr.formats.mrd_stream import DATA_TYPES
from rtcorr.runtime.arrays import Array
from rtcorr.runtime.errors import InputError, as_input_error
from rtcorr.scan import limits
from rtcorr.scan.geometry import FLIP
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Readout
from rtcorr.scan.roles import declared_volumes

# The data type; matrix, FOV and channels; position and directions; five counters; image type and series.
_HEAD = struct.Struct("<2xH12x3H3fH12f12x2x5H16xH2xH")
_PHASE, _REAL, _IMAGINARY = 2, 3, 4
_BIDS_KEYS = (DIRECTION, READOUT, SPACING)


class MrdImages:
    """Turns one run's images into readouts. Its header comes from the scanner's, and from the `first` image.

    Images of other series than the first, such as the phase or a corrected copy, are passed over.
    """

    def __init__(self, xml: str, first: tuple[bytes, str, bytes]) -> None:
        protocol, self._encode = parse_header(xml), Encoder()
        self._kind = _kind(first[0])
        if self._kind[0] in (_PHASE, _REAL, _IMAGINARY):
            raise InputError("the first image is no magnitude; send magnitudes first, or complex images")
        plane, pixels = (planes := _planes(first[0], first[2]))[0]
        facts = {
            "RepetitionTime": protocol.repetition_time_s,
            "ImagingFrequency": protocol.frequency_hz and protocol.frequency_hz / 1e6,
            "MagneticFieldStrength": protocol.field_strength_t,
            "Manufacturer": protocol.vendor,
            "PatientPosition": protocol.patient_position,
            "ShimSetting": list(protocol.shim or ()),
            "ScanningSequence": "EP" if protocol.epi else "GR" * (protocol.trajectory == "cartesian"),
        }
        declared = protocol.declared("slice") if protocol.multiband == 1 else None
        series = Series(
            key="",
            number=None,
            name=protocol.name,
            matrix=(len(pixels), len(pixels.T)),
            slices=len(planes) if len(planes) > 1 else declared,
            volumes=declared_volumes(protocol) or None,
            echo_times_s=dict(enumerate(protocol.echo_times_s)),
            sidecar=facts | _encoding(protocol, first[1]),
            identifiers=identifiers(header_tree(xml)),
        )
        self.xml = header_of(series, plane.affine, complex=np.iscomplexobj(pixels))

    def __call__(self, image: tuple[bytes, str, bytes]) -> list[Readout]:
        """Return the readouts of an image message."""
        planes = _planes(image[0], image[2]) if _kind(image[0]) == self._kind else []
        return [readout for plane in planes for readout in self._encode(*plane)]


def _kind(head: bytes) -> tuple[int, ...]:
    """Return an image's type and series."""
    return _HEAD.unpack_from(head)[-2:]


def _planes(head: bytes, content: bytes) -> list[tuple[Plane, Array]]:
    """Return an image's slices, each with its pixels [read, phase]. Its `position` is that of pixel N//2."""
    kind, *values = _HEAD.unpack_from(head)
    matrix, fov_mm, channels = np.array(values[:3]), values[3:6], values[6]
    pose = np.reshape(values[7:19], (4, 3))
    counter, echo, phase, repetition, group = values[19:24]
    if channels != 1 or min(matrix[:2]) < 2 or not matrix[2]:
        raise InputError(
            f"an MRD image has {channels} channels of {matrix.tolist()} pixels; send combined images"
        )
    limits.check("an image's matrix", max(matrix[:2]), limits.MATRIX)
    limits.check("an image's number of slices", matrix[2], limits.SLICES)
    affine = np.eye(4)
    affine[:3, :3] = pose[1:].T * (fov_mm / matrix)
    if not (np.isfinite(pose).all() and 1e-6 < abs(np.linalg.det(affine)) < np.inf):
        raise InputError("an MRD image lacks its field of view or its directions; fill them in")
    planes = []
    for k, pixels in enumerate(np.frombuffer(content, DATA_TYPES[kind]).reshape(matrix[::-1])):
        affine[:3, 3] = pose[0] - affine[:3, :3] @ (matrix // 2 - (0, 0, k))
        place = (k if matrix[2] > 1 else counter, repetition + phase + group, echo)
        planes.append((Plane(np.empty((0, 0), np.float32), FLIP @ affine, *place), pixels.T))
    return planes


def _encoding(protocol: Protocol, attributes: str) -> dict[str, Any]:
    """Return BIDS's keys on phase encoding. MRD's header has no polarity, but attributes may."""
    found: dict[str, Any] = {}
    with as_input_error("an MRD image's attributes are no plain XML", "correct them", ParseError, ValueError):
        for meta in fromstring(attributes, forbid_dtd=True) if attributes else ():
            if (name := meta.findtext("name")) in _BIDS_KEYS:
                found[name] = meta.findtext("value")
    lines = protocol.declared("kspace_encoding_step_1") or protocol.encoded.matrix[1]
    train = protocol.parameters.get("etl") or protocol.echo_train_length
    one_shot = not train or 1.5 * train * protocol.acceleration > lines
    if protocol.epi and protocol.echo_spacing_s and one_shot and not found.keys() & _BIDS_KEYS[1:]:
        wider = protocol.encoded.fov_m[1] / protocol.recon.fov_m[1]
        found[SPACING] = protocol.echo_spacing_s * wider / protocol.acceleration
    return found
