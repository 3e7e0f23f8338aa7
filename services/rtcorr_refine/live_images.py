"""Reading the images that the live service recorded."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtcorr.formats import recording
from rtcorr.formats.index import SpanList
from rtcorr.formats.journal import Journal
from rtcorr.runtime.arrays import Int, Real
from rtcorr.scan.applied_field import AppliedField
from rtcorr.scan.image import Image
from rtcorr.stream import wire


@dataclass(frozen=True, slots=True, eq=False)
class LiveIndex:
    """The records of ``images.journal``, by slice."""

    slices: dict[int, Int]
    affines: dict[int, Real]
    images: int


def index_images(folder: Path) -> LiveIndex:
    """Read the images' headers, but not their pixels."""
    slices, affines = defaultdict[int, SpanList](SpanList), dict[int, Real]()
    with Journal(folder / recording.IMAGES) as journal:
        extent = journal.extent()
        for span, packed in journal.first_parts(extent.end):
            header = wire.unpack(packed)
            slices[counter := wire.field(header, "slice", int)].add(span)
            wire.field(header, "repetition", int)  # Only checked.
            if counter not in affines:
                affines[counter] = np.array(wire.field(header, "affine", list))
    spans = {counter: own.array() for counter, own in slices.items()}
    return LiveIndex(spans, affines, extent.records)


def read_images(folder: Path, spans: Int) -> Iterator[tuple[Image, AppliedField | None]]:
    """Yield one slice's images, each with its applied field. One that is unchanged is the same object."""
    applied_fields: dict[int, AppliedField] = {}
    with Journal(folder / recording.IMAGES) as journal:
        for start, end in spans.tolist():
            for record in journal.records(end, start):
                image = wire.unpack_image(wire.unpack(record.parts[0]), record.parts[1:])
                if record.parts[2]:
                    applied_fields[image.echo] = AppliedField.unpack(record.parts[2])
                yield image, applied_fields.get(image.echo)
