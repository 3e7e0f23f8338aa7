"""How samples are spread along one axis of the grid."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len
from scipy.special import i0

from rtcorr.runtime.arrays import Complex, Int, Real, phasor, pixel_offsets

# In cycles/FOV. A sample this far off its grid point is out of phase by 0.003 rad at the image's edge.
_ON_GRID = 1e-3


@dataclass(frozen=True, slots=True)
class KaiserBessel:
    """A gridding kernel, with the shape parameter of Beatty et al., IEEE TMI 24:799 (2005)."""

    width: int
    """In grid points; a multiple of four."""
    oversampling: float

    def grid_size(self, pixels: int) -> int:
        """Return an even size that transforms quickly."""
        return 2 * int(next_fast_len(max(int(np.ceil(pixels * self.oversampling / 2)), self.width), True))

    def shape(self, oversampling: float) -> float:
        """Return β for a grid with this actual oversampling."""
        return float(np.pi * np.sqrt((self.width * (1 - 0.5 / oversampling)) ** 2 - 0.8))

    def taps(self, position: Real, beta: float) -> tuple[Int, Real]:
        """Return each position's first grid point, and its weights [sample, width]."""
        first = np.floor(position - self.width / 2).astype(np.int64) + 1
        distance = (first[:, None] + np.arange(self.width) - position[:, None]) * (2 / self.width)
        return first, i0(beta * np.sqrt(np.maximum(1 - distance**2, 0))) / i0(beta)

    def spectrum(self, cycles_per_point: Real, beta: float) -> Real:
        """Return the kernel's Fourier transform within its pass band."""
        root = np.sqrt(beta**2 - (np.pi * self.width * cycles_per_point) ** 2)
        return np.asarray(self.width * np.sinh(root) / root / i0(beta))


KERNELS = (KaiserBessel(4, 1.25), KaiserBessel(4, 1.5), KaiserBessel(4, 2.0), KaiserBessel(8, 1.5))
"""From the cheapest to the most accurate."""


@dataclass(frozen=True, slots=True, eq=False)
class Axis:
    """One axis of a gridder.

    With g the inverse FFT of the samples spread by `weights` and `phasors`, pixel i of
    ``Σ s exp(2πi k x)`` is ``g[size//2 - pixels//2 + i] * correction[i]``.
    """

    size: int
    first: Int
    """Each sample's first grid point, in ``range(size)``."""
    weights: Real
    """Shape (sample, tap); one tap if the samples lie on the grid."""
    phasors: Complex
    """A further factor per sample."""
    correction: Complex
    """Undoes the kernel's apodisation, per pixel."""


def make_axis(k: Real, pixels: int, kernel: KaiserBessel) -> Axis:
    """Return the axis for positions `k` in cycles/FOV. Evenly spaced positions need no kernel."""
    return _lattice_axis(k, pixels) or kernel_axis(k, pixels, kernel.grid_size(pixels), kernel)


def kernel_axis(k: Real, pixels: int, size: int, kernel: KaiserBessel) -> Axis:
    """Return the axis that spreads them over a grid of an even `size`."""
    beta = kernel.shape(size / pixels)
    first, weights = kernel.taps(k * (size / pixels), beta)
    # Alternating signs put the image's centre in the middle of the grid, so one slice crops it.
    weights *= 1 - 2 * ((first[:, None] + np.arange(kernel.width)) % 2)
    correction = 1 / kernel.spectrum(pixel_offsets(pixels) * (pixels / size), beta)
    return Axis(size, first % size, weights, np.ones(k.size, np.complex64), correction.astype(np.complex64))


def _lattice_axis(k: Real, pixels: int) -> Axis | None:
    gaps = np.diff(np.unique(k))
    gaps = gaps[gaps > 2 * _ON_GRID]
    step = float(gaps.min()) if gaps.size else 1.0
    size = round(pixels * np.ceil(step - 0.01) / step) if step > 0.24 else 0
    if size < pixels:
        return None
    spacing = pixels / size
    origin = float(k[np.argmin(np.abs(k))])
    points = np.rint((k - origin) / spacing).astype(np.int64)
    if np.abs(k - origin - points * spacing).max() > _ON_GRID:
        return None
    centring = phasor(-points * (size // 2) / size)
    return Axis(size, points % size, np.ones((k.size, 1)), centring, phasor(origin * pixel_offsets(pixels)))
