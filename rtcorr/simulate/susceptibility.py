"""The field that a body of known susceptibility makes, for any direction of B0."""

import numpy as np
from scipy import fft

from rtcorr.runtime.arrays import Real

_PAIRS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
# It keeps the FFT's copies of the body away.
_PADDING = 1.5


def dipole_fields(susceptibility: Real) -> Real:
    """Return six volumes [i, j, k, 6], whose sum by `direction_weights` is ΔB/B0.

    `susceptibility` is against the surroundings, on cubic voxels. With B0 along b, its spectrum is
    multiplied by ``1/3 − (k·b)²/k²``, where 1/3 is Lorentz's sphere. That is a quadratic form in b, so six
    convolutions serve every direction.
    """
    shape = [fft.next_fast_len(round(_PADDING * n), real=True) for n in susceptibility.shape]
    spectrum = fft.rfftn(susceptibility.astype(np.float32), shape)
    axes = (fft.fftfreq(shape[0]), fft.fftfreq(shape[1]), fft.rfftfreq(shape[2]))
    k = np.meshgrid(*(axis.astype(np.float32) for axis in axes), indexing="ij", sparse=True)
    squared = k[0] ** 2 + k[1] ** 2 + k[2] ** 2
    spectrum[0, 0, 0], squared[0, 0, 0] = 0, 1
    fields = np.empty((*susceptibility.shape, len(_PAIRS)), np.float32)
    for n, (a, b) in enumerate(_PAIRS):
        field = fft.irfftn(spectrum * ((a == b) / 3 - k[a] * k[b] / squared), shape)
        fields[..., n] = field[tuple(map(slice, susceptibility.shape))]
    return fields


def direction_weights(b0: Real) -> Real:
    """Return the weight of each of the `dipole_fields`, for B0 along a unit vector."""
    return np.array([b0[a] * b0[b] * (1 if a == b else 2) for a, b in _PAIRS], np.float32)


def shim_terms(points_m: Real) -> Real:
    """Return the fields [..., 9] of the centre frequency and the shim coils of first and second order."""
    x, y, z = np.moveaxis(points_m, -1, 0)
    second = [x * y, x * z, y * z, x * x - y * y, z * z - (x * x + y * y) / 2]
    return np.stack([np.ones_like(x), x, y, z, *second], axis=-1)
