"""The head's motion between the two scans of a reversed pair, as unknowns of the fit."""

from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from rtcorr.analysis.poses import HEAD_RADIUS_MM
from rtcorr.fieldmaps.pair_model import Distorted, Estimate
from rtcorr.runtime.arrays import Real

# A motion of more than so many voxels must lower the cost by about this share.
_MOTION_COST, _SLIGHT_VOXELS = 0.1, 0.2


class Motions:
    """The five motions that a pair can show: shifts across the phase axis, and turns, as arcs in mm.

    A shift along the phase axis cannot be told from a change of frequency, so the object's centre keeps
    its place on that axis. What a turn moves along it is made up for in the field.
    """

    def __init__(self, first: Distorted, apart_mm_per_hz: float) -> None:
        self.axes: Real = np.linalg.qr(first.affine[:3, :3])[0].T
        self.axes *= np.sign(np.diag(self.axes @ first.affine[:3, :3]))[:, None]
        self._apart_mm_per_hz = apart_mm_per_hz
        self._centre_mm = apply_affine(first.affine, ndimage.center_of_mass(first.values))
        # From (y, x, z, 1) to a voxel's arm about the centre, and from that to how it moves.
        to_arm = (first.affine[:3] - np.outer(self._centre_mm, (0, 0, 0, 1))) / HEAD_RADIUS_MM
        shifts = [np.outer(axis, (0, 0, 0, 1)) for axis in self.axes[1:]]
        turns = [np.cross(axis, to_arm, axis=0) for axis in self.axes]
        to_moves = (self.axes @ np.array(shifts + turns)).swapaxes(0, 1).astype(np.float32)
        voxels = np.indices((1, *first.values.shape), np.float32)[[1, 2, 3, 0], 0]
        voxels[3] = 1
        self.moves: Real = np.tensordot(to_moves, voxels, 1)
        """How far along each of the `axes` each motion takes each voxel, shape (3, 5, y, x, z)."""

    def apply(self, estimate: Estimate, step: Real) -> Estimate:
        """Return an estimate after a step in the five motions and the gain."""
        turn = Rotation.from_rotvec(step[2:5] @ self.axes / HEAD_RADIUS_MM).as_matrix()
        change = from_matvec(turn, self._centre_mm - turn @ self._centre_mm + step[:2] @ self.axes[1:])
        made_up_hz = np.tensordot(step[:5], self.moves[0], 1) / self._apart_mm_per_hz
        return replace(
            estimate,
            field_hz=estimate.field_hz + made_up_hz,
            motion=estimate.motion @ change,
            pose_mm=estimate.pose_mm + step[:5],
            log_gain=estimate.log_gain + float(step[5]),
        )


def motion_penalty(pose_mm: Real, voxel_mm: float) -> tuple[float, float]:
    """Return the factor by which a motion raises the cost; and its gradient, divided by `pose_mm`.

    It levels off. So a slight motion must earn its place, and one that has done so is not held back.
    """
    slight_mm = _SLIGHT_VOXELS * float(voxel_mm)
    size = float(pose_mm @ pose_mm) / slight_mm**2
    return 1 + _MOTION_COST * size / (1 + size), 2 * _MOTION_COST / (slight_mm * (1 + size)) ** 2
