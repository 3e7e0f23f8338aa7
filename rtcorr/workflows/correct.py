"""Running a whole scan, or its first volume, through the pipeline."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.formats.raw import Scan
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.setup import RunContext, Setup
from rtcorr.pipeline.slice_plan import SlicePlan
from rtcorr.pipeline.volume_chain import readout_s
from rtcorr.pipeline.work import Result, Sink
from rtcorr.runtime.arrays import Array
from rtcorr.runtime.errors import InputError
from rtcorr.scan.counters import VolumeCounter
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr.scan.intake import Intake
from rtcorr.scan.protocol import Protocol, same_examination
from rtcorr.scan.readout import NO_IMAGES, Readout
from rtcorr.scan.volumes import volume_of


def check_examination(setup: Setup, protocol: Protocol, warn: Warn) -> None:
    """Warn if the map that the user named is from another examination."""
    if setup.fieldmap and same_examination(setup.fieldmap.examination, protocol.examination) is False:
        warn("the field map is from another examination than this run; it is applied as asked, but check it")


def correct_blocks(blocks: Iterable[list[Readout]], run: RunContext, *sinks: Sink) -> Pipeline:
    """Correct readouts, hand each slice to the sinks in order, and return the finished pipeline."""
    check_examination(run.setup, run.protocol, run.warn)
    with ThreadPoolExecutor(run.setup.threads, "rtcorr-frames") as pool:
        pipeline = Pipeline(run, pool, sinks)
        for block in blocks:
            pipeline.add(block)
        pipeline.finish()
    return pipeline


class LatestPlans:
    """The sink that keeps the latest plan of each slice's first echo."""

    def __init__(self, run: RunContext) -> None:
        self._run = run
        self._blanks: dict[int | None, Image] = {}
        self.plans: dict[int | None, SlicePlan] = {}
        self.readout_s = 0.0

    def __call__(self, result: Result) -> None:
        work, self.readout_s = result.work, self.readout_s or readout_s(result)
        if not work.blended and work.blank.echo <= self._blanks.get(work.blank.slice, work.blank).echo:
            self._blanks[work.blank.slice] = work.blank
            if work.chain:
                self.plans[work.blank.slice] = work.plan

    def volume(self, values: Callable[[SlicePlan], Array]) -> Image:
        """Return something of each slice's plan as a volume. A blank slice has zeros."""
        zeros = np.zeros(self._run.protocol.recon.matrix)
        planes = {counter: values(plan) for counter, plan in self.plans.items()}
        slices = (replace(blank, data=planes.get(n, zeros)) for n, blank in self._blanks.items())
        return volume_of(slices, self._run.warn)

    def used_map(self) -> FieldMap:
        """Return the map that the run was corrected with: on its slices, signed, offset and refined."""
        field = self.volume(lambda plan: plan.problem.fieldmap_hz)
        magnitude = self.volume(lambda plan: plan.magnitude).data
        protocol = self._run.protocol
        facts = (protocol.frequency_hz, protocol.examination)
        return FieldMap(field.data, magnitude > 0, field.affine, magnitude, *facts, shim=protocol.shim)


def first_repetition(
    blocks: Iterable[list[Readout]], protocol: Protocol
) -> tuple[list[Frame], list[Readout]]:
    """Return the frames of a scan's first repetition, and all readouts that it took to find them."""
    frames, others, intake = list[Frame](), list[Readout](), Intake(protocol)
    for block in blocks:
        others += block
        frames += intake.add(block)
        if frames and frames[-1].key.repetition != frames[0].key.repetition:
            break
    else:
        frames += intake.finish()
    return [frame for frame in frames if frame.key.repetition == frames[0].key.repetition], others


def first_volume(scan: Scan, run: RunContext, *sinks: Sink) -> tuple[list[Result], Intake]:
    """Correct the first echo of a scan's first repetition, and return its slices and the intake."""
    frames, readouts = first_repetition(scan.blocks(), run.protocol)
    if not frames:
        raise InputError(NO_IMAGES)
    (repetition, _, echo), count_volume, results = frames[0].key, VolumeCounter(), list[Result]()
    own = [r for r in readouts if r.auxiliary or count_volume(r).repetition == repetition]
    own = [r for r in own if r.auxiliary or r.echo == echo or run.maps_itself]
    intake = correct_blocks([own], run, results.append, *sinks).intake
    return [result for result in results if result.image.echo == echo], intake
