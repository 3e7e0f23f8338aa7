"""The readouts of one slice of one echo of one repetition."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtcorr.scan.readout import FrameKey, Readout

Place = tuple[int, int, int]
"""A readout's average, line or interleaf, and segment."""


@dataclass(slots=True, eq=False)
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
    drift_hz: float | None = None
    """How far the frequency has risen since the slice's first frame, if that is tracked."""
    band: Readout | None = None
    """For one slice of a multiband frame: a readout of that slice alone."""
    memo: dict[str, Any] = field(default_factory=dict)
    """Work that the frames derived from one frame share."""

    @property
    def located(self) -> Readout:
        """A readout that has its slice's position."""
        return self.band or self.first

    @property
    def first(self) -> Readout:
        return next(iter(self.readouts.values()))

    @property
    def finite(self) -> bool:
        """Whether every sample is a number, once the frame has ended."""
        if "finite" not in self.memo:
            self.memo["finite"] = all(
                np.isfinite(r.data.view(np.float32)).all() for r in self.readouts.values()
            )
        return bool(self.memo["finite"])

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(readout.size for readout in (*self.readouts.values(), *self.navigators))
