"""The kind of a trajectory, which is decided here and nowhere else."""

from enum import StrEnum

import numpy as np

from rtcorr.fourier.lines import find_lines
from rtcorr.runtime.arrays import Real


class Kind(StrEnum):
    CARTESIAN = "Cartesian"
    EPI = "EPI"
    RADIAL = "radial"
    SPIRAL_IN_OUT = "spiral-in/out"
    OTHER = "spiral or other non-Cartesian"


def are_lines(k: Real) -> bool:
    """Return whether each of several shots of k[shot, sample, 2] is one line along kx."""
    extents = np.ptp(k, axis=1)
    along_kx = np.all(extents[:, 1] < 1.1) and np.all(extents[:, 0] > 1.1)
    return len(k) > 1 and k.shape[1] >= 4 and bool(along_kx)


def kind_of(k: Real, *, declared_epi: bool = False) -> Kind:
    """Return the kind of k[shot, sample, 2], by its shape. Only a flyback EPI needs the header's word."""
    if are_lines(k):
        alternate = len(set(k[:, -1, 0] > k[:, 0, 0])) > 1
        return Kind.EPI if declared_epi or alternate else Kind.CARTESIAN
    if find_lines(k):
        return Kind.EPI
    path = k[..., 0] + 1j * k[..., 1]
    radius, chord = np.abs(path), np.abs(path[:, -1] - path[:, 0])
    if np.all(np.abs(np.diff(path)).sum(axis=1) < 1.1 * chord):
        return Kind.RADIAL
    # A spiral-in/out nears the centre, and then leaves it, without turning back on the way.
    nearest, ends = radius.min(axis=1), radius[:, 0] + radius[:, -1]
    straight_in_and_out = np.abs(np.diff(radius)).sum(axis=1) < 2 * (ends - 2 * nearest)
    if 0.2 < radius.argmin(axis=1).mean() / k.shape[1] < 0.8 and straight_in_and_out.all():
        return Kind.SPIRAL_IN_OUT
    return Kind.EPI if declared_epi else Kind.OTHER
