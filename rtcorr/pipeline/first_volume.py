"""Holding a run's first volume back until it has given the run a map, or moved the map to the head."""

from collections.abc import Callable
from concurrent.futures import Executor, Future

import numpy as np

from rtcorr.fieldmaps.from_echoes import map_from_own_echoes
from rtcorr.fieldmaps.run_map import RunMap
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.work import Work
from rtcorr.runtime.errors import InputError
from rtcorr.scan.echoes import OUTWARD
from rtcorr.scan.frame import Frame
from rtcorr.scan.image import Image
from rtcorr.scan.intake import Intake
from rtcorr.scan.volumes import volume_of
from rtcorr.stages.images.field_tracking import phase_sign
from rtcorr.trajectories.kind import Kind


class FirstVolume:
    """The whole run, from its first volume on, then has one map. One thread calls it, with frames in order.

    A multiband run's map is registered to its single-band scans, so no frame waits for the others.

    Parameters
    ----------
    work
        Returns the work of a frame's images, with the map that the run has at that moment.
    single_bands
        Returns the slices' single-band images, if a frame whose work is done has shown that they can serve.
    """

    def __init__(
        self,
        run: RunContext,
        intake: Intake,
        pool: Executor,
        work: Callable[[Frame], list[Work]],
        single_bands: Callable[[Frame], list[Image]],
    ) -> None:
        self._run, self._intake, self._pool, self._work = run, intake, pool, work
        self._single_bands = single_bands
        self._held: list[Frame] | None = [] if run.maps_itself or run.moves_map else None
        self._begun: dict[Frame, list[Work]] = {}
        self._images: list[Future[list[Image]]] = []

    def release(self, frames: list[Frame], *, ending: bool = False) -> list[Frame]:
        """Take frames, and return those that may now be corrected."""
        if self._held is None:
            return frames
        frames = self._held = self._held + frames
        first = [frame for frame in frames if frame.key.repetition == frames[0].key.repetition]
        if first and not self._begun and self._run.moves_map and self._intake.multiband > 1:
            self._begin(first[0]).result()
            if images := self._single_bands(first[0]):
                self._end(changed=self._move_map(images))
                return frames
        for frame in first:
            if frame not in self._begun:
                self._begin(frame)
        slices, echoes = self._intake.declared_slices, max(len(self._run.echo_times_s), 1)
        full = slices and len(first) * self._intake.multiband >= slices * echoes
        if not (first and (ending or full or len(first) < len(frames))):
            return []
        images = [image for future in self._images for image in future.result()]
        whole = [work for own in self._begun.values() for work in own if work.chain]
        self._end(changed=self._map_from(images, whole) if self._run.maps_itself else self._move_map(images))
        return frames

    def work(self, frame: Frame) -> list[Work]:
        """Return the work of a released frame. If the map has stayed, the first volume's is done."""
        return self._begun.pop(frame, None) or self._work(frame)

    def _begin(self, frame: Frame) -> Future[list[Image]]:
        """Start to correct a frame with the map as it is, while the volume's others are still being read."""
        self._begun[frame] = self._work(frame)
        self._images.append(self._pool.submit(_images, self._begun[frame]))
        return self._images[-1]

    def _end(self, *, changed: bool) -> None:
        self._held, self._images = None, []
        if changed:
            self._begun = {}

    def _map_from(self, images: list[Image], whole: list[Work]) -> bool:
        run = self._run
        try:
            volumes = _volumes(images)
            if len(volumes) != len(run.echo_times_s) or not whole or any(v.problem for v in volumes):
                raise InputError("the first volume is not whole")
            wheres = [work.plan.where for work in whole]
            shifts = [
                w.trajectory.phase_encoding if w.trajectory.kind == Kind.EPI else (1, 0) for w in wheres
            ]
            if not np.allclose(shifts, shifts[0], rtol=0.02):
                raise InputError("they are not read alike")
            data = [v.data if phase_sign(wheres[0]) > 0 else v.data.conj() for v in volumes]
            fieldmap = map_from_own_echoes(data, run.echo_times_s, volumes[0].affine, shifts[0])
        except InputError as error:
            run.warn(
                f"the echoes give no field map, since {error}, so only the field's changes are corrected; "
                "give a map"
            )
            return False
        run.maps = RunMap(fieldmap, run.protocol, 1, 0.0, run.warn)
        return True

    def _move_map(self, images: list[Image]) -> bool:
        assert self._run.maps
        return self._run.maps.register(_volumes(images)[0])


def _images(works: list[Work]) -> list[Image]:
    return [work.make(1) for work in works]


def _volumes(images: list[Image]) -> list[Image]:
    """Return each echo's volume; of a spiral-in/out, that of the inward half."""
    echoes = sorted({image.echo for image in images if image.echo < OUTWARD})
    return [volume_of([i for i in images if i.echo == echo], lambda _: None) for echo in echoes]
