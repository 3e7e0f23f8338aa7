"""The readouts of one slice of one echo of one repetition."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from rtcorr.scan.readout import CALIBRATION_AND_IMAGING, FrameKey, Readout

Place = tuple[int, int, int]
"""A readout's average, line or interleaf, and segment."""


@dataclass(eq=False)
class Frame:
    """A frame, as far as it has arrived."""

    key: FrameKey
    readouts: dict[Place, Readout] = field(default_factory=dict)
    """In order of arrival."""
    navigators: list[Readout] = field(default_factory=list)
    """The ghost navigators that came before its readouts."""
    received_s: float = 0.0
    """Unix time at which the latest readout arrived."""
    problem: str | None = None
    """Why it is not whole, if it is not."""

    @property
    def first(self) -> Readout:
        return next(iter(self.readouts.values()))

    @property
    def steps(self) -> list[int]:
        """The numbers of its lines or interleaves, rising."""
        return sorted({step for _, step, _ in self.readouts})

    def has(self, flag: int) -> bool:
        """Return whether any of its readouts has a flag."""
        return any(readout.flags & flag for readout in self.readouts.values())

    @property
    def calibrates(self) -> bool:
        """Whether it is a calibration as well as an image."""
        return self.has(CALIBRATION_AND_IMAGING)

    @cached_property
    def finite(self) -> bool:
        """Whether every sample is a number, once the frame has ended."""
        return all(np.isfinite(r.data.view(np.float32)).all() for r in self.readouts.values())

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(readout.size for readout in (*self.readouts.values(), *self.navigators))
