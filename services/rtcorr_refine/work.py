"""What passes between the coordinator and its workers. It is small, and holds no raw data."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rtcorr.pipeline.settings import Settings
from rtcorr.runtime.arrays import Int, Real
from rtcorr.scan.applied_field import AppliedField
from rtcorr.scan.image import Image
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Span

# A pause lasts this long unless it is renewed, so that one left by a crash stops nobody.
_PAUSE_S = 5.0


@dataclass(frozen=True, slots=True)
class Source:
    """A run to refine."""

    raw: Path
    folder: Path
    """For its checkpoints."""
    from_images: bool = False
    keep_phase: bool = False
    keep_incomplete: bool = False
    pause: Path | None = None
    """Work waits while this file is fresh."""
    one_stage: bool = False

    @property
    def readouts(self) -> Path:
        """`raw`, or its copy as readouts, if it holds images or is read through a sequence."""
        copy = self.folder / "images.mrd"
        return copy if copy.exists() else self.raw

    def give_way(self) -> None:
        """Return when no live run is on."""
        while self.pause and _age_s(self.pause) < _PAUSE_S:
            time.sleep(0.2)


def _age_s(path: Path) -> float:
    try:
        return abs(time.time() - path.stat().st_mtime)
    except FileNotFoundError:
        return _PAUSE_S


@dataclass(frozen=True, slots=True, eq=False)
class Part:
    """One slice of a run: the unit of work, since a slice has one plan."""

    identity: str
    """The run's."""
    slice: int
    opening: Span
    spans: Int
    """As in `rtcorr.formats.index.Index`."""
    affines: dict[int, Real]
    """Of all slices."""


@dataclass(frozen=True, slots=True)
class RefinementStage:
    """One way to correct one run."""

    settings: Settings
    """The files that it names are copies, which cannot change under the workers."""
    key: str
    """A digest of everything that the images depend on."""
    aim: str
    """The same, less how closely the direct sum is approached. Only stages with one aim compete."""
    provenance: dict[str, Any]


@dataclass(frozen=True, slots=True, eq=False)
class Survey:
    """A run, as its headers show it."""

    fingerprint: str
    """Tells scans apart, but not copies of one."""
    protocol: Protocol
    parts: list[Part]
    """In spatial order."""
    readout_s: float
    """0 where the raw data are not read."""
    stages: list[RefinementStage]
    live: RefinementStage | None
    """What made the recorded images, if they are all there."""
    warnings: list[str]
    partial: bool
    """Whether it is a recording that has not ended."""
    splined: bool
    """Whether it is an EPI's images, which no method or level count changes."""


@dataclass(frozen=True, slots=True, eq=False)
class SampleImage:
    """One frame's magnitude."""

    magnitude: Real
    applied: AppliedField | None
    method: str
    levels: int | None
    slice: int
    """Its counter."""

    @staticmethod
    def of(image: Image, applied: AppliedField | None) -> "SampleImage":
        return SampleImage(np.abs(image.data), applied, image.method, image.levels, image.slice or 0)


SampleImages = list[SampleImage | None]


@dataclass(frozen=True, slots=True)
class Grade:
    """How well a stage does on the sample frames."""

    method: str
    levels: int | None
    error: float | None
    """Against the direct sum, or a solver with the exact operator. Both need the raw data."""
    map_error_hz: float
    """The RMS difference between the levels and the map."""
    spiral_jacobian: bool = False
    """Whether it is one pass with a spiral's Jacobian. The direct sum then has that too."""


@dataclass(frozen=True, slots=True)
class Tally:
    """What became of one part."""

    corrected: int
    reused: int
    warnings: list[str]


@dataclass(frozen=True, slots=True, eq=False)
class StageSeries:
    """A stage's finished files, one per echo, and the first echo's statistics [read, phase, slice]."""

    files: list[Path]
    echoes: list[int]
    digests: list[str]
    first: Real
    tsnr: Real
    affine: Real
    slices: list[int]
    """Their counters, in the files' order."""
    volumes: int
    stamps_s: Real
    """Each slice's first time stamp."""
    stamped_period_s: float | None
    """The time per volume, by the stamps."""
    confounds: str | None
    """The table of its motion, if that was estimated."""
