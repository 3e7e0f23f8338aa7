"""Coil sensitivities from one frame's own images."""

from functools import lru_cache

import numpy as np

from rtcorr.coils.combination import common_phase, normalise, project, root_sum_of_squares
from rtcorr.coils.mixing import few_coils
from rtcorr.runtime.arrays import Bool, Complex, Real, largest_part
from rtcorr.runtime.jit import inline, kernel

# The Gaussians' standard deviations, as fractions of the FOV, and the weight of the wide one.
_NARROW = 1 / 40
_WIDE = 1 / 10
_WIDE_WEIGHT = 0.02
_WIDE_RANK = 20
# What lies outside the object is mostly ringing and aliases, which would make S rough.
_OUTSIDE_WEIGHT = 0.01
# The first step of the iteration needs no more.
_FEW_COILS = 8


def estimate_sensitivities(images: Complex, inside: Bool, detail: float = 1.0) -> Complex:
    """Return smooth, unit-norm S[coil, x, y] from corrected coil images of the same shape.

    S is the locally dominant eigenvector of the coils' covariance (Walsh et al., MRM 43:682, 2000), found
    by power iteration. Its phase is the smoothest possible, so the object's phase stays in the image.
    Where there is no signal, a wide kernel carries S outward, since blur reaches there. Unfolding
    needs S more exactly than combining does, and `detail` narrows the other kernel by that factor.
    """
    taps = [_taps(pixels * _NARROW / detail, _NARROW / detail) for pixels in images.shape[1:]]
    (x_out, x_in), (y_out, y_in) = map(_wide, images.shape[1:])
    weights = np.where(inside, 1, _OUTSIDE_WEIGHT) / largest_part(images)
    images = images * weights.astype(np.complex64)

    def correlate(coils: Complex, reference: Complex) -> Complex:
        products = np.ascontiguousarray(coils * reference.conj(), np.complex64)
        rows = (x_in @ products.view(np.float32)).view(np.complex64)
        rows = (rows.reshape(-1, len(y_out)) @ y_in.T @ y_out.T).reshape(rows.shape)
        smooth = (x_out @ rows.view(np.float32)).view(np.complex64)
        _add_filtered(products.view(np.float32), taps[0], taps[1], smooth.view(np.float32))
        return normalise(smooth)

    few = few_coils(images, _FEW_COILS)
    unit = correlate(few, root_sum_of_squares(few).astype(np.complex64))
    unit = correlate(images, project(unit, few) * common_phase(unit))
    reference = project(unit, images)
    # Any constant phase would do. This one makes the image's mean phase zero, so that results repeat.
    unit *= np.exp(1j * np.angle(np.sum(reference * np.abs(reference))))
    return unit


def _taps(pixels: float, fovs: float) -> Real:
    """Return the narrow Gaussian, whose standard deviation is given both ways."""
    reach = int(np.ceil(3 * pixels))
    return np.asarray(np.exp(-0.5 * (np.arange(-reach, reach + 1) / pixels) ** 2) / fovs, np.float32)


@lru_cache(8)
def _wide(pixels: int) -> tuple[Real, Real]:
    """Return the wide Gaussian as a product of two thin matrices."""
    distance = (np.arange(pixels)[:, None] - np.arange(pixels)) / pixels
    left, values, right = np.linalg.svd(np.exp(-0.5 * (distance / _WIDE) ** 2) * _WIDE_WEIGHT**0.5 / _WIDE)
    return (left * values)[:, :_WIDE_RANK].astype(np.float32), right[:_WIDE_RANK].astype(np.float32)


@kernel
def _add_filtered(floats: Real, along_x: Real, along_y: Real, out: Real) -> None:
    """Add a separable filter of floats[coil, x, 2 y + part] to `out`."""
    coils, height, width = floats.shape
    margin = len(along_y) - 1
    padded = np.zeros(width + 2 * margin, np.float32)
    line = padded[margin : margin + width]
    for coil in range(coils):
        for x in range(height):
            line[:] = 0
            for tap in range(len(along_x)):
                row = x + tap - len(along_x) // 2
                if 0 <= row < height:
                    _add_multiple(floats[coil, row], along_x[tap], line)
            for tap in range(len(along_y)):
                _add_multiple(padded[2 * tap : 2 * tap + width], along_y[tap], out[coil, x])


@inline
def _add_multiple(source: Real, factor: np.float32, target: Real) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]
