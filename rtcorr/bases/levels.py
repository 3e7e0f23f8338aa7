"""Kadah's level masks: each pixel is reconstructed at the nearest of L frequencies."""

import warnings

import numpy as np
import scipy

from rtcorr.bases.basis import Basis, Modulator
from rtcorr.bases.target import Target
from rtcorr.runtime.arrays import Complex, Int, Real
from rtcorr.runtime.elementwise import demodulate
from rtcorr.runtime.jit import kernel

_BINS_PER_LEVEL = 16
_FEWEST_BINS = 256


@kernel
def _add_pixels(image: Complex, pixels: Int, out: Complex) -> None:
    source, target = image.reshape(-1), out.reshape(-1)
    for pixel in pixels:
        target[pixel] += source[pixel]


class LevelBasis(Basis):
    """``b_l(t) = exp(2πi f_l t)``, and c_l is the mask of the pixels at level l.

    A level's frequency is the mean of its pixels. The paper's equations 2 and 5 take the bin's lower
    edge, which leaves four times the error. Empty levels are dropped. With further fields, a level is a
    cluster of pixels that are alike in all of them.
    """

    method = "segmented"

    def __init__(self, target: Target, levels: int, spacing: str = "fitted") -> None:
        self._target, features, weights = target, target.features, target.pixel_weights.ravel()
        if not target.static:
            bins = _clustered(target.pixel_places(features), weights, levels)
        elif spacing == "uniform":
            bins = _uniform(features[0], levels)
        else:
            bins = _fitted(features[0], weights, levels)
        self._labels = labels = np.unique(bins, return_inverse=True)[1]
        sums = np.array([np.bincount(labels, weights * feature) for feature in features])
        self._levels = sums / np.bincount(labels, weights)
        self.field_hz: Real = self._levels[0, labels].reshape(target.pixel_weights.shape)
        """The first map, as the levels render it."""
        self.terms = self._levels.shape[1]
        order = np.argsort(labels, kind="stable").astype(np.uint32)
        self._masks = np.split(order, np.cumsum(np.bincount(labels))[:-1])

    def spatial(self) -> Complex:
        masks = self._labels == np.arange(self.terms)[:, None]
        return np.asarray(masks.reshape(-1, *self.field_hz.shape), np.complex64)

    def temporal(self, courses: Real) -> Complex:
        waves = self._target.waves(self._levels, courses.reshape(len(courses), -1))
        return waves.dense().reshape(-1, *courses.shape[1:])

    def modulator(self, courses: Real) -> Modulator:
        # Computed on the fly: a table per level would be slower to read, and large.
        assert not self._target.decay
        flat = np.ascontiguousarray(courses, np.float32).reshape(len(courses), -1)
        if len(courses) > 1:
            rows = self._levels.T.astype(np.float32)
            return lambda term, values, out: demodulate(values, rows[term] @ flat, 1.0, out)
        times_s, frequencies_hz = flat[0], self._levels[0].tolist()
        return lambda term, values, out: demodulate(values, times_s, frequencies_hz[term], out)

    def accumulate(self, term: int, image: Complex, out: Complex) -> None:
        _add_pixels(image, self._masks[term], out)


def _clustered(places: Real, weights: Real, levels: int) -> Int:
    """Return each pixel's cluster, by Lloyd's method from even steps along the widest axis."""
    drawn = np.random.default_rng(0).choice(len(places), max(2000, 16 * levels), p=weights / weights.sum())
    some = places[drawn][np.argsort(places[drawn, np.argmax(places[drawn].var(axis=0))])]
    starts = some[(np.arange(levels) * 2 + 1) * len(some) // (2 * levels)]
    with warnings.catch_warnings(action="ignore"):  # A cluster may be empty.
        centres = scipy.cluster.vq.kmeans2(some, starts, minit="matrix")[0]
    return np.asarray(scipy.cluster.vq.vq(places, centres)[0])


def _uniform(field: Real, levels: int) -> Int:
    scaled = (field - field.min()) * (levels / (np.ptp(field) or 1))
    return np.asarray(np.minimum(scaled.astype(np.int64), levels - 1))


def _fitted(field: Real, weights: Real, levels: int) -> Int:
    """Merge sparse levels and split crowded ones, to the least squared error on a fine histogram."""
    bins = np.unique(_uniform(field, max(_BINS_PER_LEVEL * levels, _FEWEST_BINS)), return_inverse=True)[1]
    if bins.max() < levels:
        return bins
    count, first, second = (np.r_[0, np.cumsum(np.bincount(bins, weights * field**n))] for n in range(3))
    return np.asarray(np.searchsorted(_best_edges(count, first, second, levels), bins, side="right"))


@kernel
def _best_edges(count: Real, first: Real, second: Real, levels: int) -> Int:
    """Return the first bin of each level, by dynamic programming over cumulative moments."""
    bins = count.size - 1
    cost = np.full(bins + 1, np.inf)
    cost[0] = 0
    starts = np.zeros((levels + 1, bins + 2), np.int32)
    for level in range(1, levels + 1):
        previous, cost = cost, np.full(bins + 1, np.inf)
        starts[level, bins + 1] = bins
        for stop in range(bins, level - 1, -1):
            # The best start moves only forward with more levels or more bins (Knuth's bound).
            high = min(starts[level, stop + 1], stop - 1)
            starts[level, stop] = high
            for start in range(min(max(starts[level - 1, stop], level - 1), high), high + 1):
                spread = (first[stop] - first[start]) ** 2 / max(count[stop] - count[start], 1e-300)
                total = previous[start] + second[stop] - second[start] - spread
                if total < cost[stop]:
                    cost[stop], starts[level, stop] = total, start
    edges, stop = np.empty(levels, np.int64), bins
    for level in range(levels, 0, -1):
        stop = edges[level - 1] = starts[level, stop]
    return edges
