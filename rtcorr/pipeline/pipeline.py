"""Readouts in, images out in order: the one path that live and offline correction share."""

import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future
from dataclasses import dataclass

from rtcorr.fields.fieldmap import FieldMap
from rtcorr.pipeline.corrector import Corrector, Job
from rtcorr.pipeline.run_map import RunMap
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.shots import Context
from rtcorr.runtime.arrays import Array
from rtcorr.runtime.threads import usable_cores
from rtcorr.scan.assembly import Assembler
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn, slice_affine
from rtcorr.scan.image import Image
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Readout

_MOST_WARNINGS = 200


@dataclass(frozen=True, slots=True, eq=False)
class Setup:
    """The settings, and the files that they name, loaded."""

    settings: Settings
    fieldmap: FieldMap | None = None
    trajectory: Array | None = None

    @property
    def threads(self) -> int:
        return self.settings.threads or usable_cores()

    @property
    def mapped(self) -> bool:
        """Whether the field is corrected for."""
        return self.fieldmap is not None and self.settings.method != "none"

    def context(self, protocol: Protocol, warn: Warn) -> Context:
        """Return what the frames of a run with this protocol share."""
        return Context(protocol, self.settings, self.trajectory, self.mapped, once(warn))


def once(warn: Warn) -> Warn:
    """Return `warn`, for each text's first time only."""
    said: set[str] = set()
    lock = threading.Lock()

    def warn_once(text: str) -> None:
        with lock:
            if text in said or len(said) >= _MOST_WARNINGS:
                return
            said.add(text)
        warn(text)

    return warn_once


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
        self.run_map = RunMap(setup.fieldmap, self.context) if setup.fieldmap and self.context.timed else None
        self.corrector = Corrector(self.context, self.run_map)
        self._assembler = Assembler(protocol)
        self._pool, self._threads = pool, setup.threads
        self._deliver, self._review, self._only_slice = deliver, review, only_slice
        self._pending: deque[Future[Image]] = deque()
        self._progress = threading.Condition()
        self._failure: BaseException | None = None
        self._placed = 0

    @property
    def undecided(self) -> bool:
        """Whether the first frames are waiting for `settle`."""
        return self._assembler.undecided

    def add(self, readouts: Iterable[Readout], received_s: float = 0.0, *, more: bool = True) -> None:
        """Take readouts. If no `more` are waiting, a lone frame is shared between all threads."""
        self._submit(self._assembler.add(readouts, received_s), more)

    def settle(self, before_s: float) -> None:
        """Start on the run's first frames without waiting for proof that they are whole."""
        if not (self.run_map and self.run_map.needs_all_slices):
            self._submit(self._assembler.settle(before_s), more=False)

    def overdue(self, before_s: float) -> list[Image]:
        """Return flagged images of the frames that have been waiting for readouts since `before_s`."""
        frames = self._assembler.overdue(before_s)
        if frames:
            self._wait(0)
        if not self._placed:
            return [self.corrector.blank(frame) for frame in frames]
        return [self.corrector.job(frame).run(1) for frame in frames]

    def finish(self) -> None:
        """End the run, and wait until every image is delivered."""
        self._submit(self._assembler.finish(), more=False)
        self._wait(0)
        if self.run_map and self._only_slice is None:
            self.run_map.check_overlap()

    def drain(self) -> None:
        """Wait for the jobs that have started, whatever becomes of them."""
        with self._progress:
            self._progress.wait_for(lambda: not self._pending)

    def _submit(self, frames: list[Frame], more: bool) -> None:
        slices = self._assembler.slices
        if frames and self._placed != len(slices):
            self._placed = len(slices)
            if self.run_map:
                protocol, warn = self.context.protocol, self.context.warn
                self.run_map.place(
                    {counter: slice_affine(r, protocol, warn) for counter, r in slices.items()}
                )
        for frame in frames:
            if self._only_slice not in (None, frame.key.slice):
                continue
            if (job := self._review(frame, self.corrector.job(frame))) is None:
                continue
            self._wait(2 * self._threads - 1)
            with self._progress:
                alone = not more and len(frames) == 1 and not self._pending
                future = self._pool.submit(job.run, self._threads if alone else 1)
                self._pending.append(future)
            future.add_done_callback(self._deliver_ready)
        if self._failure:
            raise self._failure

    def _wait(self, pending: int) -> None:
        with self._progress:
            self._progress.wait_for(lambda: len(self._pending) <= pending)
            if self._failure:
                raise self._failure

    def _deliver_ready(self, _: Future[Image]) -> None:
        with self._progress:
            while self._pending and self._pending[0].done():
                try:
                    image = self._pending.popleft().result()
                    if not self._failure:
                        self._deliver(image)
                except BaseException as error:
                    self._failure = self._failure or error
            self._progress.notify_all()
