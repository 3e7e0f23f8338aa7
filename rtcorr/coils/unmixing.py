"""Separating slices that were excited together, by their coil sensitivities (SENSE, in image space)."""

import numpy as np
from scipy import fft

from rtcorr.fourier.timing import grid_frequencies
from rtcorr.runtime.arrays import Complex, Real, phasor
from rtcorr.runtime.jit import kernel

# The weight of |f|² against the data, inside a slice's mask and outside it.
_INSIDE, _OUTSIDE = 1e-4, 0.3


def shifted(images: Complex, fovs: float) -> Complex:
    """Return images[..., y] moved toward higher y, round the FOV, by any fraction of a pixel."""
    pixels = fovs * images.shape[-1]
    if abs(pixels - round(pixels)) < 1e-6:
        return np.roll(images, round(pixels), -1)
    return np.asarray(fft.ifft(fft.fft(images) * phasor(-fovs * grid_frequencies(images.shape[-1]))))


def unmixing(sensitivities: list[Complex], masks: list[Real], shift: float, acceleration: int) -> Complex:
    """Return weights[slice, coil, x, y] that take each slice out of the coils' images, still shifted.

    The images are ``Σ_s Σ_j (S_s f_s)(y − s·shift − j/R)``, up to a phase for each of the R aliases j.
    Each pixel is a small least-squares problem, of which the rows for j = 0 are kept.
    """
    offsets = [(s, s * shift + j / acceleration) for j in range(acceleration) for s in range(len(masks))]
    coils, *matrix = sensitivities[0].shape
    model = np.stack([shifted(sensitivities[s], fovs) for s, fovs in offsets]).reshape(
        len(offsets), coils, -1
    )
    inside = np.stack([np.roll(masks[s], round(fovs * matrix[1]), -1).ravel() for s, fovs in offsets])
    model = np.ascontiguousarray(model.transpose(2, 0, 1)).conj()
    normal = model @ model.conj().swapaxes(1, 2)
    np.einsum("pii->pi", normal)[:] += (_OUTSIDE * (_INSIDE / _OUTSIDE) ** inside).T
    weights = np.linalg.inv(normal)[:, : len(masks)] @ model
    return np.ascontiguousarray(weights.transpose(1, 2, 0)).reshape(len(masks), coils, *matrix)


def unmix(weights: Complex, images: Complex) -> Complex:
    """Return ``Σ_coil weights[slice, coil] images[coil]``."""
    out = np.zeros((len(weights), images[0].size), np.complex64)
    _unmix(weights.reshape(*weights.shape[:2], -1), images.reshape(len(images), -1), out)
    return out.reshape(-1, *images.shape[1:])


@kernel
def _unmix(weights: Complex, images: Complex, out: Complex) -> None:
    for coil in range(len(images)):
        for band in range(len(out)):
            own, image, total = weights[band, coil], images[coil], out[band]
            for i in range(len(image)):
                total[i] += own[i] * image[i]
