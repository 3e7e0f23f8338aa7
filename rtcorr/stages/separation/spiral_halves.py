"""A spiral-in/out as two images: its inward half loses less signal where the field is steep."""

from dataclasses import dataclass, replace

from rtcorr.stages.stage import Samples
from rtcorr.trajectories.trajectory import Trajectory


@dataclass(frozen=True, slots=True, eq=False)
class SpiralHalves:
    """Gives the inward samples, then the outward ones."""

    trajectory: Trajectory

    def __call__(self, samples: Samples) -> list[Samples]:
        data = samples.values()
        return [replace(samples, data=data.take(chosen, axis=1)) for chosen, _ in self.trajectory.halves]
