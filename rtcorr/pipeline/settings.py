"""The options that `correct`, `serve`, `refine` and `check` share, by topic."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal, TypeVar

from pydantic import Field, create_model, field_validator

from rtcorr.fields.effect import Effect
from rtcorr.fields.effects import EFFECTS
from rtcorr.recon.request import (
    MOST_LEVELS,
    BasisName,
    Jacobian,
    Method,
    PixelBasis,
    Precorrection,
    Request,
    Spacing,
)
from rtcorr.runtime.options import Count, Number, Options
from rtcorr.trajectories.options import TrajectoryOptions

E = TypeVar("E", bound=Effect)


class MapOptions(Options):
    TOPIC = "The field map"

    fieldmap: Path | None = Field(
        None,
        description="A map or phase image (NIfTI, DICOM or PAR/REC), a folder with one or with a reversed "
        "pair, raw echoes, or a .npy or .mat in Hz.",
    )
    fieldmap_sign: Count = Field(1, description="1, or -1 for a map in which a stronger field is negative.")
    fieldmap_offset: Number = Field(0, ge=-1e4, le=1e4, description="Hz to add to the map, after its sign.")
    fieldmap_smoothing: Literal["regularised", "box", "none"] = Field(
        "regularised", description="For a map from phases, or a noisy one: regularised, box or none."
    )
    semi_auto: bool = Field(False, description="For spirals: refine the map on each slice's first frame.")
    track_drift: bool = Field(False, description="Follow the frequency from frame to frame, and remove it.")
    track_field: bool = Field(
        False, description="Follow the whole field by the images' phase. Several echoes then need no map."
    )

    @field_validator("fieldmap_sign")
    @classmethod
    def _sign(cls, sign: int) -> int:
        if abs(sign) != 1:
            raise ValueError("must be 1 or -1")
        return sign


class MethodOptions(Options):
    TOPIC = "Method and accuracy"

    method: Method = Field("auto", description="auto, segmented, svd, chebyshev, iterative, exact or none.")
    levels: Count | None = Field(None, ge=1, le=MOST_LEVELS, description="The number of levels or terms.")
    level_spacing: Spacing = Field("fitted", description="fitted to the map's histogram, or uniform.")
    tolerance: Number = Field(0.005, gt=0, lt=1, description="The error allowed against the direct sum.")
    precorrection: Precorrection = Field(
        "auto", description="none, centre, linear (folds the field's slope into the trajectory), or auto."
    )
    basis: BasisName = Field(
        "svd", description="The iterative method's: svd, segmented, chebyshev, taylor2, taylor4 or exact."
    )
    iterations: Count = Field(Request.iterations, ge=1, le=1000, description="The iterative method's steps.")
    regularisation: Number = Field(
        Request.regularisation, ge=0, le=100, description="The iterative method's weight of roughness."
    )
    pixel_basis: PixelBasis = Field("point", description="The iterative method's: point, or rect (squares).")
    threads: Count | None = Field(None, ge=1, le=1024, description="Threads; by default, one per core.")
    memory_gb: Number = Field(8, gt=0, description="Refuse a run whose plans would take more memory.")


class CoilOptions(Options):
    TOPIC = "Coils"

    whiten: bool = Field(True, description="Whiten the coils' noise, if the run starts with a noise scan.")
    coil_energy: Number | None = Field(
        None, ge=0.5, le=1, description="Keep the fewest virtual coils that hold this share of the signal."
    )
    coil_combination: Literal["adaptive", "rss"] = Field(
        "adaptive", description="adaptive, with weights from the first frame, or rss, which is slower."
    )
    sensitivities: Literal["espirit", "walsh"] = Field(
        "espirit", description="For unfolding: espirit, or walsh, which leaves more aliases."
    )
    coil_shortcuts: bool = Field(
        True, description="Compress and combine coils before correcting them, where the tolerance allows."
    )


class ScanOptions(Options):
    TOPIC = "Kinds of scan"

    multiband: Count | None = Field(
        None, ge=1, le=16, description="Slices per excitation of an EPI, if the header does not say."
    )
    caipi_shift: Count | None = Field(
        None, ge=1, le=16, description="3 for blips of FOV/3, or 1 for none. By default it is fitted."
    )
    partial_fourier: Literal["pocs", "zero"] = Field(
        "pocs", description="The lines that were not read: pocs estimates them, or zero."
    )
    spiral_halves: bool = Field(
        True, description="For spiral-in/out: give both images, and weight them by their signal."
    )
    combine_echoes: bool = Field(False, description="Also give the echoes' T2*-weighted combination.")
    line_phase: bool = Field(False, description="Remove random phase errors between lines or shots.")
    ghost_correction: Literal["auto", "data", "none"] = Field(
        "auto", description="For EPI: auto (navigators if there are any), data, or none."
    )
    jacobian: Jacobian = Field(
        "auto",
        description="Intensity correction: full, epi (no spiral's), none, or auto (epi for a named method).",
    )
    scale: Number = Field(1, ge=1e-20, le=1e20, description="A factor for all images.")


class MotionOptions(Options):
    TOPIC = "Head motion"

    realign: bool = Field(False, description="Move each volume back to the first one in the steady state.")
    realign_to: Path | None = Field(
        None, description="Realign to this NIfTI of the same head instead, of any grid and contrast."
    )

    @property
    def realigns(self) -> bool:
        return self.realign or self.realign_to is not None


if TYPE_CHECKING:

    class EffectOptions(Options): ...

else:
    EffectOptions = create_model("EffectOptions", __base__=tuple(EFFECTS))


OF_MAPPING = frozenset(
    {*TrajectoryOptions.model_fields, "ghost_correction", "multiband", "caipi_shift", "fieldmap_smoothing"}
    - {"phase_encoding"}  # It is the runs', and cannot be that of both scans of a pair.
)
"""The options that say how a mapping scan is read. The others act when its map is used."""


class Settings(
    TrajectoryOptions, EffectOptions, MotionOptions, ScanOptions, CoilOptions, MethodOptions, MapOptions
):
    """How to correct a run."""

    def effect(self, kind: type[E]) -> E:
        """Return the options of one effect."""
        return kind.model_construct(**{name: getattr(self, name) for name in kind.model_fields})

    def for_mapping(self, *others: str) -> "Settings":
        """Return those of `OF_MAPPING`, the resources and any `others`, with defaults for the rest."""
        return Settings.model_validate(
            self.model_dump(include={*OF_MAPPING, "threads", "memory_gb", *others})
        )

    @property
    def effects(self) -> list[Effect]:
        return [self.effect(kind) for kind in EFFECTS]

    @property
    def request(self) -> Request:
        """What they ask of a plan."""
        return Request(**{name: getattr(self, name) for name in Request.__dataclass_fields__})
