"""Each volume's place in its run, for software that counts time in volumes."""

from rtcorr.runtime.errors import StreamError
from rtcorr.scan.image import Image

_MOST_UNSENT = 100


class Numbering:
    """Takes a subscriber's volumes in order. Repetition counters may start anywhere, and advance in steps."""

    def __init__(self) -> None:
        self._last: Image | None = None
        self._joined: int | None = None
        self._index = self._step = self._missed = 0

    def index(self, volume: Image) -> int | None:
        """Return the volume's index from 0, which skips what was lost; None for a later echo."""
        self._missed += volume.missed
        if self._last is None:
            # A late joiner may come in between the echoes of a repetition.
            if volume.echo and (volume.missed or volume.repetition == self._joined):
                self._joined, self._missed = volume.repetition, self._missed + 1
                return None
            self._index = min(self._missed, volume.repetition)
        elif volume.echo != self._last.echo or (advance := volume.repetition - self._last.repetition) <= 0:
            return None
        else:
            if advance > (self._missed + _MOST_UNSENT) * (self._step or 1):
                raise StreamError(
                    f"the repetition counter jumps from {self._last.repetition} to {volume.repetition}; "
                    "check the converter"
                )
            if not self._missed:
                self._step = min(self._step or advance, advance)
            self._index += max(advance // (self._step or 1), 1)
        self._last, self._missed = volume, 0
        return self._index
