"""The scaling of a phase image: which stored value is how many radians."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtcorr.fieldmaps import estimation
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn

PERIOD_BY_UNIT = {
    **dict.fromkeys(("rad", "radian", "radians"), 2 * np.pi),
    **dict.fromkeys(("mrad", "milliradian", "milliradians"), 2000 * np.pi),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), 360.0),
}
"""One turn, in each of the `Units` that a phase's sidecar may give."""

# Wrapped values come within this share of a period of their range's ends, and pass them only by rounding.
_SHORTFALL, _ROUNDING = 0.05, 0.005
# Sixteen turns: more than an unwrapped phase has, and less than any integer scaling reaches.
_MOST_RAD = 100.0


@dataclass(frozen=True, slots=True)
class Scaling:
    """A range of stored values that stands for one turn."""

    name: str
    low: float
    period: float
    zero: float = 0.0
    """The stored value of no phase."""

    def radians(self, values: Real) -> Real:
        """Return stored values in radians."""
        return (values - self.zero) * (2 * np.pi / self.period)

    @property
    def zero_in_doubt(self) -> bool:
        """Whether the range starts at 0, and no vendor's rule says if that is no phase or −π."""
        return self.low == self.zero == 0


RADIANS = Scaling("radians", -np.pi, 2 * np.pi)
SIEMENS = Scaling("Siemens' ±4096", -4096, 8192)
_SIEMENS_UNSCALED = Scaling("Siemens' 0 to 4095", 0, 4096, zero=2048)
_SCALINGS = (
    RADIANS,
    SIEMENS,
    _SIEMENS_UNSCALED,
    Scaling("±2048", -2048, 4096),
    Scaling("milliradians", -1000 * np.pi, 2000 * np.pi),
    Scaling("degrees", -180, 360),
    Scaling("0 to 2π", 0, 2 * np.pi),
    Scaling("0 to 2000π milliradians", 0, 2000 * np.pi),
    Scaling("0 to 360 degrees", 0, 360),
)


@dataclass(frozen=True, slots=True)
class Range:
    """What images' values show of their scaling. A background that was filled in does not count."""

    low: float
    high: float
    wraps: bool
    """Whether neighbours jump from end to end, at wraps or in noise. The range is then one turn."""
    whole: bool
    """Whether all values are integers."""
    even: bool

    @classmethod
    def of(cls, volumes: Sequence[Real]) -> "Range":
        """Return the range of volumes [i, j, k] that share a scaling."""
        masks = [estimation.stored_mask(volume) for volume in volumes]
        values = np.concatenate([volume[mask] for volume, mask in zip(volumes, masks, strict=True)])
        if not values.size:
            return cls(0.0, 0.0, wraps=False, whole=True, even=True)
        steps = np.concatenate(list(map(estimation.neighbour_steps, volumes, masks)))
        low, high = float(values.min()), float(values.max())
        # A map of two levels jumps from end to end too, but has no values between them.
        between = np.any(np.abs(values - (low + high) / 2) < (high - low) / 4)
        wraps = bool(between) and estimation.wraps_at(steps, high - low)
        return cls(low, high, wraps, whole=not np.any(values % 1), even=not np.any(values % 2))

    def lies_in(self, scaling: Scaling) -> bool:
        """Return whether a scaling can give these values."""
        margin = _ROUNDING * scaling.period
        return scaling.low - margin <= self.low and self.high <= scaling.low + scaling.period + margin

    def filled_scaling(self) -> Scaling | None:
        """Return the scaling at whose two ends the values wrap, if there is one."""
        for scaling in _SCALINGS if self.wraps else ():
            if self.lies_in(scaling) and self.high - self.low >= (1 - 2 * _SHORTFALL) * scaling.period:
                return scaling
        return None


def phase_scaling(volumes: Sequence[Real], sidecar: Sidecar, path: Path, warn: Warn) -> Scaling:
    """Return the scaling of phase images [i, j, k].

    The range at which the values wrap is the best evidence, since sidecars often say "rad" of a scanner's
    integers. A masked phase may not wrap. Then `Units` decide, and last the marks of Siemens' scalings.
    """
    found = Range.of(volumes)
    if scaling := found.filled_scaling():
        return scaling
    largest, units = max(-found.low, found.high), sidecar.text("Units").lower()
    period = PERIOD_BY_UNIT.get(units, 2 * np.pi)
    # The difference of two wrapped phases spans two turns, and an unwrapped phase any number.
    limit = _MOST_RAD / (2 * np.pi) * period if units in PERIOD_BY_UNIT else (1 + _ROUNDING) * period
    wraps_early = found.wraps and found.high - found.low < (1 - 2 * _SHORTFALL) * period
    if largest <= limit and not wraps_early:
        return Scaling(units or "radians", 0 if found.low >= 0 else -period / 2, period)

    vendor, span = sidecar.text("Manufacturer").lower(), f"{path} runs from {found.low:g} to {found.high:g}"
    remedy = 'scale it to radians, or give its "Units" (rad, mrad, deg, or Hz for a finished map)'
    by_siemens = "siemens" in vendor
    if found.lies_in(SIEMENS) and not found.wraps and (by_siemens or not vendor):
        if found.even:  # Siemens' rescale slope of 2 leaves no odd number.
            return SIEMENS
        scaling = _SIEMENS_UNSCALED if found.low >= 0 else SIEMENS
        if largest > PERIOD_BY_UNIT["deg"]:
            if not (by_siemens and found.whole):
                warn(
                    f"{span}, which does not settle its scaling; {scaling.name} is assumed. If not, {remedy}"
                )
            return scaling
    raise InputError(f"{span}, which is no known scaling of phase; {remedy} in {sidecar.source('Units')}")
