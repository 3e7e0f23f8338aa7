"""A finished field map as a run of images, which is how a sender hands one to the service.

Its three echoes are the magnitude, or zeros if there is none; the field in Hz; and 1 where that was measured.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from nibabel.affines import from_matvec

from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.formats.images.as_readouts import Encoder, header_of
from rtcorr.formats.images.planes import Plane, Series
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Readout
from rtcorr.scan.volumes import volume_of
from rtcorr.workflows.correct import correct_blocks


def map_header(series: Series, fieldmap: FieldMap | None) -> str:
    """Return the header of the map of a series, or with None that of a series which gave none."""
    series = replace(series, volumes=1, echo_times_s={})
    if fieldmap is None or fieldmap.affine is None:
        return header_of(series, np.eye(4), fieldmap=1)
    columns, rows, slices = fieldmap.known.shape
    series = replace(series, matrix=(columns, rows), slices=slices)
    return header_of(series, fieldmap.affine, fieldmap=1, wrap_hz=fieldmap.wrap_hz or 0)


def map_readouts(fieldmap: FieldMap) -> list[Readout]:
    """Return the readouts that go with `map_header`."""
    encode, readouts = Encoder(), []
    magnitude = np.zeros(fieldmap.known.shape) if fieldmap.magnitude is None else fieldmap.magnitude
    for echo, volume in enumerate((magnitude, fieldmap.values_hz, fieldmap.known)):
        for k, pixels in enumerate(np.moveaxis(volume.astype(np.float32), 2, 0)):
            affine = fieldmap.affine @ from_matvec(np.eye(3), (0, 0, k))
            readouts += encode(Plane(pixels, affine, k, 0, echo), pixels)
    return readouts


def map_from_run(protocol: Protocol, blocks: Iterable[list[Readout]], warn: Warn) -> FieldMap:
    """Return the map that such a run holds."""
    images: list[Image] = []
    run = Setup(Settings.model_validate({})).for_run(protocol, warn)
    correct_blocks(blocks, run, lambda result: images.append(result.image))
    layers = [[image for image in images if image.echo == echo and image.complete] for echo in range(3)]
    if not (protocol.magnitudes and {len(layer) for layer in layers} == {protocol.declared("slice")}):
        raise InputError("it lacks some slices of its magnitude, field or mask; send it again")
    magnitude, field, known = (volume_of(layer, warn) for layer in layers)
    return FieldMap(
        field.data, known.data > 0, field.affine, magnitude.data if magnitude.data.any() else None,
        protocol.frequency_hz, protocol.examination, protocol.parameters.get("wrap_hz"), shim=protocol.shim,
    )  # fmt: skip
