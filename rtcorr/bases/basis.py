"""What every basis offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rtcorr.runtime.arrays import Bool, Complex, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.smoothing import nominal_head

_MOST_CYCLES = 200
_OUTSIDE_WEIGHT = 1e-3
_CORNER_WEIGHT = 0.05

Modulator = Callable[[int, Complex, Complex], None]
"""``(term, values, out)`` writes ``values * b_term(t)`` to `out`."""


@dataclass(frozen=True, slots=True, eq=False)
class Target:
    """The function to split, ``exp(+2πi Δf(r) t)``, and where its error counts."""

    field_hz: Real
    """Shape (x, y)."""
    pixel_weights: Real
    """Shape (x, y), positive."""
    times_s: Real
    """Shape (sample,)."""
    sample_weights: Real
    """Shape (sample,): the signal energy expected at each sample."""

    @staticmethod
    def of(field_hz: Real, mask: Bool, times_s: Real, sample_weights: Real) -> "Target":
        """Return the target that is accurate in `mask`. Outside, the field is held to its range inside."""
        inside = field_hz[mask]
        if np.ptp(inside) * np.ptp(times_s) > _MOST_CYCLES:
            raise InputError(
                f"the field map spans {np.ptp(inside):.4g} Hz and the readout lasts {np.ptp(times_s):.4g} s, "
                "which no scan survives; give the map in Hz and the times in seconds"
            )
        # Without a mask the corners count too, but an object is more likely to be in the middle.
        likely = np.where(nominal_head(mask.shape), 1, _CORNER_WEIGHT) if mask.all() else mask
        held_hz = np.clip(field_hz, inside.min(), inside.max())
        return Target(held_hz, np.maximum(likely, _OUTSIDE_WEIGHT), times_s, sample_weights)


def expected_energy(radius: Real) -> Real:
    """Return an image's energy at |k| in cycles/FOV. Sharp edges would give 1/k³; this is more cautious."""
    return 1 / (1 + radius / 4) ** 2


class Basis(ABC):
    """``exp(+2πi Δf(r) t) ≈ Σ_l b_l(t) c_l(r)``: the conjugate of W, in `terms` terms."""

    method: str
    """The name by which users choose it."""
    terms: int

    @abstractmethod
    def modulator(self, times_s: Real) -> Modulator:
        """Return the multiplication by b_l at these times."""

    @abstractmethod
    def accumulate(self, term: int, image: Complex, out: Complex) -> None:
        """``out += c_term(r) * image``."""
