"""Where the field's slope pushes the echo out of k-space.

A slope g moves a pixel's samples from k to k + g t. Once those no longer surround k = 0, the pixel's signal
is never refocused. A solver then has little but its model's errors to go by, so there it gives way to one
pass.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from rtcorr.fourier.sampling import ALIASED
from rtcorr.recon.problem import Problem
from rtcorr.runtime.arrays import Real

_DIRECTIONS, _SLOPES, _SAMPLES = 16, 33, 2000
# The margins between which the limit sets in. It is early for lines, where one pass has the exact Jacobian.
_LINES_MARGINS, _OTHER_MARGINS = (0.8, 0.2), (0.25, 0.0)


def echo_margin(problem: Problem) -> Real:
    """Return how far inside its moved samples each pixel's k = 0 lies, shape (x, y).

    It is in units of the reach of k-space: 1 with no slope, and negative once the echo has left.
    """
    sampling = problem.sampling
    reach = np.maximum(np.abs(sampling.k).max(axis=0), 1)
    slopes = np.array(np.gradient(problem.effective_hz)) * (sampling.matrix / reach)[:, None, None]
    # From the last sample back, since the margin is most often set there.
    some = np.arange(len(sampling.k))[:: -(len(sampling.k) // _SAMPLES | 1)]
    k, times_s = sampling.k[some] / reach, sampling.since_excitation_s[some]
    nodes = np.linspace(-1, 1, _SLOPES) * max(np.hypot(*slopes).max(), 1e-9)
    angles = 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    margins = []
    for direction in np.column_stack([np.cos(angles), np.sin(angles)]):
        along = k @ direction
        farthest = np.max(along + nodes[:, None] * times_s, axis=1)
        # Partial Fourier's short side counts from what it has with no slope.
        margins.append(np.interp(np.tensordot(direction, slopes, 1), nodes, farthest) / max(along.max(), 0.1))
    return np.asarray(np.min(margins, axis=0))


def one_pass_share(problem: Problem) -> Real:
    """Return 0 where the echo is well inside k-space, rising to 1 where it has left, shape (x, y).

    It is 0 throughout where one pass would be wrong: for aliased scans, decay, and fields that are measured.
    """
    if problem.sampling.gap > ALIASED or problem.terms.decay or problem.terms.measured:
        return np.zeros(problem.mask.shape, np.float32)
    safe, lost = _LINES_MARGINS if problem.sampling.lines else _OTHER_MARGINS
    loss = np.clip((safe - echo_margin(problem)) / (safe - lost), 0, 1)
    return np.asarray(gaussian_filter(loss, 1), np.float32)
