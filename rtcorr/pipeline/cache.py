"""Finding each frame's chain, among those that earlier frames have prepared."""

from collections import OrderedDict, defaultdict
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rtcorr.coils.signal import Signal
from rtcorr.pipeline import compatibility
from rtcorr.pipeline.chain import FrameChain, separator
from rtcorr.pipeline.first_frames import FirstFrames
from rtcorr.pipeline.preparation import Fields, Preparation, SingleSlices, SliceGroups
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.work import Work
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.clock import now_s
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.lazy import Lazy, cached
from rtcorr.scan.echoes import INWARD, OUTWARD
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import slice_affine
from rtcorr.scan.image import Image
from rtcorr.scan.intake import Intake
from rtcorr.scan.readout import Readout
from rtcorr.stages.samples.drift import DriftTracker, ImageDriftTracker
from rtcorr.trajectories.measured import probe_frame
from rtcorr.trajectories.trajectory import Trajectory

BAD_SAMPLES = "holds NaN or infinite samples"

# Trajectories may rotate and slices may move, so the oldest chains must go.
_CHAINS_PER_SLICE = 8
_NO_PIXELS = np.empty(0, np.float32)


@dataclass(slots=True, eq=False)
class _Prepared:
    """A chain as it was prepared, and as it is for the latest static fields."""

    prepared: Lazy[FrameChain]
    planned: Fields
    latest: Lazy[FrameChain]
    fields: Fields


