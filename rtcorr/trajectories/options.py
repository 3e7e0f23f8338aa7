"""How a site's scanner and converter write their data. In a config file these may be ``[scanner]``."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, field_validator

from rtcorr.runtime.options import Count, Number, Options

Units = Literal["auto", "normalised", "unit-circle", "radians", "cycles/fov", "1/m", "rad/m"]
FovShift = Literal["auto", "applied", "linear", "none"]

_UNIT_SPELLINGS = {
    "normalized": "normalised",
    "0.5": "normalised",
    "±0.5": "normalised",
    "1": "unit-circle",
    "±1": "unit-circle",
    "rad": "radians",
    "pi": "radians",
    "±π": "radians",
    "cycles": "cycles/fov",
    "cycles/m": "1/m",
}
_ROLES = ("kx", "ky", "density", "k0", *(f"h{term}" for term in range(20)), "kz", "ignore")


def _unit(text: Any) -> Any:
    name = str(text).strip().lower().replace("_", "-").replace("-per-", "/")
    return _UNIT_SPELLINGS.get(name, name)


class TrajectoryOptions(Options):
    """What the header leaves out, or gets wrong, about the samples' sign, places and times."""

    TOPIC = "How the scanner writes its data"

    conjugate: bool | None = Field(
        None,
        description="Conjugate the raw data, which turns the image half round. By default that is done for "
        "a Siemens scan whose header describes its trajectory.",
    )
    centre_line: Count | None = Field(
        None, ge=0, le=65535, description="The number of the line with ky = 0, in place of the scanner's."
    )
    trajectory_units: Annotated[Units, BeforeValidator(_unit)] = Field(
        "auto",
        description="auto, normalised (±0.5), unit-circle (±1), radians (±π), cycles/FOV, 1/m or rad/m.",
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
    girf: Path | None = Field(
        None, description="The gradients' measured transfer functions, to predict the true trajectory."
    )
    fov_shift: FovShift | str = Field(
        "auto",
        description="How the scanner centred the data on the slice: applied, linear (by one frequency, which "
        "misses the ramps), or none. auto is linear for ConventionalEPI, and otherwise applied. "
        "READ,PHASE sets each axis, as in none,applied.",
    )
    echo_time_shift: bool = Field(False, description="The shots of a segmented EPI are staggered in time.")
    sequence: Path | None = Field(
        None,
        description="The Pulseq .seq that was played, or a folder to choose it from. By default, a .seq with "
        "the raw file's name.",
    )
    sequence_axes: Literal["auto", "xyz", "compat", "plain"] = Field(
        "auto",
        description="The interpreter's orientation mapping: xyz (Siemens' XYZ in TRA), compat (its "
        "old/compat), plain (x, y and z are read, phase and slice), or auto.",
    )
    trajectory: Path | None = Field(None, description="A .npy or .mat to use in place of the readouts' own.")
    trajectory_raster_us: Number | None = Field(
        None,
        ge=0.01,
        le=1000,
        description="The time between that file's points, if they are not the samples.",
    )
    echo_spacing_ms: Number | None = Field(None, gt=0.05, le=50, description="EPI's, in place of the header.")
    phase_encoding: Literal["i", "i-", "j", "j-"] | None = Field(
        None, description="For EPI images: BIDS's PhaseEncodingDirection, in place of their header's."
    )
    readout_time_s: Number | None = Field(
        None, gt=0, lt=0.5, description="For EPI images: BIDS's TotalReadoutTime, in place of their header's."
    )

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

    @field_validator("fov_shift", mode="before")
    @classmethod
    def _shifts(cls, given: Any) -> str:
        written = given if isinstance(given, list | tuple) else str(given).split(",")
        shifts = [str(shift).strip().lower() for shift in written]
        if len(shifts) not in (1, 2) or not set(shifts) <= set(get_args(FovShift)):
            raise ValueError("must be auto, applied, linear or none, or two of them as READ,PHASE")
        return ",".join(dict.fromkeys(shifts))

    @property
    def fov_shifts(self) -> tuple[str, str]:
        """`fov_shift` along read and along phase."""
        shifts = self.fov_shift.split(",")
        return shifts[0], shifts[-1]

    @property
    def measured_columns(self) -> bool:
        """Whether the readouts' trajectories carry a field camera's terms."""
        return any(role.startswith("h") for role in (self.trajectory_columns or "").split(","))
