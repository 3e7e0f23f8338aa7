"""The chain: every correction that a frame gets, in order. docs/architecture.md walks through it.

    readouts → Frame → sample stages → separator → plan → image stages → blends → slice sinks
                                                          → volume → volume stages → out → checks

Live and offline runs use this one chain. Calibration and mapping scans go through its sample stages.
The pipeline adds `SelfCheck` to the slice sinks, since that needs the samples.
A new stage is a file in `rtcorr.stages`, and a line in one of the lists here.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from rtcorr.coils.mixing import Mixing
from rtcorr.coils.signal import Signal
from rtcorr.fields.effect import SliceInfo
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.slice_plan import SlicePlan
from rtcorr.recon.problem import Problem
from rtcorr.recon.recipe import rough_route
from rtcorr.runtime.arrays import Complex, Real
from rtcorr.runtime.lazy import Lazy
from rtcorr.scan.frame import Frame
from rtcorr.scan.image import Image
from rtcorr.stages.images.blends import Blend, by_signal, by_t2_star
from rtcorr.stages.images.field_tracking import FieldTracking
from rtcorr.stages.images.partial_fourier import PartialFourier, is_partial
from rtcorr.stages.samples.centring import Centring
from rtcorr.stages.samples.drift import DriftRemoval
from rtcorr.stages.samples.ghost import Ghost, GhostCorrection
from rtcorr.stages.samples.line_phase import LinePhaseRemoval
from rtcorr.stages.samples.signal_watch import SignalWatch
from rtcorr.stages.samples.unpacking import unpack
from rtcorr.stages.separation.spiral_halves import SpiralHalves
from rtcorr.stages.stage import Fixed, Samples, Separator, Stage, Steps
from rtcorr.stages.volumes.realignment import Realignment
from rtcorr.stages.volumes.staleness import MapWatch
from rtcorr.trajectories.trajectory import Trajectory

VolumeStage = Callable[[Image], Image]
"""It gets the magnitudes of all echoes' volumes in order, on one thread, so it may keep state."""


def sample_stages(
    run: RunContext,
    trajectory: Trajectory,
    mixing: Mixing,
    ghost: Ghost | None = None,
    *,
    overlapped: bool = False,
) -> Iterator[Stage[Samples]]:
    """Yield what is done to a frame's samples.

    `mixing` makes its virtual coils, `ghost` is that of its calibration scan, and it is `overlapped` if it
    holds several slices.
    """
    settings, bipolar = run.settings, trajectory.sampling.lines and len(trajectory.sampling.parts) == 2
    yield SignalWatch()
    yield Centring()
    # Measured fields hold the delays that cause the ghost.
    if bipolar and settings.ghost_correction != "none" and not trajectory.measured:
        hidden = overlapped or trajectory.aliased or settings.line_phase
        yield GhostCorrection(settings.ghost_correction == "auto", hidden, ghost)
    if settings.track_drift or run.tracks_field:
        yield DriftRemoval()
    yield Fixed(partial(Samples.mixed, mixing=mixing))
    if settings.line_phase:
        yield LinePhaseRemoval()


def separator(run: RunContext, trajectory: Trajectory) -> tuple[Separator, list[Trajectory]]:
    """Return the separator of a frame of one slice, and the trajectory of each image that it gives.

    A multiband frame has the `Multiband` separator instead, which `rtcorr.pipeline.multiband` learns.
    """
    if run.settings.spiral_halves and trajectory.halves:
        return SpiralHalves(trajectory), [half for _, half in trajectory.halves]
    return lambda samples: [samples], [trajectory]


def image_stages(run: RunContext, problem: Problem) -> Iterator[Stage[Image]]:
    """Yield what is done to a slice once its plan has corrected it for the fields of this problem."""
    settings = run.settings
    if is_partial(problem.sampling) and settings.partial_fourier == "pocs":
        if settings.coil_combination == "rss":
            run.warn("a root-sum-of-squares leaves partial Fourier's lines at zero, which blurs")
        yield Fixed(PartialFourier(problem.sampling, problem.phase_at_centre))
    if run.tracks_field:
        yield FieldTracking(problem, jacobian=settings.jacobian != "none")
    if settings.scale != 1:
        yield Fixed(lambda image: replace(image, data=image.data * np.float32(settings.scale)))


