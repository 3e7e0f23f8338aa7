"""Which slices a multiband frame holds."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from rtcorr.scan.readout import Readout
from rtcorr.scan.single_band import needs_single_band


def _height_mm(readout: Readout, along: Readout) -> float:
    return float(readout.geometry[0] @ along.geometry[3])


def by_height(slices: Mapping[int, Readout], along: Readout) -> list[Readout]:
    """Return a readout of each slice, in order along the normal of another."""
    return sorted(slices.values(), key=lambda readout: _height_mm(readout, along))


def bands_of(readout: Readout, calibrated: Mapping[int, Readout], factor: int) -> list[Readout]:
    """Return a readout of each slice that is excited with this one, in order along the normal."""
    if not calibrated or len(calibrated) % factor:
        raise needs_single_band(factor, len(calibrated))
    height_mm = partial(_height_mm, along=readout)
    ordered, count = by_height(calibrated, readout), len(calibrated) // factor
    groups = [ordered[first::count] for first in range(count)]
    # A frame has the counter and the position of one of its slices, or else the position of their middle.
    for group in groups:
        same = (one for one in group if one.slice == readout.slice)
        if any(abs(height_mm(one) - height_mm(readout)) < 0.1 for one in same):
            return group
    return min(groups, key=lambda group: abs(np.mean(list(map(height_mm, group))) - height_mm(readout)))
