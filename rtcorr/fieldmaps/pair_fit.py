"""Fitting a field and a rigid motion to two images of opposite phase encoding, on ever finer grids."""

from dataclasses import replace

import numpy as np

from rtcorr.fieldmaps.fieldmap import spacing_mm
from rtcorr.fieldmaps.pair_level import Level
from rtcorr.fieldmaps.pair_model import Distorted, Estimate, Fit, Likeness

# The weight of the displacement's squared gradient, against squared differences of images that reach 1.
# Coarse grids are stiffer, so that a part does not slide onto the wrong partner.
_STIFFNESS, _COARSE_STIFFNESS = 0.004, 0.02
_FEWEST_VOXELS = 8
_COARSE_STEPS, _FINE_STEPS = 12, 6
# To save time, gradient echoes are ruled out before the finest grid if they mismatch this many times more.
_HOPELESS = 1.5


def fit_pair(first: Distorted, second: Distorted) -> tuple[Fit, Likeness]:
    """Return the field and the motion under which two images agree best, and how alike they then are.

    Few headers tell a gradient echo for sure, and a phantom's may hardly decay. So unless a scan is known
    to be a spin echo, both kinds are fitted, and the one with less mismatch is kept.
    The images of the result have only their Jacobians applied, so they show what each scan has lost.
    """
    if not (first.echo and second.echo):
        return _best_fit(first, second, kinds=(False,))
    usual = _best_fit(first, second, kinds=(False, True))
    if not usual[0].estimate.gradient_echo:
        return usual
    # To allow for too little decay does more harm than too much, so half the T2* is tried as well.
    a, b = replace(first, echo=first.echo.faster()), replace(second, echo=second.echo.faster())
    return min(usual, _best_fit(a, b, kinds=(True,)), key=lambda result: result[1].mismatch)


def _best_fit(first: Distorted, second: Distorted, kinds: tuple[bool, ...]) -> tuple[Fit, Likeness]:
    """Return what `fit_pair` does, among these values of `Estimate.gradient_echo`."""
    voxel_mm = spacing_mm(first.affine)[0]
    starts = [Estimate(np.zeros((1, 1, 1), np.float32), np.eye(4), np.zeros(5), 0.0, kind) for kind in kinds]
    for halvings in range(int(np.log2(len(first.values) / _FEWEST_VOXELS)), 0, -1):
        a, b = (image.coarser(voxel_mm * 2**halvings) for image in (first, second))
        level = Level(a, b, _COARSE_STIFFNESS)
        starts = [level.descend(start, _COARSE_STEPS).estimate for start in starts]
        if halvings == 1 and len(starts) > 1:
            plain, with_decay = (level.likeness(start).mismatch for start in starts)
            if with_decay > _HOPELESS * plain:
                starts.pop()
    finest = Level(first, second, _STIFFNESS)
    fits = (finest.descend(start, _FINE_STEPS) for start in starts)
    results = [(finest.with_losses(fit), finest.likeness(fit.estimate)) for fit in fits]
    return min(results, key=lambda result: result[1].mismatch)