def blends(run: RunContext) -> tuple[Blend, Blend | None]:
    """Return the blend of a spiral-in/out's halves, and then any blend of all echoes."""
    times_s = np.array(run.echo_times_s)
    combined = run.settings.combine_echoes and len(times_s) > 1 and np.diff(times_s, prepend=0).min() > 0
    if run.settings.combine_echoes and not combined:
        run.warn("--combine-echoes does nothing, since the header has no two rising echo times")
    return Blend(by_signal, 2), Blend(partial(by_t2_star, times_s), len(times_s)) if combined else None


def volume_stages(run: RunContext) -> list[VolumeStage]:
    """Return what is done to each volume before it goes out. Slices go out without these."""
    if not run.settings.realigns:
        return []
    target = run.setup.files.get("realign_to")
    return [Realignment(target and (target["values"], target["affine"]), run.warn)]


def volume_checks(run: RunContext, readout_s: float) -> Iterator[Callable[[Image], None]]:
    """Yield what looks at each volume after it has gone out. A check may warn, but changes nothing."""
    if run.settings.track_drift and not run.tracks_field and run.setup.fieldmap and run.setup.mapped:
        yield MapWatch(run.setup.fieldmap, run.protocol.repetition_time_s, readout_s, run.warn)


class SampleChain:
    """The sample stages, prepared on a slice's first frame."""

    def __init__(self, first: Frame, where: SliceInfo, stages: Iterable[Stage[Samples]]) -> None:
        self.where, self._steps = where, Steps(stages, lambda: unpack(first, where.trajectory), where)
        self.ghost = next((step for step in self._steps.steps if isinstance(step, Ghost)), None)

    def __call__(self, frame: Frame, drift_hz: float | None = None, good: Signal | None = None) -> Samples:
        return self._steps(unpack(frame, self.where.trajectory, drift_hz, good))

    def coil_images(self, frame: Frame, field_hz: Real | None = None) -> Complex:
        """Return a frame's images [coil, x, y], roughly corrected for any field that is given."""
        route = rough_route(self.where.trajectory.sampling, field_hz, self.where.terms)
        return self(frame).coil_images(route)


class FrameChain:
    """The whole chain for the frames of one slice or group of slices, echo, trajectory and position.

    Its image stages learn from the `first` frame, which has drifted by `drift_hz`.
    """

    def __init__(
        self, samples: SampleChain, separate: Separator, plans: list[SlicePlan], first: Frame,
        run: RunContext, drift_hz: float | None = None,
    ) -> None:  # fmt: skip
        self.samples, self.separate, self.plans = samples, separate, plans

        def image_steps(frame: Frame, images: list[Image]) -> list[Steps[Image]]:
            """`images` are those of the frame that asks, which is mostly the first itself."""

            @cache
            def first_images() -> list[Image]:
                if frame is first and (images[0].drift_hz or 0) == (drift_hz or 0):
                    return images
                return self._planned(first, [replace(image, drift_hz=drift_hz) for image in images])

            def first_image(index: int) -> Image:
                return first_images()[index]

            return [
                Steps(image_stages(run, plan.problem), partial(first_image, n), plan.where)
                for n, plan in enumerate(plans)
            ]

        self._image_steps = Lazy(image_steps)  # Another map may replace the chain before it is used.

    def __call__(
        self, frame: Frame, blanks: list[Image], threads: int = 1, good: Signal | None = None
    ) -> list[Image]:
        """Return a frame's images. `blanks` have their counters, places, times and drift, but no pixels."""
        images = self._planned(frame, blanks, threads, good)
        steps = self._image_steps.get(frame, images)
        return [finish(image) for finish, image in zip(steps, images, strict=True)]

    def _planned(
        self, frame: Frame, blanks: list[Image], threads: int = 1, good: Signal | None = None
    ) -> list[Image]:
        parts = self.separate(self.samples(frame, blanks[0].drift_hz, good))
        return [
            plan(part, blank, threads) for plan, part, blank in zip(self.plans, parts, blanks, strict=True)
        ]
