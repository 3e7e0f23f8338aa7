"""Which slices a live run does not correct: those from before a restart, and those it has no time for."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from rtcorr.formats.journal import Record
from rtcorr.scan.geometry import Warn
from rtcorr.scan.image import Image
from rtcorr.stream import wire
from rtcorr_live.metrics import Metrics


class CatchUp:
    """The pipeline's `Substitute`.

    Parameters
    ----------
    earlier
        The images that were stored before a restart. They are published again, not corrected again.
    newest
        Returns the latest repetition that has arrived. A volume is skipped if it starts when that is later.
    """

    def __init__(
        self, earlier: Iterator[Record], newest: Callable[[], int], metrics: Metrics, warn: Warn
    ) -> None:
        self._earlier = ((wire.unpack(record.parts[0]), record.parts[1:]) for record in earlier)
        self._stored = next(self._earlier, None)
        self._newest, self._metrics, self._warn = newest, metrics, warn
        self._repetition, self._skipping = -1, False

    def __call__(self, blank: Image, sequence: int) -> Image | None:
        if self._stored:
            header, frames = self._stored
            if header["sequence"] > sequence:
                return replace(blank, problem=None)
            self._stored = next(self._earlier, None)
            return wire.unpack_image(header, frames)
        self._metrics.received.inc()
        if blank.repetition > self._repetition:
            self._repetition, self._skipping = blank.repetition, self._newest() > blank.repetition
        if not self._skipping:
            return None
        self._metrics.skipped.inc()
        self._warn("correction fell behind, so volumes are skipped in the feed; the recording has them all")
        return replace(blank, problem=None)
