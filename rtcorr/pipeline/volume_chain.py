"""Running the volume stages and checks: on a live run as its volumes fill, or on a stored series."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from rtcorr.formats.confounds import Confounds
from rtcorr.pipeline import chain
from rtcorr.pipeline.scheduler import Scheduler
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.work import Result
from rtcorr.runtime.errors import printable
from rtcorr.scan.image import Image
from rtcorr.scan.volumes import VolumeBuilder
from rtcorr.stages.volumes.realignment import Realignment

_QUEUED = 8


class VolumeChain:
    """Takes a run's volumes in order. `readout_s` is how long one readout or echo train lasts.

    With `confounds` the motion is estimated even if it is not removed, and the volumes are measured.
    """

    def __init__(self, run: RunContext, readout_s: float, *, confounds: bool = False) -> None:
        self._run, self._checks = run, list(chain.volume_checks(run, readout_s))
        self._stages, self._measures = chain.volume_stages(run), confounds
        unasked = confounds and not run.settings.realigns
        self._estimate = Realignment(None, run.warn, resample=False) if unasked else None
        self.confounds = Confounds()

    def __bool__(self) -> bool:
        """Whether it has anything to do."""
        return bool(self._stages or self._checks or self._measures)

    def __call__(self, volume: Image, deliver: Callable[[Image], None] = lambda _: None) -> Image:
        """Return a volume after the stages, which take magnitudes. `deliver` gets it before the checks do."""
        came = volume.data
        if volume.data.size and (self._stages or self._estimate):
            staged = replace(volume, data=np.ascontiguousarray(np.abs(volume.data)))
            for stage in self._stages:
                staged = stage(staged)
            volume = replace(self._estimate(staged), data=volume.data) if self._estimate else staged
        if self._measures and volume.echo == (self.confounds.volumes or [volume])[0].echo:
            self.confounds.add(volume, float(np.abs(came).mean(dtype=np.float64)))
        deliver(volume)
        try:
            for check in self._checks if volume.data.size else ():
                check(volume)
        except Exception as error:  # A check changes nothing, so the run goes on without it.
            self._checks = []
            self._run.warn(f"the volumes are no longer checked ({printable(repr(error), 100)})")
        return volume


class LiveVolumes:
    """The sink that gathers slices into volumes. Stages get their own thread, and may lag a little."""

    def __init__(
        self, run: RunContext, slices: Callable[[], int | None], deliver: Callable[[Image], None]
    ) -> None:
        self._run, self._slices, self._deliver = run, slices, deliver
        self._builder, self._chain = VolumeBuilder(None, run.warn), VolumeChain(run, 0.0)
        self._thread = ThreadPoolExecutor(1, "rtcorr-volumes")
        self._scheduler = Scheduler[Image](self._thread, _QUEUED // 2, lambda _: None)

    def __call__(self, result: Result) -> None:
        if result.sequence == 0:
            self._chain = VolumeChain(self._run, readout_s(result))
        self._builder.declared = self._slices()
        self._pass_on(self._builder.add(result.image))

    def close(self, *, ending: bool) -> None:
        """Wait for the stages. If the run is `ending`, the volumes that are not full go out too."""
        with self._thread:
            self._pass_on(self._builder.finish() if ending else [])
            self._scheduler.wait()

    def _pass_on(self, volumes: list[Image]) -> None:
        for volume in volumes:
            if self._chain:
                self._scheduler.submit(partial(lambda one, _: self._chain(one, self._deliver), volume))
            else:
                self._deliver(volume)


def readout_s(result: Result) -> float:
    """Return how long the readout of a slice lasts; 0 if its frame is too broken to tell."""
    return float(np.ptp(result.work.trajectory.sampling.times_s)) if result.work.trajectory else 0.0
