"""Images as MRD's streaming format returns them to a scanner."""

import struct
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from rtcorr.formats.mrd_stream import Message
from rtcorr.scan.geometry import centre_mm, directions
from rtcorr.scan.image import Image
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Bytes

_HEAD = struct.Struct("<HHQ4s3H3fH12f12s6HI12x3H64xI")
_INT16, _FLOAT32 = 2, 5
_MAGNITUDE = 1


def image_message(
    image: Image, protocol: Protocol, source: Bytes, index: int, *, white: float, scale: float | None
) -> bytes:
    """Return one slice's magnitude as an image message.

    Parameters
    ----------
    source
        The header of one of the run's readouts, for the measurement's ID and the table's position.
    white
        The magnitude at the top of the display window.
    scale
        Counts per unit of magnitude, for int16. Without it the pixels are float32, and not scaled.
    """
    pixels = np.abs(image.data).T.astype("<f4")
    if scale:
        pixels = np.clip(np.rint(pixels * scale), 0, 2**protocol.bits_stored - 1).astype("<i2")
    space, axes, width = protocol.recon, directions(image.affine), white * (scale or 1)
    attributes: dict[str, list[object]] = {
        "DataRole": ["Image"],
        "ImageProcessingHistory": ["RTCORR", image.method.upper()],
        "SequenceDescriptionAdditional": ["RTCORR"],
        "WindowCenter": [round(width / 2)],
        "WindowWidth": [max(round(width), 1)],
        "ImageRowDir": [f"{value:.9f}" for value in axes[0]],
        "ImageColumnDir": [f"{value:.9f}" for value in axes[1]],
        "Keep_image_geometry": [1],
    }
    if image.problem:
        attributes["ImageComments"] = [f"INCOMPLETE: {image.problem}"]
    root = Element("ismrmrdMeta")
    for name, values in attributes.items():
        meta = SubElement(root, "meta")
        for tag, text in [("name", name), *(("value", value) for value in values)]:
            SubElement(meta, tag).text = str(text)
    xml = tostring(root)
    head = _HEAD.pack(
        1, _INT16 if scale else _FLOAT32, 0, bytes(source[10:14]),
        *space.matrix, 1, 1e3 * space.fov_m[0], 1e3 * space.fov_m[1], 1e3 * space.thickness_m, 1,
        *centre_mm(image.affine, space.matrix), *axes.ravel(), bytes(source[230:242]),
        0, image.slice, image.echo, 0, image.repetition, 0, image.time_stamp,
        _MAGNITUDE, index % 65535 + 1, 1 + image.echo, len(xml),
    )  # fmt: skip
    message, length = struct.pack("<H", Message.IMAGE), struct.pack("<Q", len(xml))
    return b"".join([message, head, length, xml, pixels.tobytes()])
