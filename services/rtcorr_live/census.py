"""What a run has had, which tells what kind of run it was."""

from rtcorr.pipeline.work import Result
from rtcorr.scan.echoes import INWARD
from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import LAST_IN_SLICE

_TOLD_INCOMPLETE = 10


class Census:
    """A sink. It also warns of the first few incomplete slices."""

    def __init__(self, protocol: Protocol, warn: Warn) -> None:
        self._protocol, self._warn, self._incomplete = protocol, warn, 0
        self.bad_samples: str | None = None
        """The first frame whose samples were not numbers."""
        self.repetitions: set[int] = set()
        """The first two that were seen, as are `echoes`."""
        self.echoes: set[int] = set()
        self.slices: set[int | None] = set()
        self._normals: set[tuple[float, ...]] = set()
        self._lacks_lines = False

    def __call__(self, result: Result) -> None:
        image = result.image
        for seen, value in ((self.repetitions, image.repetition), (self.echoes, image.echo % INWARD)):
            if len(seen) < 2:
                seen.add(value)
        if image.slice not in self.slices:
            self.slices.add(image.slice)
            frame, lines = result.work.frame, self._protocol.counters.get("kspace_encoding_step_1")
            self._normals.add(tuple(frame.first.geometry[3].round(1)))
            # Some headers give the count of lines as the last one's number.
            if lines and frame.steps[-1] < lines.maximum - 1 and not frame.has(LAST_IN_SLICE):
                self._lacks_lines = True
        if result.bad_samples:
            self.bad_samples = self.bad_samples or image.problem
        elif image.problem and image.data.size and self._incomplete < _TOLD_INCOMPLETE:
            self._incomplete += 1
            self._warn(f"{image.problem}, and is flagged as incomplete")

    @property
    def crossed(self) -> bool:
        """Whether its slices cross, as a scout's three planes do."""
        return len(self._normals) > 1

    @property
    def shortfall(self) -> str | None:
        """What its first volume lacks of what the header declares."""
        if len(self.slices) < (declared := self._protocol.declared("slice") or 0):
            return f"only {len(self.slices)} of its {declared} slices came"
        return "its last lines or interleaves never came" if self._lacks_lines else None
