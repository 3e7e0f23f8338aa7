"""Running the volume stages and checks: on a live run as its volumes fill, or on a stored series."""

from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from rtcorr.pipeline import chain
from rtcorr.pipeline.scheduler import Scheduler
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.work import Result
from rtcorr.runtime.errors import printable
from rtcorr.scan.image import Image
from rtcorr.scan.volumes import VolumeBuilder

_QUEUED = 8


class VolumeChain:
    """Takes a run's volumes in order. `readout_s` is how long one readout or echo train lasts."""

    def __init__(self, run: RunContext, readout_s: float) -> None:
        self._run, self._checks = run, list(chain.volume_checks(run, readout_s))
        self._busy = bool(chain.volume_stages(run) or self._checks)
        # Live the echoes take turns, and offline each comes whole. With stages of its own, none can tell.
        self._stages = defaultdict[int, list[chain.VolumeStage]](lambda: chain.volume_stages(run))

    def __bool__(self) -> bool:
        """Whether it has anything to do."""
        return self._busy

    def __call__(self, volume: Image, deliver: Callable[[Image], None] = lambda _: None) -> Image:
        """Return a volume after the stages. `deliver` gets it before the checks do."""
        for stage in self._stages[volume.echo] if volume.data.size else ():
            volume = stage(volume)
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
