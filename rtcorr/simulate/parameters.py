"""What a simulated scan is set to."""

from dataclasses import dataclass
from typing import Literal

from rtcorr.runtime.arrays import Matrix


@dataclass(frozen=True)
class Parameters:
    """The protocol, the coils and the faults of a scan."""

    trajectory: Literal["spiral", "spiral-in", "spiral-in-out", "epi", "cartesian"] = "spiral"
    matrix: Matrix = (64, 64)
    slices: int = 4
    repetitions: int = 20
    coils: int = 8
    shots: int = 1
    fov_m: tuple[float, float] = (0.22, 0.22)
    thickness_m: float = 0.004
    centre_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """LPS."""
    directions: tuple[tuple[float, ...], ...] = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
    """Read, phase and slice."""
    repetition_time_s: float = 2.0
    echo_times_s: tuple[float, ...] = (0.03,)
    readout_s: float = 0.02
    """Of a spiral."""
    gradient_delay_s: float = 1.5e-6
    """Of an EPI, as is `blips`: 1 for rising ky, or -1."""
    blips: int = 1
    field_scale: float = 1.0
    """1 for 3 T."""
    noise: float = 0.005
    """The standard deviation in the image, where white matter is 0.55."""
    block_s: float = 20.0
    """Rest and task take turns, for this long each."""
    seed: int = 0
    echo_spacing_us: int = 540
    partial_fourier: float = 1.0
    """Of an EPI: the fraction of its lines that are read."""
    spin_echo: bool = False
    t2_star_s: float | None = None
    concomitant_t: float | None = None
    """The field strength, to have concomitant fields."""
    eddy_hz: float = 0.0
    """The strength of eddy currents. `seed` numbers the diffusion direction that they follow."""
    sub_slices: int = 1
    """More than one lets the field dephase the slice, whose profile is a rectangle."""
    drift_hz: float = 0.0
    """How far the frequency rises over the run."""
    helmet: bool = False
    """Whether the coils are a close-fitting array, rather than a ring."""
    noise_scan: bool = False
    """Whether the coils' noise is unequal and correlated, with a scan of it first."""
    acceleration: int = 1
    """Only one in so many lines or interleaves is read."""
    calibration: Literal["separate", "embedded", "first-frame", "other"] = "separate"
    """Of an accelerated scan: a full scan first; 24 central Cartesian lines in each frame; a spiral's whole
    first frame; or none."""
    multiband: int = 1
    """Of an EPI. A single-band scan of each slice comes first."""
    caipi: int = 3
    """Blips shift each slice by FOV/`caipi` against the one below."""
    ramp_sampling: bool = True
    """Of an EPI."""
    lines: int | None = None
    """Only so many central lines are read, as in a reference scan."""
