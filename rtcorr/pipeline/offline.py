"""Running a whole scan, or its first volume, through the pipeline."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import Scan
from rtcorr.pipeline.jobs import Job
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.raw_maps import first_repetition
from rtcorr.pipeline.setup import Setup
from rtcorr.pipeline.slices import SliceCorrector
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.counters import VolumeCounter
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn, slice_affine, stack
from rtcorr.scan.image import Image
from rtcorr.scan.protocol import Protocol, same_examination
from rtcorr.scan.readout import Readout


def check_examination(setup: Setup, protocol: Protocol, warn: Warn) -> None:
    """Warn if the map that the user named is from another examination."""
    if setup.fieldmap and same_examination(setup.fieldmap.examination, protocol.examination) is False:
        warn("the field map is from another examination than this run; it is applied as asked, but check it")


def correct_blocks(
    blocks: Iterable[list[Readout]],
    protocol: Protocol,
    setup: Setup,
    deliver: Callable[[Image], None],
    warn: Warn,
    review: Callable[[Frame, Job], Job] = lambda _, job: job,
) -> Pipeline:
    """Correct readouts, hand each slice to `deliver` in order, and return the finished pipeline."""
    check_examination(setup, protocol, warn)
    with ThreadPoolExecutor(setup.threads, "rtcorr-frames") as pool:
        pipeline = Pipeline(protocol, setup, pool, deliver, warn, review)
        for block in blocks:
            pipeline.add(block)
        pipeline.finish()
    return pipeline


def per_slice(pipeline: Pipeline, values: Callable[[SliceCorrector], Array]) -> tuple[Array, Real]:
    """Return something of each slice's first echo as a volume, with its affine. A blank slice has zeros."""
    context, found = pipeline.context, sorted(pipeline.corrector.correctors().items(), reverse=True)
    affines = {
        n: slice_affine(readout, context.protocol, context.warn) for n, readout in pipeline.slices.items()
    }
    layout, planes = stack(affines, context.warn), {counter: values(one) for (counter, _), one in found}
    blank = np.zeros(context.protocol.recon.matrix)
    return np.stack([planes.get(counter, blank) for counter in layout.slices], -1), layout.affine


def used_map(pipeline: Pipeline) -> FieldMap:
    """Return the map that the run was corrected with: on its slices, signed, offset and refined."""
    field_hz, affine = per_slice(pipeline, lambda corrector: corrector.prepared.field_hz)
    magnitude = per_slice(pipeline, lambda corrector: corrector.prepared.calibration.magnitude)[0]
    protocol = pipeline.context.protocol
    return FieldMap(field_hz, magnitude > 0, affine, magnitude, protocol.frequency_hz, protocol.examination)


class FirstVolume:
    """A scan's first repetition, with the noise and calibration scans before it."""

    def __init__(self, scan: Scan, setup: Setup) -> None:
        self.protocol = parse_header(scan.xml)
        frames, readouts = first_repetition(scan, setup.context(self.protocol, print).protocol)
        if not frames:
            raise InputError("the scan holds no image readouts; check the file, and its readouts' flags")
        self.coils, self._first, count_volume = frames[0].first.coils, frames[0].key, VolumeCounter()
        self._readouts = [
            r for r in readouts if r.auxiliary or count_volume(r).repetition == self._first.repetition
        ]

    def correct(self, setup: Setup, warn: Warn) -> tuple[list[Image], Pipeline, list[Frame]]:
        """Return the images of the first echo, the finished pipeline, and the frames that it had."""
        images, frames, echo = list[Image](), list[Frame](), self._first.echo
        own = [readout for readout in self._readouts if readout.auxiliary or readout.echo == echo]

        def note(frame: Frame, job: Job) -> Job:
            frames.append(frame)
            return job

        pipeline = correct_blocks([own], self.protocol, setup, images.append, warn, note)
        return [i for i in images if i.echo == echo], pipeline, frames
