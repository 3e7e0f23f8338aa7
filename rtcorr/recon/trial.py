"""A simulated frame on which a plan measures its own error."""

from functools import lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter

from rtcorr.analysis.quality import image_error
from rtcorr.bases.basis import Basis
from rtcorr.bases.weighted import unweighted
from rtcorr.fourier.gridding import Gridder
from rtcorr.recon.operators import LowRank
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import GridEachTerm, Route
from rtcorr.runtime.arrays import Complex, Matrix, Real, phasor

_USUAL_ECHO_S = 0.03


@lru_cache(8)
def texture(matrix: Matrix) -> Real:
    """Return a fixed patchwork with sharp edges, and about the contrast of a brain."""
    noise = np.random.default_rng(0).standard_normal(matrix)
    return np.where(gaussian_filter(noise, np.array(matrix) / 40) > 0, 1.0, 0.5)


class Trial:
    """The noiseless signal of `magnitude` in the problem's field and coils, and its best image.

    Parameters
    ----------
    magnitude
        The object; zero where error does not count.
    fine
        A basis whose own error is negligible, with any Jacobian that the problem has.
    """

    def __init__(self, problem: Problem, gridder: Gridder, fine: Basis, magnitude: Real) -> None:
        self._inside = magnitude > 0
        sampling = problem.sampling
        # Phase at the echo adds to the shortcuts' error. Times that start before zero mean that TE is
        # unknown or refocused, and then a long one is the cautious guess.
        unknown = sampling.centre_s + sampling.times_s.min() < 0
        echo_s = max(_USUAL_ECHO_S, -sampling.times_s.min()) if unknown else sampling.centre_s
        image = magnitude * phasor(problem.fieldmap_hz * (sampling.centre_s - echo_s))
        if decay := problem.terms.decay:
            image = image * decay.at_centre().conj()
        model = LowRank(problem.without_spiral_jacobian(), gridder, unweighted(fine))
        self._data = model.forward(image.astype(np.complex64))
        # Trial coils have unit norm, whatever the real ones have.
        self._norm = np.abs(problem.combination.after) if problem.combination else np.ones(sampling.matrix)
        self._inside &= self._norm > 0
        self._norm = np.where(self._inside, self._norm, 1)
        self._reference = self._image(GridEachTerm(problem, gridder, fine))

    def error(self, route: Route) -> float:
        """Return the route's error against gridding per term with the fine basis."""
        return image_error(self._image(route), self._reference, self._inside)

    def _image(self, route: Route) -> Complex:
        return np.asarray(route(self._data) / self._norm)
