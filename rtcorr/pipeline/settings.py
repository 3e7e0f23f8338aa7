"""The options that `correct`, `serve`, `refine` and `check` share. Each is a flag and a config key."""

import difflib
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator

from rtcorr.recon.request import (
    ITERATIONS,
    MOST_LEVELS,
    REGULARISATION,
    BasisName,
    Method,
    PixelBasis,
    Precorrection,
    Spacing,
)
from rtcorr.runtime.errors import InputError, printable

Units = Literal["auto", "normalised", "radians", "cycles/fov", "1/m", "rad/m"]

_UNIT_SPELLINGS = {
    "normalized": "normalised",
    "0.5": "normalised",
    "±0.5": "normalised",
    "rad": "radians",
    "pi": "radians",
    "±π": "radians",
    "cycles": "cycles/fov",
    "cycles/m": "1/m",
}
_TABLES = ("scanner", "serve", "refine", "monitor")
_ROLES = ("kx", "ky", "density", "k0", *(f"h{term}" for term in range(20)), "kz", "ignore")


def _unit(text: Any) -> Any:
    name = str(text).strip().lower().replace("_", "-").replace("-per-", "/")
    return _UNIT_SPELLINGS.get(name, name)


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


Number = Annotated[float, BeforeValidator(_not_boolean)]
Count = Annotated[int, BeforeValidator(_not_boolean)]


class Options(BaseModel):
    """Checked options."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Profile(Options):
    """How one site's scanner and converter write their data. In a config file it is ``[scanner]``."""

    fieldmap_sign: Count = Field(1, description="1, or -1 for a map in which a stronger field is negative.")
    conjugate: bool | None = Field(
        None,
        description="Conjugate the raw data, which turns the image half round. By default that is done for "
        "a Siemens scan whose header describes its trajectory.",
    )
    centre_line: Count | None = Field(
        None, ge=0, le=65535, description="The number of the line with ky = 0, in place of the scanner's."
    )
    trajectory_units: Annotated[Units, BeforeValidator(_unit)] = Field(
        "auto", description="auto, normalised (±0.5), radians (±π), cycles/FOV, 1/m or rad/m."
    )
    trajectory_columns: str | None = Field(
        None,
        description="Each column's role, such as kx,ky,kz,k0. The roles: kx, ky, density, k0, kz, ignore, "
        "and h0 to h19 for a field camera's terms, with ranges such as h4-h15.",
    )
    time_origin: Literal["excitation", "echo"] = Field(
        "excitation", description="excitation, or echo for a spin echo, which refocuses the field at TE."
    )
    gradient_delay_us: Number = Field(0, ge=-100, le=100, description="How late the gradients are.")
    fov_shift: Literal["auto", "applied", "linear", "none"] = Field(
        "auto",
        description="How the scanner centred the data on the slice: applied, linear (by one frequency, which "
        "misses the ramps), or none. auto is linear for ConventionalEPI, and otherwise applied.",
    )
    echo_time_shift: bool = Field(False, description="The shots of a segmented EPI are staggered in time.")
    probe_delay_us: Number = Field(
        0,
        ge=-1e6,
        le=1e6,
        description="The time of the readout's first sample on the probes' clock.",
    )

    @field_validator("fieldmap_sign")
    @classmethod
    def _sign(cls, sign: int) -> int:
        if abs(sign) != 1:
            raise ValueError("must be 1 or -1")
        return sign

    @field_validator("trajectory_columns", mode="before")
    @classmethod
    def _roles(cls, given: Any) -> str | None:
        if given is None:
            return None
        roles = []
        for written in given if isinstance(given, list) else str(given).split(","):
            role = str(written).strip().lower()
            ends = re.fullmatch(r"h(\d\d?)-h?(\d\d?)", role)
            roles += [f"h{term}" for term in range(int(ends[1]), int(ends[2]) + 1)] if ends else [role]
        counts = [roles.count(role) for role in _ROLES]
        nominal, measured = counts[:2], counts[5:8]
        encoded = (all(nominal) or all(measured)) and len(set(nominal)) == len(set(measured)) == 1
        if sum(counts) != len(roles) or not encoded or max(counts[:-2]) > 1:
            raise ValueError(
                "must name kx and ky once each, or h1 to h3, and use only kx, ky, density, k0, kz, ignore "
                "and h0 to h19"
            )
        return ",".join(roles)


