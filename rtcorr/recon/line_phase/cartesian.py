"""One phase per Cartesian line."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from rtcorr.recon.line_phase import search
from rtcorr.recon.line_phase.lines import Lines
from rtcorr.runtime import checks
from rtcorr.runtime.arrays import Bool, Complex, Real

_FEWEST_LINES = 8
_SUBPIXELS = 64


@dataclass(frozen=True, slots=True, eq=False)
class LinePhases:
    """The outcome of `remove_line_phase`."""

    kspace: Complex
    """The input times exp(−i·phases_rad), complex64."""
    phases_rad: Real
    """What was removed, shape (line,); zeros if nothing was."""
    rms_rad: float
    """RMS of the phase errors on the lines above the noise, without the shift to a reference."""
    problem: str | None
    """Why `kspace` was left unchanged, and what to do about it; None if all is well."""


def remove_line_phase(
    kspace: ArrayLike, *, background: ArrayLike | None = None, reference: ArrayLike | None = None
) -> LinePhases:
    """Estimate and remove one random phase per line: ``s_c(x, k) = s0_c(x, k) exp(i φ_k)``.

    Data without significant errors are returned as they are.

    Parameters
    ----------
    kspace
        Centred, shape (read, phase) or (coil, read, phase). Lines that are all zero count as not acquired.
    background
        True where the centred image (read, phase) is known to hold no signal.
    reference
        A magnitude or complex image (read, phase), to which the corrected image is shifted along phase.
        Without one, the phases have zero mean and zero slope.
    """
    given = checks.array("kspace", kspace, np.complex64, ("read", "phase"), ("coil", "read", "phase"))
    checks.finite("kspace", given)
    mask, magnitude = search.checked_guides(background, reference, given.shape[-2:])
    phases = np.zeros(given.shape[-1])

    def unchanged(problem: str | None) -> LinePhases:
        return LinePhases(given.copy(), phases, 0.0, problem)

    peak = np.abs(given.view(np.float32)).max()
    coils = given.reshape(-1, *given.shape[-2:]) / (peak or 1)
    if np.count_nonzero(coils.any((0, 1))) < _FEWEST_LINES:
        return unchanged(f"fewer than {_FEWEST_LINES} lines hold data; pass a whole frame")
    lines = Lines(coils)
    if not lines.strong.any():
        return unchanged("no line rises above the noise; check that the slice holds an object")
    known = None if mask is None else lines.resample(mask)

    found = _level(lines, search.approach(lines, np.zeros(len(lines.k)), known), known)
    scatter = search.spread(found, lines.strong * 1.0)
    best = search.refine(lines, found, known, 1 / max(scatter, 0.01) ** 2 if scatter < 0.5 else 0.0)
    found = _level(lines, best.phases_rad, known)
    if search.score(lines, 0 * found) - search.score(lines, found) < 5 * len(found):
        return unchanged(None)

    phases[lines.acquired] = found
    if magnitude is not None:
        phases[lines.acquired] += (
            _slope_to(magnitude, coils * np.exp(-1j * phases).astype(np.complex64)) * lines.k
        )
        phases = search.wrap(phases)
    rms = float(np.sqrt(np.mean(found[lines.strong] ** 2)))
    return LinePhases(given * np.exp(-1j * phases).astype(np.complex64), phases, rms, None)


def _level(lines: Lines, phases_rad: Real, background: Bool | None) -> Real:
    """Return `phases_rad` within ±π, with zero mean and slope on the strong lines."""
    k, strong = lines.k, lines.strong
    turns = np.zeros(8 * lines.columns, complex)
    turns[k[strong]] = np.exp(1j * phases_rad[strong])
    spectrum = fft.fft(turns)
    peak = np.abs(spectrum).argmax()
    phases_rad = search.wrap(phases_rad - 2 * np.pi * peak / len(turns) * k - np.angle(spectrum[peak]))
    basis = np.column_stack([np.ones(len(k)), k])
    return np.asarray(phases_rad - basis @ np.linalg.lstsq(basis[strong], phases_rad[strong])[0])


def _slope_to(reference: Real, kspace: Complex) -> float:
    """Return the phase per line whose removal from `kspace` [coil, read, phase] aligns it with `reference`."""
    image = fft.fftshift(np.linalg.norm(fft.ifft2(kspace), axis=0))
    cross = (fft.rfft(image) * fft.rfft(reference).conj()).sum(0)
    columns = image.shape[1]
    taper = np.cos(np.pi * np.minimum(np.arange(len(cross)) / columns * 1.5, 0.5)) ** 2
    correlation = fft.irfft(taper * np.exp(1j * np.angle(cross)), _SUBPIXELS * columns)
    return float(-2 * np.pi * correlation.argmax() / len(correlation))
