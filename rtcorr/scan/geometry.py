"""Where slices lie. MRD's frame is LPS and NIfTI's is RAS; both are in millimetres."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from rtcorr.runtime.arrays import Matrix, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Readout

Warn = Callable[[str], None]

FLIP = np.diag([-1.0, -1.0, 1.0, 1.0])
"""From LPS to RAS, and back."""

_SAME_PLACE_MM = 1e-3
# The scanner's X, Y and Z by the subject's position, as axes of LPS counted from 1, with their signs.
_DEVICE_AXES = {
    "HFS": (1, -2, -3),
    "HFP": (-1, 2, -3),
    "HFDR": (2, 1, -3),
    "HFDL": (-2, -1, -3),
    "FFS": (-1, -2, 3),
    "FFP": (1, 2, 3),
    "FFDR": (-2, 1, 3),
    "FFDL": (2, -1, 3),
}


def slice_affine(readout: Readout, protocol: Protocol, warn: Warn) -> Real:
    """Return the RAS affine of a readout's slice, whose third axis is one thickness long."""
    pose = readout.geometry
    position_mm, directions, space = pose[0], pose[1:], protocol.recon
    step_mm = 1e3 * np.array([*np.divide(space.fov_m, space.matrix), space.thickness_m])
    if not directions.any():
        warn("the readouts give no directions, so the slices are taken as axial")
        directions = np.eye(3)

    if not np.isfinite(pose).all() or np.abs(directions @ directions.T - np.eye(3)).max() > 0.02:
        raise InputError(
            f"the position and directions of slice counter {readout.slice} are not finite, perpendicular "
            "unit vectors; correct them in the converter, or set all three directions to zero"
        )
    affine = np.eye(4)
    affine[:3, :3] = directions.T * step_mm
    affine[:3, 3] = position_mm - affine[:3, :2] @ np.floor_divide(space.matrix, 2)
    return FLIP @ affine


def centre_mm(affine: Real, matrix: Matrix) -> Real:
    """Return MRD's ``position`` of a slice, in LPS."""
    return np.asarray((FLIP @ affine @ (matrix[0] // 2, matrix[1] // 2, 0, 1))[:3])


def directions(affine: Real) -> Real:
    """Return MRD's read, phase and slice directions, as rows, in LPS."""
    axes = (FLIP @ affine)[:3, :3].T
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


def to_device(protocol: Protocol) -> Real:
    """Return the rotation from LPS to the scanner's own axes."""
    if protocol.patient_position not in _DEVICE_AXES:
        raise InputError(
            "the measured fields are in the scanner's axes, but the header has no patientPosition to turn "
            "them by; add it, such as HFS"
        )
    axes = np.array(_DEVICE_AXES[protocol.patient_position])
    return np.asarray(np.eye(3)[np.abs(axes) - 1] * np.sign(axes)[:, None])


@dataclass(frozen=True, slots=True, eq=False)
class Stack:
    """Slices as one volume."""

    slices: list[int]
    """Their counters, in order along the slice direction."""
    affine: Real


def stack(affines: Mapping[int, Real], warn: Warn) -> Stack:
    """Return the volume that slices make, given each one's affine by its counter."""
    counters, each = np.array(list(affines)), np.array(list(affines.values()))
    thickness_mm = np.linalg.norm(normal := each[0, :3, 2])
    heights_mm = each[:, :3, 3] @ normal / thickness_mm
    order = np.lexsort((counters, np.rint(heights_mm / _SAME_PLACE_MM)))
    each, layout = each[order], Stack(counters[order].tolist(), each[order[0]].copy())
    affine = layout.affine
    if np.ptp(heights_mm) > _SAME_PLACE_MM:
        affine[:3, 2] = (each[-1, :3, 3] - affine[:3, 3]) / (len(order) - 1)
    elif len(order) > 1:
        warn("all slices have one position, so they are stacked by number and share one slice of any map")
        return layout
    misplaced_mm = each[:, :3, 3] - affine[:3, 3] - np.outer(range(len(order)), affine[:3, 2])
    tilted = np.abs(each - affine)[:, :3, :2].max() > 1e-3
    if tilted or np.linalg.norm(misplaced_mm, axis=1).max() > 0.05 * thickness_mm:
        warn(
            "the slices are not parallel and evenly spaced, so the volume's affine holds only for the "
            "first of them; check the readouts' positions, and whether a slice is missing"
        )
    return layout
