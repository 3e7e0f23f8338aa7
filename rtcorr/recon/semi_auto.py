"""Semi-automatic correction: a local search in frequency round a coarse or stale map (Chen, Sica and Meyer).

An object's phase is smooth, and off-resonance rings its edges with an imaginary part. So each region takes
the offset that leaves the least imaginary part, once the smooth phase is removed.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

from rtcorr.analysis.masks import integrate
from rtcorr.bases.chebyshev import TimeCourses, node_count
from rtcorr.fourier.interpolation import KERNELS
from rtcorr.recon.problem import Problem
from rtcorr.runtime.arrays import Bool, Complex, Real, phasor

# The offsets that are tried, in turns over the readout.
_WIDE = np.linspace(-1.2, 1.2, 25)
_NARROW = np.linspace(-0.6, 0.6, 13)
# Standard deviations of the Gaussians for the smooth phase and its slope, in pixels, and a region, in FOVs.
_PHASE_PIXELS, _SLOPE_PIXELS = 1.4, 4.0
_REGION = 1 / 20
# An offset is taken in full if it lowers the imaginary part by twice this share, and not at all below it.
_CLEAR = 0.05
_ROUNDS = 2


class BaseImages:
    """A frame's Chebyshev base images. A pixel at any frequency is a weighted sum of them."""

    def __init__(self, problem: Problem, data: Complex, reach_hz: float) -> None:
        split, target = problem.split, problem.target
        self._target, self._problem = target, problem
        courses = TimeCourses.fit(target.phase.time_courses)
        turns = np.abs(target.phase.maps).max(axis=(1, 2)) @ np.ptp(target.phase.time_courses, axis=1)
        count = node_count((turns + reach_hz * np.ptp(target.phase.time_courses[0])) / 2) - 8
        self._nodes, to_series = courses.nodes(count)
        gridder = split.sampling.gridder(KERNELS[0])
        factors, weights = gridder.factors(problem.coils.conj()), problem.sample_weights()
        images, one = np.zeros((count, *gridder.matrix), np.complex64), np.empty(gridder.matrix, np.complex64)
        polynomials = courses.polynomials(target.phase.time_courses[0], count)
        for image, polynomial in zip(images, polynomials, strict=True):
            for part in range(len(split.sampling.parts)):
                gridder.combine(part, data, gridder.weights(part, weights * polynomial), factors, one)
                image += one
        # The coefficients are linear in W at the nodes, so the images are recombined by node once.
        self._by_node = to_series.astype(np.complex64) @ images.reshape(count, -1)

    def at(self, change_hz: Real, offsets_hz: Real) -> Complex:
        """Return images[offset, x, y] for the map plus `change_hz`, and plus each offset as well."""
        features = self._target.features.copy()
        features[0] += change_hz.ravel()
        terms = self._target.waves(features, self._nodes).transposed().dense() * self._by_node
        images = (phasor(np.outer(offsets_hz, self._nodes[0])) @ terms).reshape(-1, *change_hz.shape)
        return np.asarray(images * self._problem.phase_at_centre)


def refine_map(problem: Problem, data: Complex, inside: Bool) -> Real:
    """Return a better map for data[coil, sample], whose object lies `inside`. Several coils need weights."""
    readout_s = max(float(np.abs(problem.sampling.times_s).max()), 1e-6)
    base = BaseImages(problem, data / (np.abs(data).max() or 1), (_WIDE[-1] + _NARROW[-1]) / readout_s)
    change_hz, width = np.zeros(inside.shape), _REGION * np.array(inside.shape)
    costs = _imaginary(base.at(change_hz, _WIDE / readout_s))[:, inside].sum(axis=1)
    change_hz += _best(costs, _WIDE) / readout_s
    for _ in range(_ROUNDS):
        imaginary = _imaginary(base.at(change_hz, _NARROW / readout_s))
        costs = gaussian_filter(imaginary * inside, width, axes=(1, 2))
        # Regions count by how sharply their cost rises, which is by how many edges they hold.
        weights = (costs.mean(axis=0) - costs.min(axis=0)) * inside + 1e-30
        weighted = gaussian_filter(_best(costs, _NARROW) * weights, width / 2)
        change_hz += weighted / gaussian_filter(weights, width / 2) / readout_s
    return problem.fieldmap_hz + change_hz


def _imaginary(images: Complex) -> Real:
    # Smoothing misjudges a sloping phase at the object's edge, so the slope goes first.
    middle = images[len(images) // 2]
    steps = (middle[1:] * middle[:-1].conj(), middle[:, 1:] * middle[:, :-1].conj())
    slope_rad = integrate(*(np.angle(gaussian_filter(step, _SLOPE_PIXELS)) for step in steps))
    images = images * phasor(slope_rad / (-2 * np.pi))
    smooth = gaussian_filter(images, _PHASE_PIXELS, axes=(1, 2))
    return np.asarray(np.abs((images * smooth.conj()).imag) / np.maximum(np.abs(smooth), 1e-20))


def _best(costs: Real, offsets: Real) -> Real:
    """Return the offset of least costs[offset, ...], by a parabola, as far as it clearly beats none."""
    least = np.clip(costs.argmin(axis=0), 1, len(offsets) - 2)
    low, middle, high = (np.take_along_axis(costs, (least + n)[None], 0)[0] for n in (-1, 0, 1))
    between = np.clip((low - high) / np.maximum(2 * (low - 2 * middle + high), 1e-30), -1, 1)
    gain = 1 - costs.min(axis=0) / np.maximum(costs[len(offsets) // 2], 1e-30)
    vertex = offsets[least] + between * (offsets[1] - offsets[0])
    return np.asarray(vertex * np.clip(gain / _CLEAR - 1, 0, 1))
