"""Masks of an object, and smooth continuation past its edge."""

import numpy as np
from scipy import ndimage
from scipy.fft import dctn, idctn

from rtcorr.runtime.arrays import Array, Bool, Real, pixel_offsets

_BACKGROUND_FRACTION = 0.1
_RELAXATIONS = 12


def object_mask(magnitude: Real) -> Bool:
    """Return the pixels of a slice that hold signal, and all that they enclose."""
    smooth = ndimage.gaussian_filter(magnitude, 1.0)
    mask = smooth > _BACKGROUND_FRACTION * np.percentile(smooth, 99)
    return np.asarray(ndimage.binary_fill_holes(mask))


def nominal_head(matrix: tuple[int, ...]) -> Bool:
    """Return where an object is assumed to be, when nothing says so."""
    x, y = map(pixel_offsets, matrix)
    return np.asarray(np.hypot(x[:, None], y) <= 0.42)


def without_corners(mask: Bool) -> Bool:
    """Return a spiral's mask without the patches in the corners, which are the object's aliases."""
    x, y = map(pixel_offsets, mask.shape)
    radius, labels = np.hypot(x[:, None], y), ndimage.label(mask)[0]
    central = np.isin(labels, labels[mask & (radius < 0.45)]) & (radius < 0.55)
    return central if central.any() else mask


def volume_mask(volume: Real) -> Bool:
    """Return the object in a magnitude [read, phase, slice]. A slice of noise alone holds none of it."""
    mask = np.stack([without_corners(object_mask(image)) for image in np.moveaxis(volume, -1, 0)], -1)
    faint = np.percentile(volume, 99, axis=(0, 1)) < 0.1 * np.percentile(volume, 99)
    return np.asarray(mask & ~faint)


def extend(values: Array, known: Bool, spacing: Real | None = None) -> Array:
    """Return `values` with the unknown points filled smoothly from the known ones.

    The trailing axes have the shape of `known`, and this `spacing`. Filled values stay within the range
    of the known ones.
    """
    if known.all():
        return values
    nearest = ndimage.distance_transform_edt(~known, spacing, return_distances=False, return_indices=True)
    filled = values[(..., *nearest)]
    axes = tuple(range(-known.ndim, 0))
    if spacing is not None:  # Thick slices are too far apart to be averaged.
        axes = tuple(axis for axis in axes if spacing[axis] < 1.5 * np.sort(spacing)[1])
    for _ in range(_RELAXATIONS):
        filled = np.where(known, values, ndimage.uniform_filter(filled, 3, mode="nearest", axes=axes))
    return np.asarray(filled)


def integrate(along_x: Real, along_y: Real) -> Real:
    """Return the image whose steps between neighbours come nearest to these, by cosine transforms."""
    divergence = np.diff(along_x, axis=0, prepend=0, append=0) + np.diff(along_y, axis=1, prepend=0, append=0)
    x, y = (2 * np.cos(np.pi * np.arange(n) / n) - 2 for n in divergence.shape)
    laplacian = x[:, None] + y
    laplacian[0, 0] = np.inf
    return np.asarray(idctn(dctn(divergence) / laplacian))
