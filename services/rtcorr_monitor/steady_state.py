"""Finding the volumes at a run's start whose magnetisation has not yet reached its steady state."""

from collections.abc import Sequence

import numpy as np

from rtcorr.runtime.arrays import Bool, Real

FOLLOWERS = 5
"""A volume is held against this many after it, so the verdict on it is final once they have come."""

# An excess of half a voxel's noise adds a quarter of one volume's variance, which tSNR hardly feels.
_EXCESS_OF_NOISE = 0.5
_LEAST_EXCESS = 1e-3
_DEVIATION_PER_MAD = 1.4826


def count_unsteady(volumes: Sequence[Real], mask: Bool) -> int:
    """Return how many leading volumes are brighter than those that follow. The last one never counts."""
    # The sum over the whole volume is not changed by a head that moves out of the mask.
    signals = [volume.sum(dtype=np.float64) / mask.sum() for volume in volumes]
    for index in range(len(volumes) - 1):
        last = min(index + FOLLOWERS, len(volumes) - 1)
        level = np.median(signals[index + 1 : last + 1])
        change = (volumes[last] - volumes[last - 1] * (signals[last] / signals[last - 1]))[mask]
        noise = _DEVIATION_PER_MAD * np.median(np.abs(change)) / np.sqrt(2)
        if signals[index] - level <= max(_EXCESS_OF_NOISE * noise, _LEAST_EXCESS * level):
            return index
    return len(volumes) - 1
