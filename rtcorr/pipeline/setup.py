"""What a run is corrected with."""

import threading
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.fields.probes import Dynamics
from rtcorr.pipeline.settings import Settings
from rtcorr.runtime.arrays import Array
from rtcorr.runtime.threads import usable_cores
from rtcorr.scan.geometry import Warn
from rtcorr.scan.protocol import Protocol

_MOST_WARNINGS = 200


@dataclass(frozen=True, slots=True, eq=False)
class Setup:
    """The settings, and the files that they name, loaded."""

    settings: Settings
    fieldmap: FieldMap | None = None
    trajectory: Array | None = None
    slice_profile: Array | None = None
    probe_file: Mapping[str, Array] | None = None
    dynamics: Dynamics | None = None
    """What `probe_file` comes to."""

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
        others = settings.concomitant or settings.semi_auto or settings.measured
        return self.mapped or (others and settings.method != "none")

    def context(self, protocol: Protocol, warn: Warn) -> "Context":
        """Return what the frames of a run with this protocol share."""
        settings = self.settings
        if protocol.epi and protocol.multiband == 1:
            protocol = replace(protocol, multiband=settings.multiband or 1)
        timed = self.corrects or settings.measured or settings.track_drift or settings.line_phase
        return Context(protocol, self, timed, once(warn))


@dataclass(frozen=True, slots=True, eq=False)
class Context:
    """What all frames of a run share."""

    protocol: Protocol
    setup: Setup
    timed: bool
    """Whether the samples' times must be known."""
    warn: Warn
    references: dict[Hashable, Any] = field(default_factory=dict)
    """The encodings of calibration scans, which slices share."""

    @property
    def settings(self) -> Settings:
        return self.setup.settings

    def of_reference(self, protocol: Protocol, **changes: Any) -> "Context":
        """Return the context of a fully sampled scan that serves this run, which no probes measured."""
        named = (self.settings.trajectory_columns or "").split(",")
        columns = ["ignore" if role.startswith("h") else role for role in named]
        changes |= {
            "probes": None,
            "trajectory_columns": ",".join(columns) if "kx" in columns else None,
            "line_phase": False,
            "concomitant": False,
        }
        setup = replace(self.setup, settings=self.settings.model_copy(update=changes), dynamics=None)
        return replace(self, protocol=replace(protocol, acceleration=1, multiband=1), setup=setup)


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
