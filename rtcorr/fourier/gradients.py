"""The gradients that a trajectory implies."""

from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError

if TYPE_CHECKING:
    from rtcorr.fourier.sampling import Sampling

# The mean of v², for the parabola v that starts at a, ends at b and has the mean m, as a form in (a, b, m).
_PARABOLA = np.array([[4, -1, -3], [-1, 4, -3], [-3, -3, 36]]) / 30


def squared_integrals(sampling: "Sampling") -> Real:
    """Return ``∫ k̇_i k̇_j dt`` since each excitation's first sample, shape (2, 2, sample), in (cycles/FOV)²/s.

    Between two lines of an echo train nothing is sampled. There the gradient is taken as the parabola that
    joins them, which for a ramp is exact.
    """
    k, times_s = sampling.k, sampling.times_s
    if sampling.lines:
        spans = sorted(sampling.lines.spans, key=lambda span: times_s[span.start])
        if any(times_s[a.stop - 1] >= times_s[b.start] for a, b in pairwise(spans)):
            spans = sampling.lines.spans  # Several excitations.
    else:
        starts = np.r_[np.flatnonzero(np.diff(times_s) < 0) + 1, np.arange(0, len(k) + 1, sampling.shape[1])]
        spans = [slice(*ends) for ends in pairwise(np.unique(starts).tolist())]
    result, excitations = np.zeros((len(k), 2, 2)), 0
    last, last_speed = None, np.zeros(2)
    for span in spans:
        steps_s = np.diff(times_s[span])
        if not (steps_s.size and np.all(steps_s > 0)):
            raise InputError(
                "the gradients follow from the times, which must rise along each shot; check them"
            )
        speeds = np.diff(k[span], axis=0) / steps_s[:, None]
        result[span][1:] = np.cumsum(np.einsum("ni,nj,n->nij", speeds, speeds, steps_s), axis=0)
        if last is not None and (gap_s := times_s[span.start] - times_s[last]) > 0:
            known = np.array([last_speed, speeds[0], (k[span.start] - k[last]) / gap_s])
            result[span] += result[last] + gap_s * known.T @ _PARABOLA @ known
        else:
            excitations += 1
        last, last_speed = span.stop - 1, speeds[-1]
    if sampling.seconds_per_ky and excitations > len(spans) / 2:
        raise InputError(
            "the concomitant field needs an EPI's lines in the order they were read; sort them so"
        )
    return np.moveaxis(result, 0, -1)
