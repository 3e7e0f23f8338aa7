"""Blipped CAIPI, as a multiband frame shows it against the single-band images of its slices.

Line n of the frame is ``θ_n Σ_s g_s exp(−2πi s·shift·ky_n) C_s(ky_n)``. The blips give the shift, in FOVs
per slice, and θ, which repeats with them and which a scanner may or may not have removed.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from rtcorr.runtime.arrays import Complex, Real, largest_part, phasor, pixel_offsets

_REACH = 15
_CENTRAL_KY = np.arange(-_REACH, _REACH + 1)
_LONGEST_PERIOD = 8
# A longer period must explain this much more per line of it. No shift counts as a long one, since it is also
# what a calibration with blips looks like.
_MARGIN = 2e-4
# In multiples of a line's noise: where lines begin to count in full, and up to where a frame is empty.
_ABOVE_NOISE, _EMPTY = 200, 20


@dataclass(frozen=True, slots=True, eq=False)
class Blips:
    """What was fitted."""

    cycle: Fraction
    """The turns by which one line's blip advances each slice against the one before."""
    common: Complex
    """θ, over one period."""
    first_ky: float
    stride: int
    """The lines' spacing."""
    explained: float
    """The share of the frame's signal."""

    @property
    def shift(self) -> float:
        return float(self.cycle) / self.stride

    def undo(self, ky: Real) -> Complex:
        """Return the factors that remove θ from samples at these ky."""
        line = np.rint((ky - self.first_ky) / self.stride).astype(int)
        return np.asarray(self.common[line % len(self.common)].conj())


def central_lines(images: Complex) -> Complex:
    """Return the lines round ky = 0 of images[coil, x, y], as [line, value]. Half of the columns will do."""
    waves = phasor(-np.outer(_CENTRAL_KY, pixel_offsets(images.shape[-1])))
    return np.asarray(waves @ images[:, ::2].reshape(-1, images.shape[-1]).T)


def turned_lines(lines: Complex, phasors: Complex) -> Complex:
    """Return `central_lines` times phasors[ky, x], whose rows are in the FFT's order."""
    factors = phasors[_CENTRAL_KY % len(phasors), None, ::2]
    return (lines.reshape(len(lines), -1, factors.shape[-1]) * factors).reshape(lines.shape)


def fit_blips(mixed: Complex, singles: list[Complex], ky: Real, stride: int, period: int | None) -> Blips:
    """Return the best blips for the `central_lines` of a frame, which was read at `ky`, and of its slices.

    `period` is how many lines the blips take to repeat, if that is known.
    """
    ky = np.sort(ky[np.abs(ky) <= _REACH])
    # By line: the inner products of the slices' lines and the frame's.
    lines = np.stack([own[np.rint(ky).astype(int) + _REACH] for own in (*singles, mixed)], axis=1)
    lines *= 1 / largest_part(lines)
    products = (lines.conj() @ lines.swapaxes(1, 2)).astype(np.complex128)
    gram, sides, energy = products[:, :-1, :-1], products[:, :-1, -1], products[:, -1, -1].real
    free = np.einsum("nst,nt->ns", np.linalg.pinv(gram, hermitian=True), sides)
    # Lines count alike, as far as they stand above the noise, which is what no fit of a line explains.
    noise = max(float(np.min(energy - np.einsum("ns,ns->n", free.conj(), sides).real)), 1e-20)
    weights = 1 / (energy + _ABOVE_NOISE * noise)
    free *= np.einsum("nss->ns", gram).real * weights[:, None]

    def fit(cycle: Fraction) -> Blips:
        ramp = np.exp(-2j * np.pi * float(cycle) / stride * np.outer(ky, np.arange(len(singles))))
        model = ramp * np.exp(1j * np.angle(np.linalg.svd(free * ramp.conj(), full_matrices=False)[2][0]))
        overlap = np.einsum("ns,ns->n", model.conj(), sides) * weights
        norm = np.einsum("ns,nst,nt->n", model.conj(), gram, model).real * weights
        places = np.rint((ky - ky[0]) / stride).astype(int) % cycle.denominator
        totals = np.zeros(cycle.denominator, "D")
        np.add.at(totals, places, overlap)
        common = np.exp(1j * np.angle(totals))
        # Each line has its own gain, since the calibration's contrast differs.
        found = np.sum(np.maximum((overlap * common[places].conj()).real, 0) ** 2 / np.maximum(norm, 1e-30))
        explained = float(found / (weights @ (energy - noise))) if energy.max() > _EMPTY * noise else 1.0
        return Blips(cycle, common.astype(np.complex64), ky[0], stride, explained)

    periods = [period] if period else range(1, _LONGEST_PERIOD + 1)
    cycles = [Fraction(m, p) for p in periods for m in range(p) if Fraction(m, p).denominator == p]
    fits = map(fit, cycles)
    return max(fits, key=lambda one: one.explained - _MARGIN * (one.cycle.denominator if one.cycle else 5))