class Settings(Profile):
    """How to correct a run."""

    fieldmap: Path | None = Field(
        None,
        description="A NIfTI map or phase image, a folder with one, raw echoes, or a .npy or .mat in Hz.",
    )
    fieldmap_offset: Number = Field(0, ge=-1e4, le=1e4, description="Hz to add to the map, after its sign.")
    fieldmap_smoothing: Literal["regularised", "box", "none"] = Field(
        "regularised", description="For a map made from phases: regularised, box or none."
    )
    trajectory: Path | None = Field(None, description="A .npy or .mat to use in place of the readouts' own.")
    echo_spacing_ms: Number | None = Field(
        None, gt=0.05, le=50, description="EPI's, in place of the header's."
    )
    method: Method = Field("auto", description="auto, segmented, svd, chebyshev, iterative, exact or none.")
    levels: Count | None = Field(None, ge=1, le=MOST_LEVELS, description="The number of levels or terms.")
    level_spacing: Spacing = Field("fitted", description="fitted to the map's histogram, or uniform.")
    tolerance: Number = Field(0.005, gt=0, lt=1, description="The error allowed against the direct sum.")
    precorrection: Precorrection = Field(
        "auto",
        description="none, centre, linear (folds the field's slope into the trajectory), or auto.",
    )
    basis: BasisName = Field(
        "svd", description="The iterative method's: svd, segmented, chebyshev, taylor2, taylor4 or exact."
    )
    iterations: Count = Field(ITERATIONS, ge=1, le=1000, description="The iterative method's steps.")
    regularisation: Number = Field(
        REGULARISATION, ge=0, le=100, description="Its weight of roughness, whatever the data's scale."
    )
    pixel_basis: PixelBasis = Field("point", description="Its pixels: point, or rect for squares.")
    concomitant: bool = Field(False, description="Correct the gradients' concomitant field.")
    concomitant_form: Literal["auto", "king", "full"] = Field(
        "auto", description="king (one term), full (four), or auto: King's where it meets the tolerance."
    )
    semi_auto: bool = Field(False, description="For spirals: refine the map on each slice's first frame.")
    through_plane: Literal["gaussian", "rect"] | None = Field(
        None, description="Undo the dephasing across a slice whose profile is gaussian or rect."
    )
    slice_profile: Path | None = Field(
        None, description="The same for a measured profile: a .npy or .mat with rows of z in m and amplitude."
    )
    probes: Path | None = Field(None, description="Field-probe data: a .npz, or Skope's .scan.")
    probe_order: Count | None = Field(
        None, ge=1, le=3, description="1, 2 or 3. By default the highest that the data allow."
    )
    probe_frames: Literal["auto", "repetition", "slice", "frame"] = Field(
        "auto", description="What the probe data's first axis counts: repetition, slice, frame or auto."
    )
    line_phase: bool = Field(False, description="Remove random phase errors between lines or shots.")
    track_drift: bool = Field(False, description="Follow the frequency from frame to frame, and remove it.")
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
    whiten: bool = Field(True, description="Whiten the coils' noise, if the run starts with a noise scan.")
    coil_energy: Number | None = Field(
        None, ge=0.5, le=1, description="Keep the fewest virtual coils that hold this share of the signal."
    )
    coil_combination: Literal["adaptive", "rss"] = Field(
        "adaptive", description="adaptive, with weights from the first frame, or rss, which is slower."
    )
    coil_shortcuts: bool = Field(
        True, description="Compress and combine coils before correcting them, where the tolerance allows."
    )
    ghost_correction: Literal["auto", "data", "none"] = Field(
        "auto", description="For EPI: auto (navigators if there are any), data, or none."
    )
    jacobian: Literal["auto", "full"] = Field(
        "auto", description="EPI's intensity correction: auto damps fine detail that the first frame refutes."
    )
    scale: Number = Field(1, gt=0, le=1e20, description="A factor for all images.")
    threads: Count | None = Field(None, ge=1, le=1024, description="By default, one per core.")

    @property
    def measured_columns(self) -> bool:
        """Whether the readouts' trajectories carry a field camera's terms."""
        return any(role.startswith("h") for role in (self.trajectory_columns or "").split(","))

    @property
    def measured(self) -> bool:
        """Whether the fields were measured during the readouts."""
        return self.probes is not None or self.measured_columns

    @property
    def dephased(self) -> bool:
        """Whether dephasing across the slice is undone."""
        return bool(self.through_plane or self.slice_profile) and self.method != "none"

    def check_together(self) -> None:
        """Refuse options that would correct one thing twice."""
        for both, first, second in (
            (self.measured and self.concomitant, "measured fields", "--concomitant"),
            (self.measured and self.track_drift, "measured fields", "--track-drift"),
            (self.measured and self.gradient_delay_us, "measured fields", "--gradient-delay-us"),
            (self.line_phase and self.track_drift, "--line-phase", "--track-drift"),
            (self.probes and self.measured_columns, "--probes", "the h roles of --trajectory-columns"),
            (self.through_plane and self.slice_profile, "--through-plane", "--slice-profile"),
        ):
            if both:
                raise InputError(f"{first} and {second} would correct one effect twice; leave one out")


