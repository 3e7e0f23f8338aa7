"""What every basis offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from rtcorr.runtime.arrays import Complex, Real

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
