"""What a dashboard cannot work out for itself: one slice without correction, and its map."""

import threading
import time
from dataclasses import replace

import numpy as np

from rtcorr.pipeline.slices import SliceCorrector
from rtcorr.scan.frame import Frame
from rtcorr.scan.image import Image
from rtcorr.stream import wire
from rtcorr_live.logs import log_fault
from rtcorr_live.publisher import Publisher

_INTERVAL_S = 0.4
# The frame's own image goes out first.
_DELAY_S = 0.01


class Previews:
    """Previews the slice that the field harms most, while anyone wants it. The feed never waits for that."""

    def __init__(self, publisher: Publisher) -> None:
        self._publisher = publisher
        self._harms: dict[tuple[int | None, int], float] = {}
        self._worst: tuple[int | None, int] | None = None
        self._free_s = 0.0
        self._thread: threading.Thread | None = None

    def offer(self, image: Image, frame: Frame, corrector: SliceCorrector) -> None:
        """Take note of a slice that was just published."""
        if not self._publisher.wants_previews():
            return
        if (key := (image.slice, image.echo)) not in self._harms:
            self._harms[key] = float(
                np.sum(np.abs(corrector.field_hz) * (corrector.calibration.magnitude > 0))
            )
            self._worst = max(self._harms, key=lambda key: (-key[1], self._harms[key]))
        busy = self._thread is not None and self._thread.is_alive()
        if key == self._worst and not busy and time.monotonic() > self._free_s:
            self._free_s = time.monotonic() + _INTERVAL_S
            self._thread = threading.Timer(_DELAY_S, self._publish, (image, frame, corrector))
            self._thread.daemon = True
            self._thread.start()

    def _publish(self, image: Image, frame: Frame, corrector: SliceCorrector) -> None:
        try:
            rendering = corrector.rendering
            maps_hz = (
                np.where(rendering.mask, hz, np.nan) for hz in (rendering.field_hz, rendering.rendered_hz)
            )
            layers = np.stack([np.abs(corrector.uncorrected(frame)), np.abs(image.data), *maps_hz], -1)
            self._publisher.publish(replace(image, data=layers.astype(np.float32)), None, wire.PREVIEW)
        except Exception:
            log_fault("preview failed", run=image.run)