class Given(dict[str, Any]):
    """The options that a user set, of which those in `configured` come from a config file."""

    def __init__(self, values: Mapping[str, Any], configured: Collection[str] = ()) -> None:
        super().__init__(values)
        self.configured = frozenset(configured)

    def select(self, keep: Callable[[str], bool]) -> "Given":
        """Return some of them."""
        return Given({key: value for key, value in self.items() if keep(key)}, self.configured)


Model = TypeVar("Model", bound=Options)


def validate(model: type[Model], values: Mapping[str, Any], source: str | None = None) -> Model:
    """Return checked options. `source` names the file that they come from, if they are not flags."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        key = printable(first["loc"][0], 60)
        if first["type"] == "extra_forbidden":
            raise _unknown(key, list(model.model_fields), source) from None
        name = f"{key} in {source}" if source else "--" + key.replace("_", "-")
        reason = first["msg"].removeprefix("Value error, ").replace("Input should", "must")
        raise InputError(f"{name} is '{printable(first['input'], 60)}', but {reason}") from None


def _unknown(key: str, known: list[str], source: str | None) -> InputError:
    close = difflib.get_close_matches(key.lower(), known, 1)
    remedy = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(known)}"
    return InputError(f"{source} has an unknown key '{key}'; {remedy}")


def read_config(path: Path, model: type[Options], table: str | None = None) -> dict[str, Any]:
    """Return the options that a TOML file sets: the settings with ``[scanner]``, or one command's table.

    Keys may have dashes or underscores. Paths count from the file's folder.
    """
    from rtcorr.formats.sidecar import read_text  # Slow to import.

    try:
        document = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML ({printable(error, 100)}); repair it") from None
    tables = {name: document.pop(name) for name in _TABLES if isinstance(document.get(name), dict)}
    pairs = (
        tables.get(table, {}).items() if table else [*document.items(), *tables.get("scanner", {}).items()]
    )
    values: dict[str, Any] = {}
    for written, value in pairs:
        key = written.replace("-", "_")
        if key not in model.model_fields:
            raise _unknown(printable(written, 60), [*model.model_fields, *_TABLES], str(path))
        if key in values:
            raise InputError(f"{path} gives {key} twice; remove one")
        values[key] = value
    checked = validate(model, values, str(path))
    values = {key: getattr(checked, key) for key in values}
    return {key: path.parent / v.expanduser() if isinstance(v, Path) else v for key, v in values.items()}
