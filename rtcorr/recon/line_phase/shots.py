"""One phase per shot of a segmented EPI or an interleaved spiral."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from rtcorr.recon.line_phase import search
from rtcorr.recon.line_phase.coils import strongest_mixes
from rtcorr.recon.line_phase.sparsity import channels, local_power
from rtcorr.runtime import checks
from rtcorr.runtime.arrays import Bool, Complex, Real, pixel_grid

# Up to this many shots may be EPI, in which a shift by FOV/shots is as free of ghosts as the true image.
_MOST_SEGMENTS = 8
_HIGHEST_SNR = 100.0
_USUAL_OFFSET_FOV = 0.08


@dataclass(frozen=True, slots=True, eq=False)
class ShotPhases:
    """The outcome of `shot_phases`."""

    phases_rad: Real
    """What to remove, shape (shot,), with zero circular mean; zeros if nothing is to be."""
    rms_rad: float
    problem: str | None
    """Why no phases were found, and what to do about it; None if all is well."""


class Shots:
    """The sum of `images` [shot, coil, x, y], in units of its noise, with virtual coils stacked along x."""

    def __init__(self, images: Complex) -> None:
        shots, coils, *self._matrix = images.shape
        mixes = strongest_mixes(images[:, :, ::3, ::3].swapaxes(0, 1).reshape(coils, -1))
        parts = mixes @ images.reshape(shots, coils, -1)
        self._coils = len(mixes)
        self._shape = (self._coils * images.shape[2], images.shape[3])
        parts = parts.reshape(shots, -1)
        power = (parts.real**2 + parts.imag**2).sum(0)
        # Shots cover different parts of k-space, so whatever their phases the finest detail is mostly noise.
        detail = np.diff(np.diff(parts.sum(0).reshape(self._shape), axis=0), axis=1)
        noise = max(float(np.median(np.abs(detail))) ** 2 / (4 * np.log(2)), power.mean() / _HIGHEST_SNR**2)
        self._parts: Complex = parts / np.float32(np.sqrt(noise))
        self.energy: Real = np.linalg.norm(self._parts, axis=1).astype(np.float64) ** 2

    def image(self, phases_rad: Real) -> Complex:
        """Return the image with `phases_rad` [shot] removed."""
        return np.asarray(np.exp(-1j * phases_rad).astype(np.complex64) @ self._parts).reshape(self._shape)

    def power(self, phases_rad: Real) -> Real:
        """Return the `local_power` [x, y], summed over coils."""
        return np.asarray(local_power(self.image(phases_rad)).reshape(-1, *self._matrix).sum(0))

    def stack(self, values: Bool) -> Bool:
        """Return `values` [x, y] on the grid of `image`."""
        return np.tile(values, (self._coils, 1))

    def gradient(self, phases_rad: Real, slope: Complex) -> Real:
        """Return ∂cost/∂φ, for `slope` = ∂cost/∂conj(image)."""
        return np.asarray(2 * (self._parts @ slope.conj().ravel() * np.exp(-1j * phases_rad)).imag)

    def curvature(self, image: Complex, weights: Real) -> Real:
        """Return a diagonal guess of the Hessian of Σ weights·|channels(image)|²."""
        first = channels(self._parts[self.energy.argmax()].reshape(image.shape))
        return np.eye(len(self.energy)) * (1 + float(np.vdot(first, weights * first).real))

    def emptying(self, background: Bool) -> Real:
        """Return the phases of the mix of shots that has the least share of its energy in `background`."""
        parts = self._parts[:, self.stack(background).ravel()]
        norms = np.sqrt(self.energy + 1)
        return np.asarray(np.angle(linalg.eigh(parts @ parts.conj().T / np.outer(norms, norms))[1][:, 0]))


def shot_phases(
    images: ArrayLike, *, background: ArrayLike | None = None, reference: ArrayLike | None = None
) -> ShotPhases:
    """Estimate the phases for which Σ_shot images·exp(−i·phases) has no ghosts.

    `images` [shot, coil, x, y] are each shot's own, with y the phase axis of an EPI. `background` and
    `reference` [x, y] are as for `remove_line_phase`.
    """
    given = checks.finite("images", checks.array("images", images, np.complex64, ("shot", "coil", "x", "y")))
    mask, magnitude = search.checked_guides(background, reference, given.shape[2:])
    zeros = np.zeros(len(given))
    peak = np.abs(given.view(np.float32)).max()
    if len(given) == 1 or not peak:
        return ShotPhases(zeros, 0.0, None)
    shots = Shots(given / peak)
    known = None if mask is None else shots.stack(mask)
    radius = np.hypot(*pixel_grid(given.shape[2:]))
    rim = (radius > 0.42) & (radius <= 0.5) if mask is None else mask
    starts = [search.approach(shots, start, known) for start in (zeros, shots.emptying(rim))]
    found = min(starts, key=lambda phases: search.score(shots, phases))
    best = search.refine(shots, found, known, 0.0)
    found = search.wrap(best.phases_rad - np.angle(np.exp(1j * best.phases_rad).sum()))
    if search.score(shots, zeros) - search.score(shots, found) < 20 * len(found):
        return ShotPhases(zeros, 0.0, None)
    return ShotPhases(found, float(np.sqrt(np.mean(found**2))), None)
