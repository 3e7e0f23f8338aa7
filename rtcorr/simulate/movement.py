"""Courses of a head's pose, one for each volume.

A pose is a shift along R, A and S in mm, then a rotation vector about them in radians. It takes the point x
of the head at rest to ``R (x − c) + c + t``, where c is the centre of the volume, as `analysis.motion` does.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from rtcorr.runtime.arrays import Real

Pose = tuple[float, ...]
REST: Pose = (0.0,) * 6

_TO_LPS = np.array([-1.0, -1.0, 1.0])


def in_lps(pose: Real) -> tuple[Real, Real]:
    """Return a pose's rotation matrix, and its shift in metres, in LPS."""
    return Rotation.from_rotvec(pose[3:] * _TO_LPS).as_matrix(), 1e-3 * pose[:3] * _TO_LPS


def _scaled(course: Real, shift_mm: float, turn_deg: float) -> tuple[Pose, ...]:
    """Return a course [volume, 6] that starts at rest, with this longest shift and this largest turn."""
    course = course - course[0]
    for part, size in ((course[:, :3], shift_mm), (course[:, 3:], np.radians(turn_deg))):
        part *= size / (np.linalg.norm(part, axis=1).max() or 1)
    return tuple(map(tuple, course.tolist()))


def restless(volumes: int, shift_mm: float = 1.4, turn_deg: float = 2.2, seed: int = 0) -> tuple[Pose, ...]:
    """Return a creep and a random walk, with a sudden nod in the middle that is partly taken back."""
    progress = np.arange(volumes)[:, None] / volumes
    walk = np.random.default_rng(seed).standard_normal((volumes, 6)).cumsum(axis=0) / np.sqrt(volumes)
    nod = (progress >= 0.4) - 0.6 * (progress >= 0.7)
    course = progress * (0.3, -0.2, 0.6, 0.5, 0.2, -0.3) + nod * (0.1, 0.4, 0.6, 1, -0.15, 0.2) + 0.2 * walk
    return _scaled(course, shift_mm, turn_deg)


def nodding(amount: Real, shift_mm: float, turn_deg: float) -> tuple[Pose, ...]:
    """Return a nod that follows `amount`, a number for each volume, such as whether the task is on."""
    return _scaled(np.outer(amount, (0.15, 0.5, 0.85, 1, 0.1, -0.15)), shift_mm, turn_deg)
