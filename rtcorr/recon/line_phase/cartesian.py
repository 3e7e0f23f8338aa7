"""One phase per Cartesian line."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from rtcorr.recon.line_phase import search
from rtcorr.recon.line_phase.lines import LineImages
from rtcorr.runtime import checks
from rtcorr.runtime.arrays import Bool, Complex, Real
from rtcorr.runtime.errors import InputError

_FEWEST_LINES = 8
_FEWEST_STRONG = 3
_ATTEMPTS = 4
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
    mask = None
    if background is not None:
        values = checks.array("background", background, np.float32, given.shape[-2:])
        if not np.isin(values, (0, 1)).all() or values.all():
            raise InputError("background must be a mask that is true outside the object and false inside it")
        mask = values > 0 if values.any() else None
    magnitude = search.checked_reference(reference, given.shape[-2:])
    phases = np.zeros(given.shape[-1])

    def unchanged(problem: str | None) -> LinePhases:
        return LinePhases(given.copy(), phases, 0.0, problem)

    peak = np.abs(given.view(np.float32)).max()
    coils = np.asarray(given.reshape(-1, *given.shape[-2:]) / (peak or 1), np.complex64)
    if np.count_nonzero(coils.any((0, 1))) < _FEWEST_LINES:
        return unchanged(f"fewer than {_FEWEST_LINES} lines hold data; pass a whole frame")
    lines = LineImages(coils, most_rows=256, oversampling=1.25)
    if np.count_nonzero(lines.strong) < _FEWEST_STRONG:
        return unchanged("too few lines rise above the noise; check that the slice holds an object")
    best = _estimate(lines, LineImages(coils, most_rows=40, oversampling=1), mask)
    if not best.needed:
        return unchanged(None)
    if best.problem:
        return unchanged(best.problem)

    phases[lines.acquired] = best.phases_rad
    if magnitude is not None:
        phases[lines.acquired] += lines.k * _slope_to(magnitude, _remove(coils, phases))
    rms = float(np.sqrt(np.mean(best.phases_rad[lines.strong] ** 2)))
    return LinePhases(_remove(given, phases), phases, rms, None)


def _remove(kspace: Complex, phases_rad: Real) -> Complex:
    return np.asarray(kspace * np.exp(-1j * phases_rad).astype(np.complex64))


def _estimate(lines: LineImages, coarse: LineImages, mask: Bool | None) -> search.Verdict:
    """Return the best phases found for the acquired lines. A doubtful search starts again elsewhere."""
    known, coarse_known = (None, None) if mask is None else (lines.resample(mask), coarse.resample(mask))
    start: Real = np.zeros(len(lines.k))
    rng = np.random.default_rng(0)
    verdicts = []
    for _ in range(_ATTEMPTS):
        found = _level(lines, search.approach(coarse, start, coarse_known), known)
        # The scatter of the strongest lines is a prior that keeps weak ones from following their noise.
        scatter = max(search.spread(found, np.sqrt(lines.energy)), 0.01)
        stiffness = (0.5 + 2 * lines.weights) / scatter**2 if scatter < 1 else 0.0
        refined = search.refine(lines, found, known, stiffness)
        verdicts.append(search.judge(lines, _level(lines, refined.phases_rad, known), refined.converged))
        best = max(verdicts, key=lambda verdict: verdict.gain)
        if not (best.needed and best.doubtful):
            break
        # False minima have the outer lines right, and a few central ones wrong.
        start = best.phases_rad + np.where(np.abs(lines.k) <= 4, rng.uniform(-np.pi, np.pi, len(found)), 0)
    return best


def _level(lines: LineImages, phases_rad: Real, background: Bool | None) -> Real:
    """Return `phases_rad` with zero mean and slope on the strong lines.

    Wrapped phases have many such forms, each a different shift of the image. The one with the least scatter
    is taken. Beyond about 90° none stands out, and the object is kept off the `background` or the edges.
    """
    k, strong, shifts = lines.k, lines.strong, 8 * lines.columns
    turns = np.zeros(shifts, complex)
    turns[k[strong]] = np.exp(1j * phases_rad[strong])
    resultant = fft.fft(turns)
    power = np.abs(lines.image(phases_rad)) ** 2
    edges = np.sin(np.pi * np.arange(lines.columns) / lines.columns) ** 2
    penalty = 10 * edges if background is None else 200.0 * background
    misplaced = 8 * fft.irfft((fft.rfft(power) * fft.rfft(penalty).conj()).sum(0), shifts) / power.sum()
    peak = np.argmax(np.abs(resultant) ** 2 / strong.sum() - misplaced)
    phases_rad = search.wrap(phases_rad - 2 * np.pi * peak / shifts * k - np.angle(resultant[peak]))
    basis = np.column_stack([np.ones(len(k)), k])
    return np.asarray(phases_rad - basis @ np.linalg.lstsq(basis[strong], phases_rad[strong])[0])


def _slope_to(reference: Real, kspace: Complex) -> float:
    """Return the phase step that aligns `kspace` [coil, read, phase] with `reference`; 0 if none does."""
    image = fft.fftshift(np.linalg.norm(fft.ifft2(kspace), axis=0))
    cross = (fft.rfft(image) * fft.rfft(reference).conj()).sum(0)
    columns = image.shape[1]
    taper = np.cos(np.pi * np.minimum(np.arange(len(cross)) / columns * 1.5, 0.5)) ** 2
    correlation = fft.irfft(taper * np.exp(1j * np.angle(cross)), _SUBPIXELS * columns)
    if correlation.max() * len(correlation) < taper.sum():  # Under half of what equal images give.
        return 0.0
    return float(-2 * np.pi * fft.fftfreq(len(correlation))[correlation.argmax()])
