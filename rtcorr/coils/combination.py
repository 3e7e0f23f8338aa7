"""Combining coils with fixed weights."""

from dataclasses import dataclass

import numpy as np

from rtcorr.analysis.masks import extend, integrate
from rtcorr.runtime import simd
from rtcorr.runtime.arrays import Complex, Real, largest_part
from rtcorr.runtime.jit import inline, kernel

# Sensitivities weaker than this, against the strongest, count as masked out.
_ABSENT = 1e-6


@dataclass(frozen=True, slots=True, eq=False)
class Combination:
    """``Σ conj(S_c) I_c / Σ|S_c|²``, written as ``after * Σ conj(smooth_c) I_c``.

    Correcting the combined image is exact only if the weights are constant across the blur. So whatever
    the coils have in common, in magnitude and phase, is moved out to `after` and applied once the
    image is sharp. The error that is left is of second order in the blur's width.
    """

    smooth: Complex
    """Shape (coil, x, y), of unit norm, and continued over regions where S is masked out."""
    after: Complex
    """Shape (x, y)."""

    @staticmethod
    def from_sensitivities(sensitivities: Complex) -> "Combination":
        """Split S[coil, x, y]."""
        norm = root_sum_of_squares(sensitivities)
        known = norm > _ABSENT * norm.max()
        inverse = np.where(known, 1 / np.where(known, norm, 1), 0)
        unit = sensitivities * inverse
        if len(unit) == 1:
            return Combination(np.ones_like(unit), unit[0].conj() * inverse)
        turn = common_phase(unit)
        return Combination(normalise(extend(unit * turn.conj(), known)), turn.conj() * inverse)

    @staticmethod
    def from_smooth(unit: Complex) -> "Combination":
        """Take S[coil, x, y] that has unit norm and the smoothest phase already."""
        return Combination(unit, np.ones(unit.shape[1:], np.complex64))


def root_sum_of_squares(images: Complex) -> Real:
    """Return the norm over the first axis."""
    parts = np.ascontiguousarray(images).view(images.real.dtype)
    squares = np.einsum("c...,c...->...", parts, parts)
    return np.asarray(np.sqrt(squares[..., ::2] + squares[..., 1::2]))


def project(weights: Complex, images: Complex, roll: int = 0) -> Complex:
    """Return ``Σ_c conj(weights[c, x, y − roll]) images[c, x, y]``, with y taken round the FOV."""
    out = np.zeros(images.shape[1:], np.complex64)
    weights, images = (np.ascontiguousarray(values, np.complex64) for values in (weights, images))
    _project(weights, images, roll % images.shape[-1], out)
    return out


@kernel
def _project(weights: Complex, images: Complex, roll: int, out: Complex) -> None:
    coils, height, width = images.shape
    weights, images, out = weights.ravel(), images.ravel(), out.ravel()
    for coil in range(coils):
        for x in range(height):
            row = (coil * height + x) * width
            _add_products(weights, row, images, row + roll, out, x * width + roll, width - roll)
            _add_products(weights, row + width - roll, images, row, out, x * width, roll)


@inline
def _add_products(a: Complex, i: int, b: Complex, j: int, out: Complex, k: int, count: int) -> None:
    """``out[k:] += conj(a[i:]) * b[j:]``, for `count` values."""
    whole = count - count % simd.LANES
    for n in range(0, whole, simd.LANES):
        product = simd.multiply(simd.conjugate(simd.load(a, i + n)), simd.load(b, j + n))
        simd.store(out, k + n, simd.add(product, simd.load(out, k + n)))
    for n in range(whole, count):
        out[k + n] += a[i + n].conjugate() * b[j + n]


def principal(signal: Complex) -> tuple[Real, Complex]:
    """Return the energies and the principal components [mode, coil] of signal[coil, ...], strongest first."""
    signal = np.ascontiguousarray(signal).reshape(len(signal), -1)
    signal = signal * (1 / largest_part(signal))
    energies, modes = np.linalg.eigh((signal @ signal.conj().T).astype(np.complex128))
    return energies[::-1], np.asarray(modes.T[::-1].conj(), np.complex64)


def normalise(sensitivities: Complex) -> Complex:
    """Scale S[coil, x, y] in place to unit norm, where it is not zero, and return it."""
    norm = root_sum_of_squares(sensitivities)
    sensitivities *= (1 / np.where(norm > 0, norm, 1)).astype(np.complex64)
    return np.asarray(sensitivities, np.complex64)


def common_phase(unit: Complex) -> Complex:
    """Return the exp(iθ(r)) whose removal makes S[coil, x, y] vary least between neighbours.

    The phase of the coils' dominant mode comes out first, since it may wind round a point. The rest
    is the least-squares integral of the remaining phase steps, solved by cosine transforms.
    """
    mode = principal(unit[:, ::4, ::4])[1][0].conj()
    mode = mode * np.exp(-1j * np.angle(mode[np.argmax(np.abs(mode))]))
    along_x = project(unit[:, :-1], unit[:, 1:])
    along_y = project(unit, unit, 1)[:, 1:]
    dominant = np.exp(1j * np.angle(np.tensordot(mode.conj(), unit, 1)))
    candidates = []
    for turn in (np.ones_like(dominant, np.complex128), dominant):
        turn = turn * np.exp(1j * integrate(*map(np.angle, _steps(along_x, along_y, turn))))
        candidates.append((sum(step.real.sum() for step in _steps(along_x, along_y, turn)), turn))
    return np.asarray(max(candidates, key=lambda candidate: candidate[0])[1], np.complex64)


def _steps(along_x: Complex, along_y: Complex, turn: Complex) -> tuple[Complex, Complex]:
    """Return the neighbours' inner products once `turn` is removed; zero where there is no signal."""
    x, y = along_x * turn[1:].conj() * turn[:-1], along_y * turn[:, 1:].conj() * turn[:, :-1]
    return np.where(along_x == 0, 0, x), np.where(along_y == 0, 0, y)
