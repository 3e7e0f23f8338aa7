"""Separating slices that were excited together, by their coil sensitivities (SENSE, in image space)."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from rtcorr.coils.combination import project
from rtcorr.fourier.timing import grid_frequencies
from rtcorr.runtime.arrays import Complex, Real, phasor

# The weight of |f|² against the data, inside a slice's mask and outside it.
_INSIDE, _OUTSIDE = 1e-4, 0.3


def _shifted(images: Complex, fovs: float) -> tuple[Complex, int]:
    """Return images[..., y] and a roll in pixels, which together move them round the FOV toward higher y.

    Whole pixels need no copy.
    """
    pixels = fovs * images.shape[-1]
    if abs(pixels - round(pixels)) < 1e-6:
        return images, round(pixels)
    return fft.ifft(fft.fft(images) * phasor(-fovs * grid_frequencies(images.shape[-1]))), 0


class Unmixing:
    """Takes each slice out of the coils' images, still shifted.

    The images are ``Σ_s Σ_j (S_s f_s)(y − s·shift − j/R)``, up to a phase for each of the R aliases j.
    Each pixel is a small least-squares problem, of which the rows for j = 0 are kept.

    Parameters
    ----------
    sensitivities, masks, gains
        For each slice. The gains multiply its image.
    wrapped
        For slices that are wider than the FOV: their number, and the sensitivities and penalty of what
        wraps round. That is solved for too, and dropped.
    """

    def __init__(
        self,
        sensitivities: list[Complex],
        masks: list[Real],
        gains: list[Real],
        shift: float,
        acceleration: int,
        wrapped: Sequence[tuple[int, Complex, Real]] = (),
    ) -> None:
        penalties = [_OUTSIDE * (_INSIDE / _OUTSIDE) ** mask for mask in masks]
        sets = [*zip(range(len(masks)), sensitivities, penalties, strict=True), *wrapped]
        offsets = [(one, one[0] * shift + j / acceleration) for j in range(acceleration) for one in sets]
        self._model = [_shifted(coils, fovs) for (_, coils, _), fovs in offsets]
        normal = np.empty((len(offsets), len(offsets), *masks[0].shape), np.complex64)
        for n, ((_, _, penalty), fovs) in enumerate(offsets):
            own, roll = self._model[n]
            for m, (other, other_roll) in enumerate(self._model[: n + 1]):
                normal[m, n] = np.roll(project(other, own, other_roll - roll), roll, -1)
            normal[n, :n] = normal[:n, n].conj()
            normal[n, n] += _rolled(penalty, fovs)
        gain = np.array([_rolled(gain, s * shift) for s, gain in enumerate(gains)], np.complex64)
        # Conjugated, as `project` takes its weights.
        self._inverse = _inverted(normal)[: len(gains)] * gain[:, None]
        np.conjugate(self._inverse, out=self._inverse)

    def __call__(self, images: Complex) -> Complex:
        """Return images[slice, x, y] from images[coil, x, y]."""
        sides = np.array([project(weights, images, roll) for weights, roll in self._model])
        return np.array([project(row, sides) for row in self._inverse])


def _inverted(matrices: Complex) -> Complex:
    """Invert positive definite matrices[i, j, ...] in place by Gauss-Jordan steps, all pixels at once."""
    for k, row in enumerate(matrices):
        pivot = 1 / row[k].real
        row[k] = 1
        row *= pivot
        for other in (*matrices[:k], *matrices[k + 1 :]):
            factor, other[k] = other[k].copy(), 0
            other -= factor * row
    return matrices


def _rolled(smooth: Real, fovs: float) -> Real:
    return np.roll(smooth, round(fovs * smooth.shape[-1]), -1)
