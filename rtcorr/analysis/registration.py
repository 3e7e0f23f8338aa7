"""Rigid registration of two images of one head, whose grids, shading and contrast may differ."""

import numpy as np
from nibabel.affines import apply_affine, voxel_sizes
from scipy import ndimage

from rtcorr.analysis.poses import HEAD_RADIUS_MM, grid_centre_mm, transform_of
from rtcorr.analysis.resampling import Spline
from rtcorr.runtime.arrays import Int, Real

FEWEST_SLICES = 6
"""Fewer cannot tell a move through the slices from a change of contrast."""

# From coarse to fine: the blur's σ, and the width of the window in which the contrasts are matched.
_LEVELS_MM = ((8.0, 70.0), (4.5, 40.0), (2.5, 24.0))
_MOST_STEPS = 25
_SETTLED_MM = 0.01
_LEAST_MATCH = 0.5
_LEAST_OVERLAP = 0.25
_FURTHEST_MM = 40.0


def register(volume: Real, affine: Real, reference: Real, reference_affine: Real) -> Real | None:
    """Return the 4 × 4 transform from a tissue's RAS place in `reference` to its place in `volume`.

    Both are magnitudes [i, j, k]. In each window of a few centimetres the volume is fitted as a · reference
    + b, so shading and even an inverted contrast do no harm. The search starts where the affines put them.
    None means that they cannot be matched: too few slices, too little overlap, or too little likeness.
    """
    if min(*volume.shape, *reference.shape) < FEWEST_SLICES or not (volume.any() and reference.any()):
        return None
    to_reference, centre_mm = np.eye(4), grid_centre_mm(volume.shape, affine)
    volume, reference = _scaled(volume), _scaled(reference)
    for blur_mm, window_mm in _LEVELS_MM:
        level = _Level(volume, affine, reference, reference_affine, blur_mm, window_mm)
        for _ in range(_MOST_STEPS):
            step, match, overlap = level.step(to_reference)
            to_reference = to_reference @ transform_of(np.r_[step[:3], step[3:] / HEAD_RADIUS_MM], centre_mm)
            if np.abs(step).max() < _SETTLED_MM * blur_mm / _LEVELS_MM[-1][0]:
                break
    far = np.linalg.norm(apply_affine(to_reference, centre_mm) - centre_mm) > _FURTHEST_MM
    if far or match < _LEAST_MATCH or overlap < _LEAST_OVERLAP:
        return None
    return np.linalg.inv(to_reference)


def _scaled(volume: Real) -> Real:
    return np.asarray(volume / volume[volume >= volume.mean()].mean(), np.float32)


def _blurred(volume: Real, affine: Real, blur_mm: float, strides: Int) -> Real:
    """Return some of the blurred voxels. Each axis is thinned before the next is blurred, to spare work."""
    for axis, (sigma, stride) in enumerate(zip(blur_mm / voxel_sizes(affine), strides, strict=True)):
        volume = ndimage.gaussian_filter1d(volume, sigma, axis, mode="nearest", truncate=3)
        volume = volume.take(range(0, volume.shape[axis], stride), axis)
    return volume


def _depth_weights(voxels: Real, shape: tuple[int, ...], margin: Real) -> Real:
    """Return weights that fall to zero at a volume's faces, where the blur lacks data."""
    last = np.array(shape) - 1
    depth = np.minimum(voxels, last - voxels) - np.minimum(margin, last / 4) + 0.5
    return np.asarray(np.clip(depth, 0, 1).prod(axis=1))


class _Level:
    """Both images at one blur, compared on some of the volume's voxels."""

    def __init__(
        self, volume: Real, affine: Real, reference: Real, other: Real, blur_mm: float, window_mm: float
    ) -> None:
        strides = np.maximum(np.rint(1.6 * blur_mm / voxel_sizes(affine)), 1).astype(int)
        values = _blurred(volume, affine, blur_mm, strides)
        self._values, self._shape = values.ravel().astype(np.float64), values.shape
        voxels = np.indices(values.shape, np.float64).reshape(3, -1).T * strides
        self._window = 2 * np.maximum(window_mm / 2 // (strides * voxel_sizes(affine)), 1).astype(int) + 1
        self._head = self._values > 0.2
        self._weights = _depth_weights(voxels, volume.shape, blur_mm / voxel_sizes(affine))
        self._points_mm = apply_affine(affine, voxels)
        self._arms = (self._points_mm - grid_centre_mm(volume.shape, affine)) / HEAD_RADIUS_MM
        # A spline is close to a blurred image whose samples are up to one σ apart.
        strides = np.maximum(blur_mm // voxel_sizes(other), 1).astype(int)
        reference, other = _blurred(reference, other, blur_mm, strides), other @ np.diag([*strides, 1])
        self._reference, self._to_voxels = Spline(reference), np.linalg.inv(other)
        self._faces = (reference.shape, blur_mm / voxel_sizes(other))

    def step(self, to_reference: Real) -> tuple[Real, float, float]:
        """Return a Gauss-Newton step in mm, the mean local r², and the share of the head that is in both."""
        to_voxels = self._to_voxels @ to_reference
        voxels = apply_affine(to_voxels, self._points_mm)
        weights = self._weights * _depth_weights(voxels, *self._faces)
        if not (used := self._head & (weights > 0)).any():
            return np.zeros(6), 0.0, 0.0
        theirs, ours, count = self._reference.at(voxels).astype(np.float64), self._values, self._sum(weights)
        slopes = self._reference.slopes(voxels[used]) @ to_voxels[:3, :3]
        columns = np.zeros((6, len(ours)))
        columns[:, used] = np.hstack([slopes, np.cross(self._arms[used], slopes)]).T

        def mean(values: Real) -> Real:
            return np.asarray(self._sum(weights * values) / (count + 1e-9))

        our_mean, their_mean = mean(ours), mean(theirs)
        our_variance = mean(ours**2) - our_mean**2 + 1e-4
        their_variance = mean(theirs**2) - their_mean**2 + 1e-4
        covariance = mean(ours * theirs) - our_mean * their_mean
        gain, match = covariance / their_variance, covariance**2 / (our_variance * their_variance)
        residual = ours - our_mean - gain * (theirs - their_mean)
        jacobian = gain * (columns - [mean(column) for column in columns])
        # A window counts by how well it fits, so tissue that only one image shows counts little.
        weighted = jacobian * (used * weights / (our_variance * (1.05 - np.minimum(match, 1))))
        step = np.linalg.lstsq(weighted @ jacobian.T, weighted @ residual, rcond=1e-6)[0]
        overlap = weights[used].sum() / self._weights[self._head].sum()
        return step, float(np.average(match[used], weights=weights[used])), float(overlap)

    def _sum(self, values: Real) -> Real:
        summed = ndimage.uniform_filter(values.reshape(self._shape), self._window, mode="constant")
        return np.asarray(summed.ravel())
