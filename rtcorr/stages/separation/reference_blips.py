"""The CAIPI blips that single-band scans hold themselves, as those of CMRR's sequence do.

Line n of such a scan is multiplied by a phase θ_n that repeats with the blips. It shifts the slice by a
multiple of FOV/period and, away from isocentre, gives it ghosts. The multiband frames cannot show θ, since
they hold it too. Two other things do. The coils predict each line from the one before, which shows every
step of θ but for a constant: the shift. And that shift must leave each slice beside its neighbour, and the
whole stack on its GRAPPA reference or, without one, in the middle of the FOV.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from rtcorr.coils.combination import principal, root_sum_of_squares
from rtcorr.coils.grappa import neighbours
from rtcorr.runtime.arrays import Complex, Real, pixel_offsets

LONGEST_PERIOD = 6

_COILS, _COLUMNS, _TAPS = 12, 32, 3
_DAMPING = 1e-3
# The lines round the strongest one that show where the object lies.
_CENTRAL_LINES = 8
# A slice whose lines predict each other worse than this share of the best slice's is noise.
_LEAST_COHERENCE = 0.5
# A stack is not expected to lie further from the middle than a fifth of the FOV.
_FURTHEST_RAD = 2 * np.pi / 5
# In rad²: what each further line of a period must explain, and as a share of what is left.
_PRICE, _RELATIVE_PRICE = 0.01, 0.05


@dataclass(frozen=True, slots=True, eq=False)
class LineSteps:
    """What one single-band scan shows of its blips."""

    phasors: Complex
    """Shape (line − 1,): each line's phase against the one before, with a length that grows with trust."""
    coherence: float
    """The share of the lines' energy that the prediction explains."""


def middle_columns(lines: Complex) -> Complex:
    """Return the part of lines[coil, line, kx] that `measure_steps` takes."""
    return lines[..., max((lines.shape[2] - _COLUMNS) // 2, 0) : (lines.shape[2] + _COLUMNS) // 2]


def measure_steps(lines: Complex, reference: Complex | None, stride: int) -> LineSteps:
    """Return the steps between lines[coil, line, kx], which lie `stride` apart.

    The steps are 0 for an object that lies as in `reference`, a band of neighbouring lines without blips.
    With no reference they are 0 for an object in the middle of the FOV.
    """
    modes = principal(lines)[1][:_COILS]

    def few(values: Complex) -> Complex:
        return np.tensordot(modes, values / (np.abs(values).max() or 1), 1)

    own = few(lines)
    earlier, later = own[:, :-1], own[:, 1:]
    if reference is not None:
        plain = few(reference)
        earlier, later = np.hstack([earlier, plain[:, :-stride]]), np.hstack([later, plain[:, stride:]])
    # All lines count alike. One kernel predicts each from the one before, up to the phase that is sought.
    earlier, later = (v / (np.linalg.norm(v, axis=(0, 2), keepdims=True) + 1e-20) for v in (earlier, later))
    sources = neighbours(earlier, _TAPS)
    flat = sources.reshape(-1, sources.shape[-1])
    normal = (flat.conj().T @ flat).astype(np.complex128)
    normal[np.diag_indices(len(normal))] += _DAMPING * np.trace(normal).real / len(normal) + 1e-30
    white = np.linalg.inv(np.linalg.cholesky(normal)).astype(np.complex64)
    kernels = (white @ (sources.conj().swapaxes(1, 2) @ later.transpose(1, 2, 0))).reshape(len(sources), -1)
    agreement = kernels @ kernels.conj().T
    np.fill_diagonal(agreement, 0)  # Noise agrees only with itself.
    values, vectors = np.linalg.eigh(agreement)
    phasors, known = np.split(vectors[:, -1], [own.shape[1] - 1])
    offset_rad = np.angle(known.sum()) if known.size else 2 * np.pi * _centre_fov(own, phasors)
    return LineSteps(phasors * np.exp(-1j * offset_rad), float(max(values[-1], 0)))


def _centre_fov(lines: Complex, steps: Complex) -> float:
    """Return where along y the object lies, round the FOV, once these steps are taken out of its lines."""
    plain = lines * np.exp(-1j * np.r_[0, np.cumsum(np.angle(steps))])[:, None]
    distance = np.arange(lines.shape[1]) - np.linalg.norm(lines, axis=(0, 2)).argmax()
    plain *= np.cos(np.pi / 2 * np.minimum(np.abs(distance) / (_CENTRAL_LINES + 1), 1))[:, None]
    image = fft.fftshift(root_sum_of_squares(fft.ifft2(plain)), 0)
    outline = np.minimum(image, 0.3 * np.percentile(image, 99))  # So that a bright coil does not pull.
    return float(np.angle(outline.sum(axis=1) @ np.exp(2j * np.pi * pixel_offsets(len(image)))) / (2 * np.pi))


@dataclass(frozen=True, slots=True, eq=False)
class ReferenceBlips:
    """The blips of a whole stack of single-band scans."""

    period: int
    """1 if they hold none."""
    phases_rad: Real
    """θ over one period from the first line, shape (slice, period)."""
    doubtful: bool
    """Whether the stack might as well lie a further FOV/period along."""


def fit_reference_blips(stack: list[LineSteps], periods: Iterable[int]) -> ReferenceBlips:
    """Return the blips of the period that leaves the slices, in spatial order, most alike and whole."""
    coherence = np.array([steps.coherence for steps in stack])
    trusted = np.flatnonzero(coherence >= _LEAST_COHERENCE * coherence.max())
    phasors = np.array([steps.phasors for steps in stack])

    def fit(period: int) -> tuple[float, ReferenceBlips]:
        sums = np.stack([phasors[:, first::period].sum(axis=1) for first in range(period)], axis=1)
        scatter = 2 * (1 - np.abs(sums).sum(axis=1) / (np.abs(phasors).sum(axis=1) + 1e-30))
        # θ's steps add up to whole turns. What is left over is where the object lies, known to FOV/period.
        ambiguity = 2 * np.pi / period
        places = np.unwrap(np.angle(sums[trusted]).sum(axis=1) / period, period=ambiguity)
        places -= ambiguity * np.rint(places.mean() / ambiguity)
        cost = scatter[trusted].sum() + np.sum(np.diff(places) ** 2)
        cost += max(abs(places.mean()) - _FURTHEST_RAD, 0) ** 2
        steps_rad = np.angle(sums) - np.interp(np.arange(len(stack)), trusted, places)[:, None]
        doubtful = period > 1 and abs(places.mean()) > ambiguity / 3
        blips = ReferenceBlips(period, np.cumsum(steps_rad, axis=1) - steps_rad, bool(doubtful))
        return float(cost * (1 + _RELATIVE_PRICE * period) + _PRICE * period), blips

    return min(map(fit, periods), key=lambda scored: scored[0])[1]
