"""A head and neck with the field of their own susceptibility. Positions are as in `tissues`."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from rtcorr.runtime.arrays import Real
from rtcorr.simulate.susceptibility import dipole_fields, direction_weights, shim_terms
from rtcorr.simulate.tissues import Grid, Tissues, Triple, analytic, depth_m, fraction

# Grey matter, white matter, fluid, and the soft tissue outside the skull, at 3 T.
PROTON_DENSITY = np.array([0.83, 0.67, 1.0, 0.5])
T1_S = np.array([1.35, 0.85, 3.3, 1.2])
T2_STAR_S = np.array([0.06, 0.046, 0.3, 0.025])

_TISSUE_AGAINST_AIR = -9.4e-6
_LARMOR_HZ = 123.25e6
_LOW_M, _HIGH_M = (-0.098, -0.116, -0.22), (0.098, 0.116, 0.098)
_SKULL_M, _SCALP_M = 0.007, 0.013
"""How far from the brain each ends."""
_THINNEST_BONE_M = 0.003
_SKIN_M = 0.004
"""A layer with no signal, which holds the field's step at the surface as the grid blurs it."""

# Ellipsoids, by centre and semi-axes.
_FACE_AND_NECK = (
    ((0.0, -0.042, -0.075), (0.062, 0.058, 0.075)),
    ((0.0, 0.005, -0.05), (0.078, 0.075, 0.05)),
    ((0.001, 0.018, -0.19), (0.058, 0.06, 0.19)),
)
_CAVITIES = (
    ((0.002, -0.058, -0.054), (0.013, 0.022, 0.015)),  # The ethmoid cells and the nose.
    ((-0.001, -0.028, -0.056), (0.012, 0.012, 0.01)),  # The sphenoid sinus.
    ((0.003, -0.09, -0.018), (0.016, 0.005, 0.01)),  # The frontal sinus.
    ((0.06, 0.004, -0.057), (0.022, 0.008, 0.007)),  # The ear canals, with the mastoid cells.
    ((-0.059, 0.006, -0.058), (0.022, 0.009, 0.007)),
)


@dataclass(frozen=True, eq=False)
class Subject:
    """A brain in a skull, with a face, a neck, sinuses and ear canals, shimmed where it lies at rest."""

    tissues: Tissues = analytic
    scalp: bool = True
    """Whether the tissue outside the skull gives signal. It always makes its field."""
    spacing_m: float = 0.003
    """Of the grid on which the field is computed."""
    active_m: Triple = (0.04, -0.045, 0.008)
    """The centre of the cortex that the task activates: left frontal."""

    @cached_property
    def _points_m(self) -> Real:
        axes = (np.arange(*ends, self.spacing_m, dtype="f") for ends in zip(_LOW_M, _HIGH_M, strict=True))
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)

    @cached_property
    def _brain(self) -> Real:
        return np.asarray(self.tissues(self._points_m).sum(axis=-1))

    @cached_property
    def _body(self) -> Grid:
        """The six dipole fields in Hz at 3 T, and the fraction of soft tissue."""
        points_m, step_m = self._points_m, self.spacing_m
        # Smoothed, since the voxels' steps would print on the field.
        distance_m = ndimage.distance_transform_edt(self._brain < 0.5, step_m).astype(np.float32)
        from_brain_m = ndimage.gaussian_filter(distance_m, 0.003 / step_m) - step_m / 2
        outline = np.max([_SCALP_M - from_brain_m, *(depth_m(points_m, *one) for one in _FACE_AND_NECK)], 0)
        cavities = np.max([depth_m(points_m, *one) for one in _CAVITIES], axis=0)
        air = np.minimum(cavities, from_brain_m - _THINNEST_BONE_M)
        body = fraction(np.minimum(outline + _SKIN_M, -air), 2 * step_m)
        # Bone lines the cavities, and gives no signal.
        soft = fraction(np.min([outline, from_brain_m - _SKULL_M, -air - _SKULL_M], axis=0), step_m)
        fields_hz = dipole_fields(body * (_TISSUE_AGAINST_AIR * _LARMOR_HZ))
        to_index = np.column_stack([np.eye(3), np.negative(_LOW_M)]) / step_m
        return Grid(np.concatenate([fields_hz, self.scalp * soft[..., None]], -1, dtype=np.float32), to_index)

    @cached_property
    def _shim(self) -> Real:
        brain = self._brain > 0.5
        field_hz = self._body.values[brain][:, :6] @ direction_weights(np.array([0, 0, 1.0]))
        return np.asarray(-np.linalg.lstsq(shim_terms(self._points_m[brain].astype(float)), field_hz)[0])

    def shim_hz(self, points_m: Real) -> Real:
        """Return the shim's field at 3 T, at points of the scanner: the best for the brain at rest."""
        return shim_terms(points_m) @ self._shim

    def sample(self, points_m: Real, b0: Real) -> tuple[Real, Real]:
        """Return the four tissues' fractions [..., 4], and the head's own field in Hz at 3 T.

        The points, and the unit vector along B0, are in the head's frame.
        """
        body = self._body(points_m)
        fractions = np.concatenate([self.tissues(points_m), body[..., 6:]], axis=-1)
        return fractions, body[..., :6] @ direction_weights(b0)

    def patch(self, points_m: Real) -> Real:
        """Return how far each point belongs to the active region, from 0 to 1."""
        return fraction(depth_m(points_m, self.active_m, (0.015, 0.015, 0.024)))
