"""Finding a prescan of straight lines in a sequence of spirals, where no label marks it."""

from dataclasses import replace

import numpy as np

from rtcorr.formats.pulseq.echoes import is_image
from rtcorr.formats.pulseq.excitations import Excitation, Train
from rtcorr.scan.geometry import Warn

# A path's length over the distance between its ends. A line with ramps and blips stays under the first.
_STRAIGHT, _WOUND = 1.2, 3.0
# A path shorter than this, in cycles/m, encodes nothing.
_STILL_PER_M = 1.0


def with_prescan_labelled(excitations: list[Excitation], warn: Warn) -> list[Excitation]:
    """Return the excitations, with REF on the ADCs of those that read lines while others read spirals.

    Such lines have their own contrast, and would spoil an image that they were gridded into.
    """
    windings = {train: _winding(train) for train in dict.fromkeys(one.train for one in excitations)}
    if max(windings.values(), default=0) < _WOUND:
        return excitations
    labelled = {train: _as_reference(train) for train, own in windings.items() if 0 < own < _STRAIGHT}
    if labelled:
        warn(
            "the sequence reads straight lines beside its spirals, which are taken as a calibration of the "
            "coils and not as a field map; label them with REF, or with NAV if they are navigators"
        )
    return [one._replace(train=labelled.get(one.train, one.train)) for one in excitations]


def _winding(train: Train) -> float:
    """Return the most that any ADC of an image winds, or 0 if none moves."""
    windings = [0.0]
    for k in (adc.k_per_m for adc in train if is_image(adc)):
        if (length := np.linalg.norm(np.diff(k, axis=0), axis=1).sum()) > _STILL_PER_M:
            windings.append(float(length / max(np.linalg.norm(k[-1] - k[0]), 1e-3 * length)))
    return max(windings)


def _as_reference(train: Train) -> Train:
    return tuple(
        replace(adc, labels=adc.labels | {"REF": 1, "IMA": 0}) if is_image(adc) else adc for adc in train
    )
