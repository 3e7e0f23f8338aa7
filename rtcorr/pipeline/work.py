"""One image on its way: the `Work` that makes it, and the `Result` that sinks get."""

from collections.abc import Callable
from dataclasses import dataclass

from rtcorr.pipeline.chain import FrameChain
from rtcorr.pipeline.slice_plan import SlicePlan
from rtcorr.runtime.lazy import Lazy
from rtcorr.scan.frame import Frame
from rtcorr.scan.image import Image
from rtcorr.stages.stage import Samples
from rtcorr.trajectories.trajectory import Trajectory


@dataclass(frozen=True, slots=True, eq=False)
class Work:
    """How to make one image, on any thread. The images of one frame share what they can."""

    blank: Image
    """The image's counters, place and times, with no pixels."""
    make: Callable[[int], Image]
    """Takes the number of threads to use."""
    frame: Frame
    trajectory: Trajectory | None
    chain: Lazy[FrameChain] | None = None
    """Absent if the frame is not whole, or is all zeros."""
    index: int = 0
    """Which of the frame's images it is. A blend has the frame, chain and index of its last part."""
    new_plan: bool = False
    attempt: int = 0
    """Which of its slice's attempts at learning it uses; see `FirstFrames`."""
    blended: bool = False

    @property
    def plan(self) -> SlicePlan:
        assert self.chain
        return self.chain.get().plans[self.index]

    def samples(self) -> Samples:
        """Return the samples that its plan takes."""
        assert self.chain
        chain = self.chain.get()
        return self.plan.kspace(chain.separate(chain.samples(self.frame, self.blank.drift_hz))[self.index])


@dataclass(frozen=True, slots=True, eq=False)
class Result:
    """A slice, and how it came about."""

    image: Image
    """One that was skipped has empty data."""
    sequence: int
    """Counts the run's slices from 0."""
    work: Work
    span_s: tuple[float, float] | None
    """The Unix times at which its correction began and ended; None if another image was put in its place."""

    @property
    def bad_samples(self) -> bool:
        """Whether it is blank because its frame, though whole, holds NaN or infinite samples."""
        return bool(self.image.problem and not self.work.frame.problem and not self.work.frame.finite)


Sink = Callable[[Result], None]
"""It gets each slice in order, on any thread but one at a time, and with no lock held."""
