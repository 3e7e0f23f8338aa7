"""Fields that the gradients make: concomitant ones, and eddy currents. Positions are LPS, in metres."""

import numpy as np

from rtcorr.runtime.arrays import Real
from rtcorr.simulate.signal import PhaseTerms

GAMMA_HZ_PER_T = 42_577_478

_EDDY_DECAY_S = 0.06


def spiral_moments(k: Real, dwell_s: float) -> Real:
    """Return ``∫ k̇_i k̇_j dt`` along k[..., sample, 2], shape (..., sample, 2, 2)."""
    speed = np.gradient(k, dwell_s, axis=-2)
    products = speed[..., :, None] * speed[..., None, :]
    return np.asarray((np.cumsum(products, axis=-3) - (products + products[..., :1, :, :]) / 2) * dwell_s)


def concomitant(points_m: Real, moments: Real, fov_m: Real, directions: Real, field_t: float) -> PhaseTerms:
    """Return the four terms of Bc, for points_m[point, 3] and moments[sample, 2, 2]."""
    to_gradient = directions[:2].T / (GAMMA_HZ_PER_T * fov_m)
    g = np.einsum("ai,nij,bj->abn", to_gradient, moments, to_gradient)
    x, y, z = points_m.T
    maps = np.array([z * z, (x * x + y * y) / 4, -x * z, -y * z])
    return maps, np.array([g[0, 0] + g[1, 1], g[2, 2], g[0, 2], g[1, 2]]) * GAMMA_HZ_PER_T / (2 * field_t)


def eddy_currents(points_m: Real, since_s: Real, strength_hz: float, direction: int) -> PhaseTerms:
    """Return a decaying field of the 16 solid harmonics, each of about `strength_hz` at 10 cm.

    Each `direction` of diffusion weighting has its own mixture. Higher orders decay more slowly.
    """
    x, y, z = points_m.T / 0.1
    across = x * x + y * y
    orders = (
        [np.ones_like(x)],
        [x, y, z],
        [x * y, y * z, z * z - across / 2, x * z, x * x - y * y],
        [y * (3 * x * x - y * y), x * y * z, y * (z * z - across / 4), z * (z * z - 1.5 * across)],
        [x * (z * z - across / 4), z * (x * x - y * y), x * (x * x - 3 * y * y)],
    )
    random = np.random.default_rng(direction)
    maps = np.array([strength_hz * random.standard_normal(len(order)) @ order for order in orders])
    decays_s = _EDDY_DECAY_S * np.array([[0.5], [0.7], [1], [1.5], [2]])
    return maps, decays_s * (1 - np.exp(-np.maximum(since_s, 0) / decays_s))
