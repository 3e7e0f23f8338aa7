"""The k-space area that each sample stands for, on any 2D trajectory."""

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull, KDTree, QhullError

from rtcorr.fourier.interpolation import KaiserBessel
from rtcorr.runtime.arrays import Real

# A grid as coarse as the image's 1.25× leaves errors of 10% in the weights.
_KERNEL = KaiserBessel(4, 2.0)
_BETA = 7.0
_ITERATIONS = 30
_NYQUIST_GAP = 0.5
_CENTRE_RADIUS = 8.0


def _gaps(k: Real, radius: float) -> Real:
    """Return the distance to the nearest sample, from places within `radius` that the samples surround."""
    steps = np.linspace(-radius, radius, 97)
    places = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    places = places[np.hypot(*places.T) <= radius]
    try:
        faces = ConvexHull(k).equations
        # Only places beyond the largest circle inside the hull need to be held against each of its faces.
        inside = np.hypot(*places.T) + faces[:, 2].max() < -1
        inside[~inside] = np.all(places[~inside] @ faces[:, :2].T < -1 - faces[:, 2], axis=1)
        places = places[inside]
    except QhullError:  # The samples lie on one line.
        pass
    tree = KDTree(k, balanced_tree=False, compact_nodes=False)
    return np.asarray(tree.query(places)[0]) if len(places) else np.zeros(1)


def centre_undersampling(k: Real) -> float:
    """Return the widest gap near the centre of k-space, in units of the Nyquist spacing.

    A variable-density spiral is fully sampled there; an accelerated one, or one missing a shot, is not.
    """
    return float(_gaps(k, min(_CENTRE_RADIUS, np.abs(k).max() / 2)).max() / _NYQUIST_GAP)


def sample_spacing(k: Real) -> float:
    """Return the spacing of the trajectory's sparser regions in cycles/FOV, but no less than 1."""
    return max(float(np.percentile(_gaps(k, np.abs(k).max()), 90)) / _NYQUIST_GAP, 1.0)


def density_weights(k: Real, spacing: float) -> Real:
    """Return each sample's area in (cycles/FOV)², for `k` of shape (sample, 2).

    Iterates ``w ← w / (w ⊛ kernel)`` (Pipe and Menon, MRM 41:179, 1999). The kernel is widened to the
    `sample_spacing`, or the sparse edge of a variable-density spiral would be underweighted.
    """
    scale = _KERNEL.oversampling / spacing
    (row, along_x), (column, along_y) = (_KERNEL.taps(k[:, axis] * scale, _BETA) for axis in (0, 1))
    taps = np.arange(_KERNEL.width)
    rows, columns = row[:, None] - row.min() + taps, column[:, None] - column.min() + taps
    points = rows[:, :, None] * (columns.max() + 1) + columns[:, None, :]
    values = along_x[:, :, None] * along_y[:, None, :]
    spread = csr_array((values.ravel(), points.ravel(), np.arange(len(k) + 1) * taps.size**2))
    weights = np.ones(len(k))
    for _ in range(_ITERATIONS):
        weights /= spread @ (spread.T @ weights)
    return np.asarray(weights * _KERNEL.spectrum(np.zeros(1), _BETA) ** 4 / scale**2)
