"""One phase per shot of a segmented EPI or an interleaved spiral."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from rtcorr.recon.line_phase import search
from rtcorr.recon.line_phase.coils import strongest_mixes
from rtcorr.recon.line_phase.sparsity import channels, local_power
from rtcorr.runtime import checks
from rtcorr.runtime.arrays import Bool, Complex, Real, pixel_grid, pixel_offsets

# Up to this many shots may be EPI, in which a shift by FOV/shots is as free of ghosts as the true image.
_MOST_SEGMENTS = 8
_FEWEST_PIXELS = 8
_HIGHEST_SNR = 100.0
_USUAL_OFFSET_FOV = 0.1
# Per pixel. Distortion makes the costs of shifted images differ a little.
_SAME_COST = 0.3
# B0 correction and aliases bias the phases of clean shots by up to this.
_LEAST_RMS_RAD = np.radians(2)


@dataclass(frozen=True, slots=True, eq=False)
class ShotPhases:
    """The outcome of `shot_phases`."""

    phases_rad: Real
    """What to remove, shape (shot,), with zero circular mean; zeros if nothing is to be."""
    rms_rad: float
    problem: str | None
    """Why no phases were found, and what to do about it; None if all is well."""


class ShotImages:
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


def shot_phases(images: ArrayLike, *, reference: ArrayLike | None = None) -> ShotPhases:
    """Estimate the phases for which Σ_shot images·exp(−i·phases) has no ghosts.

    `images` [shot, coil, x, y] are each shot's own, with y the phase axis of an EPI. `reference` [x, y] is
    as for `remove_line_phase`.
    """
    given = checks.finite("images", checks.array("images", images, np.complex64, ("shot", "coil", "x", "y")))
    magnitude = search.checked_reference(reference, given.shape[2:])
    zeros = np.zeros(len(given))
    peak = np.abs(given.view(np.float32)).max()
    if len(given) == 1 or not peak:
        return ShotPhases(zeros, 0.0, None)
    if min(given.shape[2:]) < _FEWEST_PIXELS:
        return ShotPhases(zeros, 0.0, search.NO_BACKGROUND)
    shots = ShotImages(given / peak)
    radius = np.hypot(*pixel_grid(given.shape[2:]))
    rim = (radius > 0.42) & (radius <= 0.5)
    starts = (search.approach(shots, start, None) for start in (zeros, shots.emptying(rim)))
    found = min(starts, key=lambda phases: search.score(shots, phases))
    if len(given) <= _MOST_SEGMENTS:
        found = max(_shifted(shots, found), key=lambda phases: _plausibility(shots, phases, magnitude))
    refined = search.refine(shots, found, None, 0.0)
    found = search.wrap(refined.phases_rad - np.angle(np.exp(1j * refined.phases_rad).sum()))
    verdict = search.judge(shots, found, refined.converged)
    rms = float(np.sqrt(np.mean(found**2)))
    # A shift by FOV/shots gains nothing, and is still an error.
    shifted = rms > 1 and not verdict.problem and verdict.gain > -_SAME_COST * radius.size / len(given)
    if rms < _LEAST_RMS_RAD or not (verdict.needed or shifted):
        return ShotPhases(zeros, 0.0, None)
    return ShotPhases(zeros, 0.0, verdict.problem) if verdict.problem else ShotPhases(found, rms, None)


def _shifted(shots: ShotImages, phases_rad: Real) -> list[Real]:
    """Return `phases_rad`, and the phases that move its image by steps of FOV/shots without adding ghosts."""
    background = search.find_background(shots.power(phases_rad))
    if not background.any():
        return [phases_rad]
    steps = np.rint(np.arange(1, len(phases_rad)) * background.shape[1] / len(phases_rad)).astype(int)
    starts = [phases_rad, *(shots.emptying(np.roll(background, step, 1)) for step in steps)]
    enough = 1e-3 * background.size
    minima = [search.minimise(shots, start, 1.0, None, enough=enough) for start in starts]
    limit = min(found.cost for found in minima) + _SAME_COST * shots.stack(background).size
    return [found.phases_rad for found in minima if found.cost < limit]


def _plausibility(shots: ShotImages, phases_rad: Real, reference: Real | None) -> float:
    """Return a log probability that favours little scatter, and an object where it is expected."""
    power = shots.power(phases_rad)
    if reference is not None:
        misplaced = -200 * (np.sqrt(power / power.sum()) * reference).sum() / np.linalg.norm(reference)
    else:
        outline = (~search.find_background(power)).sum(0)
        centre = np.angle(outline @ np.exp(2j * np.pi * pixel_offsets(len(outline)))) / (2 * np.pi)
        misplaced = 0.5 * (centre / _USUAL_OFFSET_FOV) ** 2
    variance = 1 - abs(np.exp(1j * phases_rad).mean()) ** 2
    return float(-0.5 * (len(phases_rad) - 1) * np.log(variance + 1e-5) - misplaced)
