"""Rigid transforms of RAS millimetres, as 4 × 4 matrices and as six numbers."""

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from rtcorr.runtime.arrays import Real

HEAD_RADIUS_MM = 50.0


def grid_centre_mm(shape: tuple[int, ...], affine: Real) -> Real:
    """Return the middle of a volume, about which a pose turns."""
    return np.asarray(apply_affine(affine, (np.array(shape) - 1) / 2))


def transform_of(pose: Real, centre_mm: Real) -> Real:
    """Return the matrix of a pose: a turn by the rotation vector ``pose[3:]``, then a shift ``pose[:3]``."""
    rotation = Rotation.from_rotvec(pose[3:]).as_matrix()
    return np.asarray(from_matvec(rotation, centre_mm - rotation @ centre_mm + pose[:3]))


def pose_of(transform: Real, centre_mm: Real) -> Real:
    """Return the shift along R, A and S in mm, then the turn about them in radians."""
    shift_mm = apply_affine(transform, centre_mm) - centre_mm
    return np.concatenate([shift_mm, Rotation.from_matrix(transform[:3, :3]).as_rotvec()])


def framewise_displacement_mm(pose: Real, previous: Real) -> float:
    """Return Power's measure: the summed changes, with turns as arcs at 50 mm."""
    change = np.abs(pose - previous)
    return float(change[:3].sum() + HEAD_RADIUS_MM * change[3:].sum())
