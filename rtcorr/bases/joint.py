"""The SVD basis for several fields at once, from their joint histogram (Fessler and Noll, section 3.2)."""

import numpy as np

from rtcorr.bases.basis import Expansion, SmoothBasis, tail_errors
from rtcorr.bases.target import Target
from rtcorr.runtime.arrays import Complex, Real
from rtcorr.runtime.errors import InputError

_MOST_POINTS = 1 << 14
# A bin's width in turns, and how many bins that may make. Bins widen until they are few enough.
_WIDTHS = ((1 / 20, 200), (1 / 8, 1200), (1 / 4, 3000))
_MOST_ACROSS = 128
_WEIGHT_FLOOR = 1e-3


class JointSvd(Expansion):
    """The SVD between the occupied bins of pixels and of samples, extended to all of both by projection."""

    def __init__(self, target: Target) -> None:
        self._target = target
        features, courses = target.features, target.phase.time_courses
        self._features, by_pixel = _histogram(features, target.pixel_places(features), target.pixel_weights)
        self._courses, by_sample = _histogram(courses, target.sample_places(courses), target.sample_weights)
        matrix = by_pixel[:, None] * target.waves(self._features, self._courses).dense() * by_sample
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        self.errors = tail_errors(values**2, 1e-5)
        useful = slice(len(self.errors))
        self._to_spatial = by_sample[:, None] * right[useful].conj().T
        self._to_temporal = by_pixel[:, None] * left[:, useful].conj() / values[useful]
        self._spatial: Complex = np.empty(0, np.complex64)

    def basis(self, terms: int) -> SmoothBasis:
        target, features, weights = self._target, self._features, self._to_temporal[:, :terms]
        if len(self._spatial) < weights.shape[1]:
            spatial = target.waves(target.features, self._courses).times(self._to_spatial[:, : terms + 4])
            self._spatial = spatial.T.reshape(-1, *target.pixel_weights.shape)

        def temporal(courses: Real) -> Complex:
            return target.waves(features, courses).transposed().times(weights).T

        return SmoothBasis("svd", self._spatial[:terms].copy(), temporal)


def _histogram(values: Real, places: Real, weights: Real) -> tuple[Real, Real]:
    """Return one of values[m, i] from each occupied bin, and the root of the bin's share of the weight.

    A bin's mean would hide what varies by less than its width.
    """
    random = np.random.default_rng(0)
    chosen = random.permutation(len(places))[:_MOST_POINTS]
    chosen = np.r_[chosen, places.argmin(axis=0), places.argmax(axis=0)]
    values, places, weights = values[:, chosen], places[chosen], weights.ravel()[chosen]
    names = random.integers(1 << 40, size=places.shape[1])
    width = min(max(float(np.ptp(places, axis=0).max()), 1e-9) / _MOST_ACROSS, _WIDTHS[0][0] / 2)
    while True:
        cells = np.rint(places / width).astype(np.int64) @ names
        _, firsts, bins = np.unique(cells, return_index=True, return_inverse=True)
        if bins.max() < next((most for widest, most in _WIDTHS if width <= widest), np.inf):
            break
        width *= 1.3
    if width > _WIDTHS[-1][0]:
        raise InputError("the fields are too varied to be split into terms; check their units, or use exact")
    shares = np.abs(np.bincount(bins, weights))
    return values[:, firsts], np.sqrt(shares / shares.sum() + _WEIGHT_FLOOR / len(shares))
