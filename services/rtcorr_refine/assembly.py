"""Joining a stage's slices into NIfTI files, and measuring them on the way."""

from array import array
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import nibabel
import numpy as np

from rtcorr.formats.journal import START, Journal, record_bytes
from rtcorr.formats.refined import file_digest
from rtcorr.formats.series_writer import SeriesWriter
from rtcorr.pipeline.volume_chain import VolumeChain
from rtcorr.runtime.arrays import Array, Real
from rtcorr.scan.geometry import Warn, stack
from rtcorr.scan.image import Image
from rtcorr.scan.readout import TICK_S
from rtcorr.stream import wire
from rtcorr_refine.work import Source, StageSeries


class _Course:
    """Running sums over one slice's images, counted from the first so that float32 is enough."""

    def __init__(self, image: Image) -> None:
        self.image, self.first = image, np.abs(image.data)
        self.stamps: list[int] = []
        self._sums = np.zeros((3, *self.first.shape), np.float32)

    def add(self, image: Image) -> None:
        change = np.abs(image.data) - self.first
        self._sums[0] += change
        self._sums[1] += change * len(self.stamps)
        self._sums[2] += change * change
        self.stamps.append(image.time_stamp)

    def tsnr(self) -> Real:
        """Return the mean over the standard deviation about a linear trend; 0 with too few images."""
        if (n := len(self.stamps)) < 3:
            return np.zeros_like(self.first)
        total, by_time, squares = self._sums.astype(np.float64)
        trend = (by_time - total * (n - 1) / 2) ** 2 / (n * (n * n - 1) / 12)
        deviation = np.sqrt(np.maximum(squares - total**2 / n - trend, 0) / (n - 2))
        return np.asarray((self.first + total / n) / np.where(deviation > 0, deviation, np.inf), np.float32)


class _Stored:
    """Images that are read in the order of their journals, and again in that of the volumes."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._journals: list[Journal] = []
        self._places = array("q")

    def images(self, paths: list[Path]) -> Iterator[Image]:
        for number, path in enumerate(paths):
            self._journals.append(file := Journal(path))
            at = START
            for record in file.records(path.stat().st_size):
                self._source.give_way()
                if (header := wire.unpack(record.parts[0]))["type"] == "image":
                    self._places.extend((number, at))
                    yield wire.unpack_image(header, record.parts[1:])
                at += record_bytes(record.parts)

    def recall(self, index: int) -> Array:
        self._source.give_way()
        header, *parts = self._journals[self._places[2 * index]].read(self._places[2 * index + 1]).parts
        return wire.unpack_image(wire.unpack(header), parts).data

    def close(self) -> None:
        for file in self._journals:
            file.close()


def write_series(
    source: Source, journals: list[Path], path: Path, period_s: float | None, stages: VolumeChain, warn: Warn
) -> StageSeries:
    """Write the images in some journals, in which each slice's repetitions are in order."""
    courses: dict[int, _Course] = {}
    with (
        closing(stored := _Stored(source)),
        closing(SeriesWriter(path, keep_phase=source.keep_phase, recall=stored.recall)) as series,
    ):
        for image in stored.images(journals):
            series.add(image)
            assert image.slice is not None
            if image.slice not in courses or image.echo < courses[image.slice].image.echo:
                courses[image.slice] = _Course(image)
            if image.echo == courses[image.slice].image.echo and image.complete:
                courses[image.slice].add(image)
        keep = source.keep_incomplete
        files = series.write(period_s, warn, keep_incomplete=keep, trim=not keep, stages=stages)
    layout = stack({counter: course.image.affine for counter, course in courses.items()}, lambda _: None)
    ordered = [courses[counter] for counter in layout.slices]
    steps = np.diff(ordered[0].stamps)
    return StageSeries(
        files=files,
        echoes=series.echoes,
        digests=[file_digest(file) for file in files],
        first=np.stack([course.first for course in ordered], -1),
        tsnr=np.stack([course.tsnr() for course in ordered], -1),
        affine=layout.affine,
        slices=layout.slices,
        volumes=nibabel.Nifti1Image.from_filename(files[0]).shape[3],
        stamps_s=TICK_S * np.array([course.image.time_stamp for course in ordered]),
        stamped_period_s=TICK_S * float(np.median(steps)) if steps.size else None,
        confounds=stages.confounds.text(period_s) if stages.confounds.has_motion else None,
    )
