"""What a run is corrected with: its `Setup`, and with its header its `RunContext`."""

import threading
from collections import OrderedDict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from rtcorr.analysis.registration import FEWEST_SLICES
from rtcorr.fieldmaps.fieldmap import FieldMap, SliceField
from rtcorr.fieldmaps.run_map import RunMap
from rtcorr.fields.effect import Effect, SliceInfo
from rtcorr.fields.harmonics import MeasuredEffect
from rtcorr.fields.terms import total
from rtcorr.pipeline import compatibility
from rtcorr.pipeline.settings import Settings
from rtcorr.runtime.lazy import cached
from rtcorr.runtime.threads import usable_cores
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import Warn, centre_mm, directions, slice_affine
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Readout
from rtcorr.trajectories.girf import Girf
from rtcorr.trajectories.of_images import ImageTrajectory
from rtcorr.trajectories.probes import Dynamics
from rtcorr.trajectories.source import Evidence
from rtcorr.trajectories.trajectory import Trajectory, arrange, signature

_MOST_WARNINGS = 200
_TRAJECTORIES = 64
_SET_FOR_ALL_SCANS = {"multiband", "trajectory_columns"}


@dataclass(frozen=True, slots=True, eq=False)
class Setup:
    """The settings, and the files that they name, loaded."""

    settings: Settings
    fieldmap: FieldMap | None = None
    files: Mapping[str, Any] = field(default_factory=dict)
    """The contents of the other files, by option."""
    dynamics: Dynamics | None = None
    """What a probe file comes to."""

    @property
    def threads(self) -> int:
        return self.settings.threads or usable_cores()

    @property
    def mapped(self) -> bool:
        """Whether a field map is corrected for."""
        return self.fieldmap is not None and self.settings.method != "none"

    @property
    def corrects(self) -> bool:
        """Whether any field is corrected for."""
        settings = self.settings
        learnt = settings.semi_auto or settings.track_field
        others = learnt or settings.measured_columns or any(e.on for e in settings.effects)
        return self.mapped or (others and settings.method != "none")

    def for_run(self, protocol: Protocol, warn: Warn) -> "RunContext":
        """Return what the frames of a run with this header share."""
        if protocol.images and (unused := compatibility.of_raw_data(self.settings)):
            for name in unused.keys() - _SET_FOR_ALL_SCANS:
                warn(f"--{name.replace('_', '-')} has no effect on this scan, since it needs raw data")
            return replace(self, settings=self.settings.model_copy(update=unused), dynamics=None).for_run(
                protocol, warn
            )
        settings, warn, maps = self.settings, once(warn), None
        if protocol.epi and protocol.multiband == 1:
            protocol = replace(protocol, multiband=settings.multiband or 1)
        # Even an uncorrected image needs a measured first order, which centres it on the slice.
        order = 1 if settings.method == "none" else settings.effect(MeasuredEffect).probe_order
        evidence = Evidence(protocol, settings, warn, self.files.get("trajectory"), self.dynamics, order)
        timed = self.corrects or evidence.measured or settings.track_drift or settings.line_phase
        if settings.girf and "girf" in self.files:
            evidence, timed = replace(evidence, girf=Girf(self.files["girf"])), True
        wanted = [effect for effect in settings.effects if effect.on and settings.method != "none"]
        effects = [settings.effect(MeasuredEffect), *(e for e in wanted if type(e) is not MeasuredEffect)]
        if self.fieldmap and self.mapped:
            maps = RunMap(self.fieldmap, protocol, settings.fieldmap_sign, settings.fieldmap_offset, warn)
        return RunContext(self, replace(evidence, timed=timed), effects, maps, warn)


