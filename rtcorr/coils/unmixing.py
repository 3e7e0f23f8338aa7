"""Separating slices that were excited together, by their coil sensitivities (SENSE, in image space)."""

import numpy as np
from scipy import fft

from rtcorr.fourier.timing import grid_frequencies
from rtcorr.runtime.arrays import Complex, Real, phasor
from rtcorr.runtime.elementwise import multiply_add
from rtcorr.runtime.jit import kernel

# The weight of |f|² against the data, inside a slice's mask and outside it.
_INSIDE, _OUTSIDE = 1e-4, 0.3


def shifted(images: Complex, fovs: float) -> Complex:
    """Return images[..., y] moved toward higher y, round the FOV, by any fraction of a pixel."""
    pixels = fovs * images.shape[-1]
    if abs(pixels - round(pixels)) < 1e-6:
        return np.roll(images, round(pixels), -1)
    return np.asarray(fft.ifft(fft.fft(images) * phasor(-fovs * grid_frequencies(images.shape[-1]))))


class Unmixing:
    """Takes each slice out of the coils' images, still shifted.

    The images are ``Σ_s Σ_j (S_s f_s)(y − s·shift − j/R)``, up to a phase for each of the R aliases j.
    Each pixel is a small least-squares problem, of which the rows for j = 0 are kept.

    Parameters
    ----------
    sensitivities, masks, gains
        For each slice. The gains multiply its image.
    """

    def __init__(
        self,
        sensitivities: list[Complex],
        masks: list[Real],
        gains: list[Real],
        shift: float,
        acceleration: int,
    ) -> None:
        offsets = [(s, s * shift + j / acceleration) for j in range(acceleration) for s in range(len(masks))]
        self._model = np.empty((len(offsets), *sensitivities[0].shape), np.complex64)
        normal = np.empty((len(offsets), len(offsets), *masks[0].shape), np.complex64)
        for n, (s, fovs) in enumerate(offsets):
            own = shifted(sensitivities[s], fovs)
            np.conjugate(own, out=self._model[n])
            normal[: n + 1, n] = _product(self._model[: n + 1], own)
            normal[n, :n] = normal[:n, n].conj()
            normal[n, n] += _OUTSIDE * (_INSIDE / _OUTSIDE) ** _rolled(masks[s], fovs)
        inverse = _inverted(normal)
        self._inverse = np.array([inverse[s] * _rolled(gain, s * shift) for s, gain in enumerate(gains)], "F")

    def __call__(self, images: Complex) -> Complex:
        """Return images[slice, x, y] from images[coil, x, y]."""
        return _product(self._inverse, _product(self._model, images))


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


def _product(matrices: Complex, vectors: Complex) -> Complex:
    """Return ``Σ_j matrices[i, j] vectors[j]`` at each pixel."""
    out = np.zeros((len(matrices), *vectors.shape[1:]), np.complex64)
    _accumulate(np.ascontiguousarray(matrices), np.ascontiguousarray(vectors), out)
    return out


@kernel
def _accumulate(matrices: Complex, vectors: Complex, out: Complex) -> None:
    for j in range(len(vectors)):
        for i in range(len(out)):
            multiply_add(matrices[i, j], vectors[j], out[i])
