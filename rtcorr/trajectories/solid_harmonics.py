"""The spatial terms in which a field camera gives its phases."""

import numpy as np

from rtcorr.runtime.arrays import Real

TERMS = 20
"""Sixteen harmonics, then the four concomitant terms."""


def harmonics(points_m: Real) -> Real:
    """Return the terms [20, ...] at points_m[3, ...]. They are not normalised, as in Wilm's table 1."""
    x, y, z = points_m
    r2 = x * x + y * y + z * z
    second = (x * y, z * y, 3 * z * z - r2, x * z, x * x - y * y)
    third = (3 * y * x * x - y**3, x * y * z, (5 * z * z - r2) * y, 5 * z**3 - 3 * z * r2)
    rest = ((5 * z * z - r2) * x, (x * x - y * y) * z, x**3 - 3 * x * y * y)
    return np.array([np.ones_like(x), x, y, z, *second, *third, *rest, z * z, x * x + y * y, x * z, y * z])
