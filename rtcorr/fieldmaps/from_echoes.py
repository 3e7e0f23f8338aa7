"""A field map from the echoes of a functional run's own volume, which are distorted as the run is."""

from collections.abc import Sequence

import numpy as np

from rtcorr.analysis.masks import extend
from rtcorr.fieldmaps.estimation import coherence, frequency_hz, signal_mask, smooth
from rtcorr.fieldmaps.fieldmap import FieldMap, spacing_mm
from rtcorr.runtime.arrays import Array, Complex, Real, largest_part
from rtcorr.runtime.errors import InputError

_COHERENT = 0.3


def map_from_own_echoes(
    volumes: Sequence[Complex], times_s: Sequence[float], affine: Real, shift: tuple[int, float]
) -> FieldMap:
    """Return the map from uncorrected volumes[echo][x, y, slice], with the signal model's sign of phase.

    `shift` is an EPI's phase axis, and by how many voxels per Hz the field has moved the signal up it.
    """
    first, *later = (volume * np.float32(1 / largest_part(volumes[0])) for volume in volumes)
    products, spacing = [first * one.conj() for one in later], spacing_mm(affine)
    if coherence(products[0]) < _COHERENT:
        raise InputError("their phases are noise")
    magnitude = np.sqrt(np.abs(products[0]))
    known = signal_mask(magnitude)
    field_hz = frequency_hz(products, [time_s - times_s[0] for time_s in times_s[1:]], known, spacing)
    field_hz = extend(smooth(field_hz, magnitude, known, spacing, "regularised"), known, spacing)
    field_hz, magnitude, inside = _moved_back([field_hz, magnitude, known], field_hz * shift[1], shift[0])
    return FieldMap(field_hz, inside > 0.5, affine, magnitude)


def _moved_back(volumes: Sequence[Array], shift_voxels: Real, axis: int) -> list[Real]:
    """Return volumes with each voxel's value put where its signal came from, `shift_voxels` lower."""
    shifts = np.moveaxis(shift_voxels, axis, -1)
    voxels = np.arange(shifts.shape[-1])
    origins = np.maximum.accumulate(voxels - shifts, axis=-1).reshape(-1, len(voxels))
    moved: list[Real] = []
    for volume in volumes:
        lines = np.moveaxis(volume, axis, -1).reshape(origins.shape)
        values = [np.interp(voxels, origin, line) for origin, line in zip(origins, lines, strict=True)]
        moved.append(np.moveaxis(np.reshape(values, shifts.shape), -1, axis))
    return moved
