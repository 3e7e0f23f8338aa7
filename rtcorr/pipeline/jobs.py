"""One image's work."""

from collections.abc import Callable
from dataclasses import dataclass

from rtcorr.pipeline.slices import SliceCorrector
from rtcorr.scan.frame import Frame
from rtcorr.scan.image import Image


@dataclass(frozen=True, slots=True, eq=False)
class Job:
    """For any thread."""

    run: Callable[[int], Image]
    """Takes the number of threads to use."""
    builds_plan: bool = False
    corrector: Callable[[], SliceCorrector] | None = None
    """Returns what `run` uses, for a frame that is whole. Of a blend, it is that of its last part."""
    blends: bool = False


Work = tuple[Frame, Job]
"""The frame has its image's counters."""
