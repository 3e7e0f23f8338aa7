"""The measures by which images are compared."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter

from rtcorr.runtime.arrays import Array, Bool


def image_error(image: Array, reference: Array, mask: Bool) -> float:
    """Return the RMS difference of magnitudes in `mask`, at the best scale, over the reference's RMS."""
    a, b = np.abs(image[mask]).astype(np.float64), np.abs(reference[mask]).astype(np.float64)
    if not (a.any() and b.any()):
        return float(a.any() or b.any())
    return float(np.linalg.norm(a * (a @ b) / (a @ a) - b) / np.linalg.norm(b))


def edge_correlation(image: Array, reference: Array, region: Bool | None = None) -> float:
    """Return the correlation of two slices' magnitudes, each band-passed (Gaussian σ 0.7 px minus σ 5 px)."""
    magnitudes = (np.abs(values).astype(np.float64) for values in (image, reference))
    a, b = (gaussian_filter(m, 0.7) - gaussian_filter(m, 5.0) for m in magnitudes)
    a, b = (a.ravel(), b.ravel()) if region is None else (a[region], b[region])
    return float(np.corrcoef(a, b)[0, 1]) if a.size and a.std() and b.std() else 0.0


def pair_correlation(first: Array, second: Array, uncorrected: Sequence[Array] = ()) -> float:
    """Return the correlation of two magnitudes, where their mean exceeds 10% of its 99th percentile.

    If the two `uncorrected` ones are given, the mean is theirs, so that every map is scored on one mask.
    """
    mean = np.mean(uncorrected or (first, second), axis=0)
    inside = mean > 0.1 * np.percentile(mean, 99)
    a, b = first[inside], second[inside]
    return float(np.corrcoef(a, b)[0, 1]) if a.size and a.std() and b.std() else 0.0
