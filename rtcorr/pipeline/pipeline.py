"""Readouts in, slices out in order: the one driver of the chain, live and offline."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial

from rtcorr.pipeline import chain
from rtcorr.pipeline.blending import Blender
from rtcorr.pipeline.cache import ChainCache
from rtcorr.pipeline.first_volume import FirstVolume
from rtcorr.pipeline.memory import check_memory, declared_planes
from rtcorr.pipeline.scheduler import Scheduler
from rtcorr.pipeline.self_check import SelfCheck
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.work import Result, Sink, Work
from rtcorr.runtime.clock import now_s
from rtcorr.runtime.threads import Inline
from rtcorr.scan.completeness import Completeness
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import slice_affine
from rtcorr.scan.image import Image
from rtcorr.scan.intake import Intake
from rtcorr.scan.readout import Readout
from rtcorr.trajectories.columns import FROM_HEADER
from rtcorr.trajectories.echo_line import EchoLineCheck

Substitute = Callable[[Image, int], Image | None]
"""Given a blank image and its sequence number, it returns the image to deliver instead of correcting it.

That may be a stored image, or the blank itself to skip it. None has it corrected.
"""


class Pipeline:
    """Corrects one run on a pool. One thread feeds it, and waits whenever the pool has enough to do.

    Parameters
    ----------
    name
        The run's ID, for its images.
    only_slice
        Leave out the frames of every other slice. Their readouts are needed only at the run's start, from
        which the size of a frame is learnt.
    first_image
        Is called when the first readout of an image comes, before any is corrected. It may raise.
    verdict
        Hears whether the self-check has passed.
    """

    def __init__(
        self,
        run: RunContext,
        pool: Executor,
        sinks: Sequence[Sink],
        *,
        name: str = "",
        substitute: Substitute = lambda blank, sequence: None,
        only_slice: int | None = None,
        first_image: Callable[[], None] = lambda: None,
        verdict: Callable[[bool], None] = lambda passed: None,
    ) -> None:
        self.run, self.intake = run, Intake(run.protocol)
        self._cache, self._blender = ChainCache(run, self.intake, name), Blender(*chain.blends(run))
        if run.protocol.images and run.evidence.side_file is None:
            pool = Inline()  # A spline takes less time than handing it to another thread.
        self._scheduler = Scheduler(pool, run.setup.threads, self._deliver)
        self._pool, self._sinks, self._substitute, self._only_slice = pool, sinks, substitute, only_slice
        self._echo_line, self._self_check = EchoLineCheck(run.evidence), SelfCheck(run, verdict)
        self.completeness = Completeness(run.protocol, run.warn)
        if only_slice is None:
            self._sinks = [*sinks, self._self_check]
        self._places: dict[int, int] = {}
        self._first_volume = FirstVolume(
            run, self.intake, pool, lambda frame: self._cache.work(frame, self._places[frame.key.slice]),
            self._cache.single_band_images,
        )  # fmt: skip
        self._sequence, self._allowed_planes, self._first_image = 0, 0, first_image

    def add(self, readouts: list[Readout], received_s: float = 0.0, *, more: bool = True) -> None:
        """Take readouts. If no `more` are waiting, a lone frame is shared between all threads."""
        frames, maps = self.intake.add(readouts, received_s), self.run.maps
        self._admit()
        if dropped := self.intake.assembler.dropped:
            self.run.warn(f"a readout of {dropped} came after that frame had ended, and is left out")
        # Reference scans are worked on as they come. A bare array lies on the slices only once all are known.
        unfolds = max(self.intake.multiband, self.run.protocol.acceleration) > 1
        waits = isinstance(self._pool, Inline) or (maps and maps.lacks_affine)
        if unfolds and not waits and self._only_slice is None:
            for work in filter(None, map(self._cache.preparation.ahead, self.intake.referenced)):
                self._pool.submit(work.get)  # Any error comes again, when a frame needs the result.
        self._submit(frames, more)

    def settle(self, before_s: float) -> None:
        """Start on the run's first frames without waiting for proof that they are whole."""
        if not (self.run.maps and self.run.maps.needs_all_slices and self.intake.multiband == 1):
            self._submit(self.intake.settle(before_s), more=False)

    def overdue(self, before_s: float) -> list[Image]:
        """Return flagged images of the frames that have been waiting for readouts since `before_s`."""
        if frames := self.intake.overdue(before_s):
            self._scheduler.wait()
        cache = self._cache
        if not self._places:
            return [cache.zeros(blank, frame) for frame in frames for blank in cache.blanks(frame, None)]
        return [work.make(1) for f in frames for work in cache.work(f, self._places.get(f.key.slice, 0))]

    def finish(self) -> None:
        """End the run, and wait until every image is delivered."""
        frames = self.intake.finish()
        self._admit()
        self._submit(frames, more=False, ending=True)
        self._scheduler.wait()
        if self._only_slice is None:
            self._echo_line.finish()
            self._self_check.finish()
            self.completeness.finish(len(self.intake.slices))
            if self.run.maps:
                self.run.maps.check_overlap()

    def drain(self) -> None:
        """Wait for the work that has started, whatever becomes of it."""
        self._scheduler.drain()

    def _admit(self) -> None:
        """Check the memory by the header, or by the slices and echoes so far if they are more."""
        run, intake = self.run, self.intake
        seen = intake.assembler.slices or intake.references.slices
        planes = max(declared_planes(run.protocol), len(seen) * intake.assembler.echoes)
        if seen and self._only_slice is None and planes > self._allowed_planes:
            if not self._allowed_planes:
                self._first_image()
            check_memory(run.protocol, next(iter(seen.values())).coils, planes, run.settings.memory_gb)
            self._allowed_planes = planes

    def _submit(self, frames: list[Frame], more: bool, *, ending: bool = False) -> None:
        run = self.run
        if frames and len(self._places) != len(self.intake.assembler.slices):
            self._places = {counter: place for place, counter in enumerate(self.intake.assembler.slices)}
            if run.maps and run.maps.lacks_affine:
                slices = self.intake.slices.items()
                run.maps.place({n: slice_affine(readout, run.protocol, run.warn) for n, readout in slices})
        frames = self._first_volume.release(frames, ending=ending)
        for frame in (frame for frame in frames if self._only_slice in (None, frame.key.slice)):
            works = self._blender(self._first_volume.work(frame))
            own = works[0].trajectory
            if self._only_slice is None:
                self.completeness.add(frame.key, len(self.intake.slices), self.intake.last_dummy)
            if own and own.units == FROM_HEADER and own.sampling.lines and self._only_slice is None:
                self._echo_line.add(frame)
            numbered = enumerate(works, self._sequence)
            tasks = [(work, sequence, self._substitute(work.blank, sequence)) for sequence, work in numbered]
            self._sequence += len(works)
            last = not more and len(frames) == 1
            self._scheduler.submit(partial(_make, tasks), last=last, brief=not works[0].new_plan)
        self._scheduler.check()

    def _deliver(self, results: list[Result]) -> None:
        for result in results:
            for sink in self._sinks:
                sink(result)


def _make(tasks: list[tuple[Work, int, Image | None]], threads: int) -> list[Result]:
    """A frame's images share work, so one thread makes them all, and leaves the others free."""
    results = []
    for work, sequence, substitute in tasks:
        start_s, image = now_s(), substitute or work.make(threads)
        results.append(Result(image, sequence, work, None if substitute else (start_s, now_s())))
    return results