class ChainCache:
    """Hands out the work for a run's frames, which must come from one thread and in order.

    Which frame a chain learns from is settled here, so that images do not depend on timing.
    """

    def __init__(self, run: RunContext, intake: Intake, name: str = "") -> None:
        self._run, self._intake, self._name = run, intake, name
        self._single, self._grouped = SingleSlices(run, intake), SliceGroups(run, intake)
        self._first_frames = FirstFrames(run.warn)
        self._drifts = defaultdict[int, DriftTracker](
            ImageDriftTracker if run.protocol.images else DriftTracker
        )  # By attempt.
        self._drifting = run.settings.track_drift or run.tracks_field
        self._facts = compatibility.of_settings(run.settings) | (set() if run.setup.fieldmap else {"no map"})
        self._facts |= compatibility.of_phase(run.settings, run.protocol)
        self._facts |= {compatibility.TRACKED} if run.tracks_field else set()
        # By slice and echo.
        self._trajectories: dict[tuple[int, int], Trajectory] = {}
        self._chains: dict[tuple[int, int], OrderedDict[Hashable, _Prepared]] = {}
        self._affines: dict[int, tuple[bytes, Real]] = {}

    @property
    def preparation(self) -> Preparation:
        return self._grouped if self._intake.multiband > 1 else self._single

    def work(self, frame: Frame, place: int = 0) -> list[Work]:
        """Return the work of a frame's images. `place` is its slice's, in the order of acquisition."""
        trajectory = self._trajectory(frame, place)
        # Images have no coils to learn.
        attempt, good = self._first_frames.judge(frame, None if self._run.protocol.images else trajectory)
        drift_hz = self._drifts[attempt].update(frame, trajectory) if self._drifting else None
        blanks = self.blanks(frame, trajectory, drift_hz)
        chain, new = self._chain(frame, trajectory, blanks, attempt) if trajectory else (None, False)
        if self._grouped.may_learn(frame.key.slice) and self._first_frames.settled(frame.key.slice):
            self._grouped.settle(frame.key.slice)
        images, whole = (
            Lazy(partial(self._correct, chain, frame, blanks, good)),
            None if frame.problem else chain,
        )
        return [
            Work(blank, partial(_pick, images, index), frame, trajectory, whole, index, new, attempt)
            for index, blank in enumerate(blanks)
        ]

    def single_band_images(self, frame: Frame) -> list[Image]:
        """As `SliceGroups.images`."""
        return self._grouped.images(frame)

    def blanks(
        self, frame: Frame, trajectory: Trajectory | None, drift_hz: float | None = None
    ) -> list[Image]:
        """Return a frame's images with no pixels."""
        key, halves = frame.key, trajectory and len(separator(self._run, trajectory)[1]) > 1
        return [
            Image(
                data=_NO_PIXELS, affine=self._affine(readout), repetition=key.repetition, slice=readout.slice,
                echo=key.echo + half, run=self._name, problem=frame.problem, drift_hz=drift_hz,
                time_stamp=frame.first.time_stamp, received_s=frame.received_s,
            )
            for readout in self._intake.bands(frame)
            for half in ((INWARD, OUTWARD) if halves else (0,))
        ]  # fmt: skip

    def zeros(self, blank: Image, frame: Frame) -> Image:
        """Return an image with all pixels zero."""
        summed = frame.first.coils > 1 and self._run.settings.coil_combination == "rss"
        data = np.zeros(
            self._run.protocol.recon.matrix,
            np.float32 if summed or self._run.protocol.magnitudes else np.complex64,
        )
        problem = frame.problem or (None if frame.finite else f"{frame.key} {BAD_SAMPLES}")
        doubt = None if problem else "the frame is all zeros"
        return replace(blank, data=data, problem=problem, doubt=doubt, corrected_s=now_s())

    def _affine(self, readout: Readout) -> Real:
        if self._affines.get(readout.slice, (None,))[0] != readout.pose:
            affine = slice_affine(readout, self._run.protocol, self._run.warn)
            self._affines[readout.slice] = (readout.pose, affine)
        return self._affines[readout.slice][1]

    def _trajectory(self, frame: Frame, place: int) -> Trajectory | None:
        """Return a frame's trajectory. One that lacks readouts has that of the frame before, if any."""
        run = self._run.over_encoded_fov if self._intake.multiband > 1 else self._run
        index, key = probe_frame(frame.key, place, run.evidence), frame.key[1:]
        if not frame.problem:
            self._trajectories[key] = run.trajectory(frame, index)
        elif key not in self._trajectories:
            with suppress(InputError):
                return run.trajectory(frame, index)
        return self._trajectories.get(key)

    def _chain(
        self, frame: Frame, trajectory: Trajectory, blanks: list[Image], attempt: int
    ) -> tuple[Lazy[FrameChain] | None, bool]:
        """Return a frame's chain, if it can have one, and whether that must build plans."""
        chains, maps = self._chains.setdefault(frame.key[1:], OrderedDict()), self._run.maps
        fields = [maps.on_slice(b.slice or 0, b.affine, b.repetition) if maps else None for b in blanks]
        prepare = partial(self._prepare, frame, trajectory, fields, attempt)
        if frame.problem:  # What there is of it is corrected, but nothing may learn from it.
            with suppress(InputError):
                entry = next(reversed(chains.values()), None) or prepare(learn=False)
                return entry.latest, False
            return None, False
        key = (trajectory, frame.first.pose, attempt)
        new = key not in chains
        if new and not (frame.finite and (self._run.protocol.images or _has_signal(frame))):
            return None, False
        entry = cached(chains, key, lambda: prepare(learn=True), _CHAINS_PER_SLICE)
        drift_hz = blanks[0].drift_hz
        if fields != entry.fields or (new and drift_hz and self._run.tracks_field):
            changed = [None if old is own else own for old, own in zip(entry.planned, fields, strict=True)]
            entry.latest = Lazy(partial(self._remap, entry.prepared, frame, changed, drift_hz))
            entry.fields, new = fields, True
        return entry.latest, new

    def _prepare(
        self, frame: Frame, trajectory: Trajectory, fields: Fields, attempt: int, *, learn: bool
    ) -> _Prepared:
        facts = compatibility.of_scan(frame, trajectory, self._intake.multiband) | self._facts
        compatibility.refuse_conflicts(facts)
        if learn:
            compatibility.note_unused(facts, self._run.settings, self._run.note)
        chain = self.preparation.chain(frame, trajectory, fields, attempt, learn=learn)
        if self._intake.multiband > 1 and (self._run.maps_itself or self._run.moves_map):
            fields = [self._grouped.planned[band.slice] for band in self._intake.bands(frame)]
        return _Prepared(chain, fields, chain, fields)

    def _remap(
        self, prepared: Lazy[FrameChain], frame: Frame, fields: Fields, drift_hz: float | None
    ) -> FrameChain:
        """Return a chain with plans for any `fields` given, and image stages that learn from `frame`."""
        old = prepared.get()
        plans = [p.with_map(f.field_hz) if f else p for p, f in zip(old.plans, fields, strict=True)]
        return FrameChain(old.samples, old.separate, plans, frame, self._run, drift_hz)

    def _correct(
        self,
        chain: Lazy[FrameChain] | None,
        frame: Frame,
        blanks: list[Image],
        good: Signal | None,
        threads: int,
    ) -> list[Image]:
        try:
            if chain and (not frame.problem or frame.finite):
                return chain.get()(frame, blanks, threads, good)
        except InputError:
            # A plan finds bad samples in its image, which spares searching every frame for them.
            if frame.finite and not frame.problem:
                raise
        return [self.zeros(blank, frame) for blank in blanks]


def _has_signal(frame: Frame) -> bool:
    return any(readout.data.any() for readout in frame.readouts.values())


def _pick(images: Lazy[list[Image]], index: int, threads: int) -> Image:
    return images.get(threads)[index]
