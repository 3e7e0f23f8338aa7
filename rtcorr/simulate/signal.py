"""The signal equation, summed point by point."""

from collections.abc import Sequence

import numpy as np

from rtcorr.runtime.arrays import Complex, Real

_BLOCK_ELEMENTS = 1 << 17


PhaseTerms = tuple[Real, Real]
"""A phase in turns, as ``Σ_m maps[m, point] courses[m, sample]``."""


def signal(
    values: Complex, offsets: Real, field_hz: Real, k: Real, times_s: Real, further: Sequence[PhaseTerms] = ()
) -> Complex:
    """Return ``Σ_p values[c, p] exp(−2πi (k·r_p + Δf_p t + further phases))``, shape (c, ...).

    Parameters
    ----------
    offsets
        Shape (point, 2): distance from the slice's centre, as a fraction of the FOV.
    k, times_s
        Shape (..., 2) in cycles/FOV, and times that broadcast to (...).
    """
    used = np.any(values != 0, axis=0)
    points = np.vstack([offsets.T, field_hz, *(maps for maps, _ in further)])[:, used].astype(np.float32)
    weights = np.concatenate([values.real, values.imag])[:, used].T.astype(np.float32)
    times = np.broadcast_to(times_s, k.shape[:-1])
    courses = np.column_stack([k.reshape(-1, 2), times.ravel(), *(courses.T for _, courses in further)])
    rates = (2 * np.pi * courses).astype(np.float32)
    result = np.empty((len(rates), len(values)), np.complex64)
    step, n = max(_BLOCK_ELEMENTS // max(points.shape[1], 1), 16), len(values)
    for start in range(0, len(rates), step):
        angle = rates[start : start + step] @ points
        cos, sin = np.cos(angle) @ weights, np.sin(angle) @ weights
        result[start : start + step] = (cos[:, :n] + sin[:, n:]) + 1j * (cos[:, n:] - sin[:, :n])
    return np.ascontiguousarray(result.T).reshape(n, *times.shape)
