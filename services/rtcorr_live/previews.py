"""What a dashboard cannot work out for itself: one slice without correction, and its map."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from rtcorr.pipeline.work import Result, Work
from rtcorr.recon.plans import apply
from rtcorr.scan.image import Image
from rtcorr.stream import wire
from rtcorr_live.logs import log_fault
from rtcorr_live.publisher import Publisher

_INTERVAL_S = 0.4
# The frame's own image goes out first.
_DELAY_S = 0.01
# One thread for good, since FFT plans and buffers belong to their thread.
_THREAD = ThreadPoolExecutor(1, "rtcorr-previews")


class Previews:
    """The sink that previews the slice that the field harms most, while anyone wants it. Nothing waits."""

    def __init__(self, publisher: Publisher) -> None:
        self._publisher = publisher
        self._harms: dict[tuple[int | None, int], float] = {}
        self._worst: tuple[int | None, int] | None = None
        self._free_s = 0.0
        self._last: Future[None] | None = None

    def __call__(self, result: Result) -> None:
        image, work = result.image, result.work
        if not (result.span_s and work.chain and image.complete and self._publisher.wants_previews()):
            return
        if (key := (image.slice, image.echo)) not in self._harms:
            self._harms[key] = float(np.abs(work.plan.problem.fieldmap_hz)[work.plan.magnitude > 0].sum())
            self._worst = max(self._harms, key=lambda key: (-key[1], self._harms[key]))
        idle = self._last is None or self._last.done()
        if key == self._worst and idle and time.monotonic() > self._free_s:
            self._free_s = time.monotonic() + _INTERVAL_S
            self._last = _THREAD.submit(self._publish, image, work)

    def _publish(self, image: Image, work: Work) -> None:
        time.sleep(_DELAY_S)
        try:
            applied, samples = work.plan.applied, work.samples()
            before = apply(work.plan.uncorrected, samples.values(), 1, samples.ghost)
            maps_hz = (np.where(applied.mask, hz, np.nan) for hz in (applied.field_hz, applied.rendered_hz))
            layers = np.stack([np.abs(before), np.abs(image.data), *maps_hz], -1)
            self._publisher.publish(replace(image, data=layers.astype(np.float32)), None, wire.PREVIEW)
        except Exception:
            log_fault("preview failed", run=image.run)
