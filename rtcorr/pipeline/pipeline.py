"""Readouts in, images out in order: the one path that live and offline correction share."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import replace

from rtcorr.pipeline.corrector import Corrector
from rtcorr.pipeline.jobs import Job
from rtcorr.pipeline.planner import Planner
from rtcorr.pipeline.run_map import RunMap
from rtcorr.pipeline.setup import Context, Setup
from rtcorr.pipeline.staleness import MapWatch
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.threads import Inline
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn, slice_affine
from rtcorr.scan.image import Image
from rtcorr.scan.intake import Intake
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Readout


def _run(jobs: list[Job], threads: int) -> list[Image]:
    """A frame's images share work, so one thread makes them all, and leaves the others free."""
    return [job.run(threads) for job in jobs]


class Pipeline:
    """Corrects one run on a pool. One thread feeds it, and waits whenever the pool has enough to do.

    Parameters
    ----------
    deliver
        Gets each image as soon as it and all before it are ready, on any thread but one at a time.
    review
        May put other work in place of a frame's job, or None to leave the frame out.
    only_slice
        Leave out the frames of every other slice. Their readouts are needed only at the run's start, from
        which the size of a frame is learnt.
    """

    def __init__(
        self,
        protocol: Protocol,
        setup: Setup,
        pool: Executor,
        deliver: Callable[[Image], None],
        warn: Warn,
        review: Callable[[Frame, Job], Job | None] = lambda _, job: job,
        only_slice: int | None = None,
    ) -> None:
        self.context = setup.context(protocol, warn)
        if setup.settings.dephased and not setup.fieldmap:
            self.context.warn("without a field map, the dephasing across the slice is not corrected")
        self.run_map = RunMap(setup.fieldmap, self.context) if setup.fieldmap and setup.mapped else None
        self.intake = Intake(self.context.protocol)
        self._assembler, self._references = self.intake.assembler, self.intake.calibrations
        self._planner = Planner(self.context, self.run_map, self.intake)
        self.corrector = Corrector(self.context, self._planner)
        watched = setup.settings.track_drift and only_slice is None
        self._watch = MapWatch(self.run_map, self.context) if self.run_map and watched else None
        self._checks: deque[Future[None]] = deque()
        self._held: list[Frame] = []
        self._places: dict[int, int] = {}
        self._pool, self._threads = pool, setup.threads
        self._deliver, self._review, self._only_slice = deliver, review, only_slice
        self._pending: deque[Future[list[Image]]] = deque()
        self._progress = threading.Condition()
        self._failure: BaseException | None = None

    @property
    def undecided(self) -> bool:
        """Whether the first frames are waiting for `settle`."""
        return self._assembler.undecided

    @property
    def slices(self) -> dict[int, Readout]:
        """A readout of each slice so far."""
        return self.intake.slices

    @property
    def declared_slices(self) -> int | None:
        """How many a volume should have. A multiband header may count excitations."""
        protocol = self.context.protocol
        return len(self.slices) if protocol.multiband > 1 else protocol.declared("slice")

    def add(self, readouts: list[Readout], received_s: float = 0.0, *, more: bool = True) -> None:
        """Take readouts. If no `more` are waiting, a lone frame is shared between all threads."""
        frames = self.intake.add(readouts, received_s)
        protocol = self._counted().protocol
        # A bare array can be laid on the slices only once they are all known.
        ahead = self._only_slice is None and not (self.run_map and self.run_map.bare)
        if (
            ahead
            and max(protocol.multiband, protocol.acceleration) > 1
            and not isinstance(self._pool, Inline)
        ):
            for work in filter(None, map(self._planner.prepare, self.intake.referenced)):
                self._pool.submit(work.get)  # Any error comes again, when a frame needs the result.
        self._submit(frames, more)

    def _counted(self) -> Context:
        """Return the context, with any multiband factor that has been counted. No frame has come before."""
        if self.intake.multiband != (protocol := self.context.protocol).multiband:
            self.context = replace(self.context, protocol=replace(protocol, multiband=self.intake.multiband))
            self._planner = Planner(self.context, self.run_map, self.intake)
            self.corrector = Corrector(self.context, self._planner)
        return self.context

    def settle(self, before_s: float) -> None:
        """Start on the run's first frames without waiting for proof that they are whole."""
        waits = self.run_map and self.run_map.needs_all_slices and self.context.protocol.multiband == 1
        if not (waits or self._may_be_multiband()):
            self._submit(self.intake.settle(before_s), more=False)

    def overdue(self, before_s: float) -> list[Image]:
        """Return flagged images of the frames that have been waiting for readouts since `before_s`."""
        frames = self.intake.overdue(before_s)
        if frames:
            self._wait(0)
        if not self._places:
            return [self.corrector.blank(frame) for frame in frames]
        places = (self._places.get(frame.key.slice, 0) for frame in frames)
        return [image for images in map(self.corrector.stand_ins, frames, places) for image in images]

    def finish(self) -> None:
        """End the run, and wait until every image is delivered."""
        frames = self.intake.finish()
        self._counted()
        self._submit(frames, more=False, ending=True)
        self.corrector.echo_line.finish()
        self._wait(0)
        while self._checks:
            self._checks.popleft().result()
        if self.run_map and self._only_slice is None:
            self.run_map.check_overlap()

    def drain(self) -> None:
        """Wait for the jobs that have started, whatever becomes of them."""
        with self._progress:
            self._progress.wait_for(lambda: not self._pending)

    def _may_be_multiband(self) -> bool:
        """Return whether an EPI's frames so far cover only some of the slices that were calibrated."""
        protocol, seen = self.context.protocol, len(self._assembler.slices)
        return protocol.epi and protocol.multiband == 1 and 0 < seen < len(self._references.slices)

    def _unless_multiband(self, frames: list[Frame], *, ending: bool) -> list[Frame]:
        """Hold frames back while they may be overlapped. One repetition could just have lost slices."""
        frames, self._held = [*self._held, *frames], []
        if not (self._may_be_multiband() and len(self._references.slices) % len(self._assembler.slices) == 0):
            return frames
        if ending or len({frame.key.repetition for frame in frames}) > 2:
            calibrated, seen = len(self._references.slices), len(self._assembler.slices)
            raise InputError(
                f"{calibrated} slices are calibrated, but a volume has {seen} frames, so the scan looks like "
                f"a simultaneous multi-slice one; give --multiband {calibrated // seen}"
            )
        self._held = frames
        return []

    def _place(self) -> None:
        self._places = {counter: place for place, counter in enumerate(self._assembler.slices)}
        if self.run_map:
            protocol, warn = self.context.protocol, self.context.warn
            self.run_map.place(
                {counter: slice_affine(r, protocol, warn) for counter, r in self.slices.items()}
            )

    def _submit(self, frames: list[Frame], more: bool, *, ending: bool = False) -> None:
        frames = self._unless_multiband(frames, ending=ending)
        if frames and len(self._places) != len(self._assembler.slices):
            self._place()
        for frame in frames:
            if self._only_slice not in (None, frame.key.slice):
                continue
            works = self.corrector.work(frame, self._places[frame.key.slice])
            if not (jobs := [job for work in works if (job := self._review(*work))]):
                continue
            self._wait(2 * self._threads - 1)
            with self._progress:
                alone = not more and len(frames) == 1 and not self._pending
                future = self._pool.submit(_run, jobs, self._threads if alone else 1)
                self._pending.append(future)
            future.add_done_callback(self._deliver_ready)
        if self._failure:
            raise self._failure

    def _wait(self, pending: int) -> None:
        with self._progress:
            self._progress.wait_for(lambda: len(self._pending) <= pending)
            if self._failure:
                raise self._failure

    def _watch_motion(self, image: Image) -> None:
        if self._watch and (volume := self._watch.add(image, len(self.slices))):
            while self._checks and self._checks[0].done():
                self._checks.popleft().result()
            self._checks.append(self._pool.submit(self._watch.check, volume, self.corrector.readout_s))

    def _deliver_ready(self, _: Future[list[Image]]) -> None:
        with self._progress:
            while self._pending and self._pending[0].done():
                try:
                    images = self._pending.popleft().result()
                    for image in () if self._failure else images:
                        self._deliver(image)
                        self._watch_motion(image)
                except BaseException as error:
                    self._failure = self._failure or error
            self._progress.notify_all()
