"""One slice's reconstruction problem."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtcorr.coils.combination import Combination
from rtcorr.fields.b0 import band_centres_hz, epi_jacobian
from rtcorr.fourier.sampling import Sampling
from rtcorr.runtime.arrays import Bool, Complex, Real, phasor


@dataclass(frozen=True, eq=False)
class Problem:
    """Sampling, field and coils.

    The conjugate phase splits into three, of which only the last needs a basis::

        exp(2πi Δf t) = exp(2πi Δf t₀) · exp(2πi f₀ (t − t₀)) · exp(2πi (Δf − f₀)(t − t₀))

    with t₀ the time of the k-space centre and f₀ the slice's central frequency. Removing f₀ from the
    samples narrows the blur that the shortcuts must handle.
    """

    sampling: Sampling
    fieldmap_hz: Real
    mask: Bool
    """Where accuracy matters."""
    combination: Combination | None
    """Absent for a single coil or a root-sum-of-squares."""
    jacobian_detail: float = 1.0

    @cached_property
    def centre_hz(self) -> float:
        """f₀."""
        return float(band_centres_hz(self.fieldmap_hz[self.mask], 1)[0])

    def sample_weights(self, shift_hz: float = 0.0) -> Complex:
        """Return the density weights, times the demodulation at f₀ + `shift_hz`."""
        return self.sampling.weights * phasor((self.centre_hz + shift_hz) * self.sampling.times_s)

    @cached_property
    def jacobian(self) -> Real:
        """EPI's intensity correction; 1 for other scans."""
        return epi_jacobian(self.fieldmap_hz, self.sampling.seconds_per_ky, self.jacobian_detail)

    @cached_property
    def pixel_factors(self) -> Complex:
        """The phase at t₀, times the Jacobian."""
        return phasor(self.fieldmap_hz * self.sampling.centre_s) * self.jacobian.astype(np.float32)

    def without_coils(self) -> "Problem":
        """Return the same problem for separate coils."""
        return replace(self, combination=None) if self.combination else self
