"""Coil sensitivities from one frame's own images."""

import numpy as np

from rtcorr.coils.combination import common_phase, normalise, root_sum_of_squares
from rtcorr.runtime.arrays import Bool, Complex, Real

# The Gaussians' standard deviations, as fractions of the FOV, and the weight of the wide one.
_NARROW = 1 / 40
_WIDE = 1 / 10
_WIDE_WEIGHT = 0.02
# What lies outside the object is mostly ringing and aliases, which would make S rough.
_OUTSIDE_WEIGHT = 0.01


def estimate_sensitivities(images: Complex, inside: Bool, detail: float = 1.0) -> Complex:
    """Return smooth, unit-norm S[coil, x, y] from corrected coil images of the same shape.

    S is the locally dominant eigenvector of the coils' covariance (Walsh et al., MRM 43:682, 2000), found
    by power iteration. Its phase is the smoothest possible, so the object's phase stays in the image.
    Where there is no signal, a wide kernel carries S outward, since blur reaches there. Unfolding
    needs S more exactly than combining does, and `detail` narrows the other kernel by that factor.
    """
    along_x, along_y = (_gaussians(pixels, detail) for pixels in images.shape[1:])
    images = images * np.where(inside, 1, _OUTSIDE_WEIGHT).astype(np.float32) / (np.abs(images).max() or 1)
    reference = root_sum_of_squares(images).astype(np.complex64)
    for _ in range(2):
        products = images * reference.conj()
        narrow, wide = (_smooth(products, x, y) for x, y in zip(along_x, along_y, strict=True))
        unit = normalise(narrow + np.float32(_WIDE_WEIGHT) * wide)
        unit *= common_phase(unit).conj()
        reference = np.einsum("cxy,cxy->xy", unit.conj(), images)
    # Any constant phase would do. This one makes the image's mean phase zero, so that results repeat.
    return np.asarray(unit * np.exp(1j * np.angle(np.sum(reference * np.abs(reference)))), np.complex64)


def _gaussians(pixels: int, detail: float) -> list[Real]:
    distance = (np.arange(pixels)[:, None] - np.arange(pixels)) / pixels
    # The floor keeps denormal numbers, which are slow, out of the products.
    sigmas = (_NARROW / detail, _WIDE)
    kernels = (np.maximum(np.exp(-0.5 * (distance / sigma) ** 2), 1e-9) / sigma for sigma in sigmas)
    return [kernel.astype(np.float32) for kernel in kernels]


def _smooth(images: Complex, along_x: Real, along_y: Real) -> Complex:
    first = (along_x @ images.view(np.float32)).view(np.complex64)
    return np.asarray(first.reshape(-1, len(along_y)) @ along_y.astype(np.complex64)).reshape(images.shape)