@dataclass(eq=False)
class RunContext:
    """What all frames of a run share. Any thread may use it."""

    setup: Setup
    evidence: Evidence
    effects: list[Effect]
    maps: RunMap | None
    note: Warn
    """Hears of options that have no effect on this run."""

    def __post_init__(self) -> None:
        self.protocol, self.warn = self.evidence.protocol, self.evidence.warn
        self.settings = self.setup.settings
        self._trajectories: OrderedDict[Hashable, Trajectory] = OrderedDict()
        self._variants: dict[Hashable, RunContext] = {}
        self._lock = threading.Lock()

    @cached_property
    def echo_times_s(self) -> list[float]:
        return echo_times_s(self.protocol)

    @cached_property
    def tracks_field(self) -> bool:
        return tracks_field(self.settings, self.protocol)

    @property
    def maps_itself(self) -> bool:
        """Whether it takes its map from the echoes of its first volume."""
        return self.setup.fieldmap is None and maps_itself(self.settings, self.protocol)

    @cached_property
    def moves_map(self) -> bool:
        """Whether its map is registered to its first volume."""
        fieldmap, slices = self.setup.fieldmap, self.protocol.declared("slice") or FEWEST_SLICES
        if not (self.settings.realigns and self.maps and fieldmap and fieldmap.affine is not None):
            return False
        # A mask, which stands in for a missing magnitude in a saved map, has no contrast to register.
        contrast = fieldmap.magnitude is not None and np.unique(fieldmap.magnitude).size > 2
        return contrast and min(slices * self.protocol.multiband, *fieldmap.known.shape) >= FEWEST_SLICES

    def trajectory(self, frame: Frame, probe_frame: int = 0) -> Trajectory:
        """Return a frame's trajectory. Frames that are read alike get the same object."""
        if self.protocol.images:
            return self._of_images
        readouts = arrange(frame, self.protocol)
        # A measured or predicted trajectory depends on the slice's directions.
        oriented = self.evidence.measured or self.evidence.girf
        key = (signature(readouts), probe_frame, frame.first.pose[12:] if oriented else None)
        with self._lock:
            make = partial(Trajectory, readouts, self.evidence, probe_frame)
            return cached(self._trajectories, key, make, _TRAJECTORIES)

    @cached_property
    def _of_images(self) -> ImageTrajectory:
        return ImageTrajectory(self.evidence)

    def slice_info(
        self, readout: Readout, trajectory: Trajectory, static: SliceField | None = None
    ) -> SliceInfo:
        """Return what is known of a readout's slice, with the terms of all effects."""
        affine, maps, counter = slice_affine(readout, self.protocol, self.warn), self.maps, readout.slice
        where = SliceInfo(
            self.protocol, trajectory, readout.without_data(), affine,
            1e-3 * centre_mm(affine, self.protocol.recon.matrix), directions(affine), self.setup.files,
            static.field_hz if static else None,
            lambda: maps.gradient_hz_per_m(counter, affine) if maps else np.zeros(trajectory.sampling.matrix),
            self.warn,
        )  # fmt: skip
        fields = [one for effect in self.effects for one in effect.fields(where)]
        return replace(where, terms=total(fields, trajectory.sampling))

    def timed(self) -> "RunContext":
        """Return it with the samples' times demanded, even if nothing is to be corrected by them."""
        return replace(self, evidence=replace(self.evidence, timed=True))

    def for_reference(self, protocol: Protocol, **changes: Any) -> "RunContext":
        """Return the context of a scan that serves this run, with no acceleration, probes or other fields."""
        roles = (self.settings.trajectory_columns or "").split(",")
        roles = ["ignore" if role.startswith("h") else role for role in roles]
        changes |= {"trajectory_columns": ",".join(roles) if "kx" in roles else None, "line_phase": False}
        settings = self.settings.model_copy(update=changes)
        protocol = replace(protocol, acceleration=1, multiband=1)
        evidence = replace(self.evidence, protocol=protocol, options=settings, dynamics=None)
        variant = RunContext(replace(self.setup, settings=settings), evidence, [], None, self.note)
        return self._variants.setdefault(repr((protocol, changes)), variant)

    @cached_property
    def over_encoded_fov(self) -> "RunContext":
        """The context for images that take in the phase oversampling, on which whole lines lie."""
        space, width_m = self.protocol.recon, self.protocol.encoded.fov_m[1]
        if width_m > 1.001 * space.fov_m[1]:
            rows = round(space.matrix[1] * width_m / space.fov_m[1])
            space = replace(space, matrix=(space.matrix[0], rows), fov_m=(space.fov_m[0], width_m))
        evidence = replace(self.evidence, protocol=replace(self.protocol, recon=space))
        return replace(self, evidence=evidence, effects=[])


def echo_times_s(protocol: Protocol) -> list[float]:
    """Return the times of the echoes that a run has. A header may list more."""
    return list(protocol.echo_times_s[: protocol.declared("contrast")])


def tracks_field(settings: Settings, protocol: Protocol) -> bool:
    """Return whether ``--track-field`` is given, and the run's phase can show the field."""
    blind = compatibility.of_phase(settings, protocol) or settings.method == "none"
    return settings.track_field and not blind


def maps_itself(settings: Settings, protocol: Protocol) -> bool:
    """Return whether a run needs no map, since its echoes give one."""
    steps_s = np.diff(echo_times_s(protocol))
    return tracks_field(settings, protocol) and bool(steps_s.size and steps_s.min() > 0)


def once(warn: Warn) -> Warn:
    """Return `warn`, for each text's first time only."""
    said: set[str] = set()
    lock = threading.Lock()

    def warn_once(text: str) -> None:
        with lock:
            if text in said or len(said) >= _MOST_WARNINGS:
                return
            said.add(text)
        warn(text)

    return warn_once
