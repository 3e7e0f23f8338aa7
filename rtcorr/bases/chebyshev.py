"""Chebyshev polynomials in time, for any phase (Chen, Sica and Meyer)."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from rtcorr.bases.basis import Basis, Expansion, SmoothBasis, tail_errors
from rtcorr.bases.joint import JointSvd
from rtcorr.bases.target import Target
from rtcorr.fields.phase import Phase
from rtcorr.fourier.direct import EncodingMatrix
from rtcorr.runtime.arrays import Complex, Real

_DEGREE = 12
_ROWS_PER_TURN = 16
_MOST_ROWS = 1 << 16


@dataclass(frozen=True, slots=True)
class TimeCourses:
    """Each time course as a polynomial in time. It is equal for all slices and runs with one readout."""

    start_s: float
    stop_s: float
    series: tuple[tuple[float, ...], ...]
    """Chebyshev coefficients, by degree and then by time course."""

    @staticmethod
    def fit(courses: Real) -> "TimeCourses":
        start_s, stop_s = float(courses[0].min()), float(courses[0].max()) + 1e-12
        some = courses[:, :: max(courses.shape[1] // 8000, 1) | 1]
        polynomials = TimeCourses(start_s, stop_s, ()).polynomials(some[0], _DEGREE + 1)
        series = np.linalg.lstsq(polynomials.T, some.T)[0]
        return TimeCourses(start_s, stop_s, tuple(map(tuple, series.tolist())))

    def polynomials(self, times_s: Real, count: int) -> Real:
        """Return T_k, shape (count, time), with the readout scaled to ±1."""
        scaled = np.clip(2 * (times_s - self.start_s) / (self.stop_s - self.start_s) - 1, -1, 1)
        return np.asarray(chebyshev.chebvander(scaled, count - 1).T)

    def at(self, times_s: Real) -> Real:
        """Return the time courses, shape (term, time)."""
        return np.asarray(np.array(self.series).T @ self.polynomials(times_s, len(self.series)))

    def scales(self) -> Real:
        """Return each time course's greatest size."""
        return np.asarray(np.abs(self.at(np.linspace(self.start_s, self.stop_s, 33))).max(axis=1) + 1e-30)

    def nodes(self, count: int) -> tuple[Real, Real]:
        """Return the time courses at the zeros of T_count, and the matrix [node, k] to their series."""
        times_s = self.start_s + (self.stop_s - self.start_s) * (chebyshev.chebpts1(count) + 1) / 2
        return self.at(times_s), self.polynomials(times_s, count).T * (2 - (np.arange(count) == 0)) / count


class Chebyshev(Expansion):
    """``b_k = T_k(t)``, and c_k(r) is the k-th coefficient of the pixel's own W.

    What a time course does beyond its polynomial, such as differ between shots, is the *ripple*. Where that
    matters, each term is multiplied by the few of the ripple's own SVD.
    """

    def __init__(self, target: Target, tolerance: float) -> None:
        self._target, phase = target, target.phase
        self._courses = courses = TimeCourses.fit(phase.time_courses)
        smooth = courses.at(phase.time_courses[0])
        self._scales = courses.scales()
        turns = np.abs(phase.maps).max(axis=(1, 2)) * self._scales
        # Tables span powers of two, so that slices share them.
        reaches = tuple(np.exp2(np.ceil(np.log2(np.maximum(turns, 0.25)))).tolist())
        tabled = len(reaches) <= 2 and np.prod(2 * _ROWS_PER_TURN * np.array(reaches)) <= _MOST_ROWS
        self._table = coefficient_table(courses, reaches) if tabled and not target.decay else None
        self._count = node_count(turns.sum() + (4 * target.decay.turns if target.decay else 0))

        some = slice(None, None, max(target.pixel_weights.size // 2000, 1) | 1)
        energies = target.pixel_weights.ravel()[some] @ np.abs(self._coefficients(some, self._count)) ** 2
        self.errors = tail_errors(energies * np.r_[1, np.full(len(energies) - 1, 0.5)], 1e-5)

        self._ripple: Basis | None = None
        ripple = Phase(phase.maps, phase.time_courses - smooth)
        if ripple.rms_rad(target.pixel_weights, target.sample_weights) > tolerance / 2:
            basis = JointSvd(replace(target, phase=ripple, decay=None)).within(tolerance / 2)
            self._ripple = SmoothBasis("svd", basis.spatial(), lambda c: basis.temporal(c - courses.at(c[0])))

    def _coefficients(self, pixels: slice, terms: int) -> Complex:
        """Return c_k, shape (pixel, term)."""
        features = self._target.features[:, pixels]
        if table := self._table:
            spline = scipy.interpolate.NdBSpline(table.t, table.c[..., : 2 * terms], 3)
            return np.asarray(spline(features.T * self._scales), np.float32).view(np.complex64)
        nodes, to_series = self._courses.nodes(self._count)
        return self._target.waves(features, nodes).times(to_series[:, :terms].astype(np.complex64))

    def basis(self, terms: int) -> SmoothBasis:
        terms, courses = min(terms, len(self.errors)), self._courses
        spatial = self._coefficients(slice(None), terms).T.reshape(terms, *self._target.pixel_weights.shape)
        basis = SmoothBasis("chebyshev", spatial, lambda c: courses.polynomials(c[0], terms).astype("F"))
        return SmoothBasis.product("chebyshev", basis, self._ripple) if self._ripple else basis


def node_count(turns: float) -> int:
    """A phase of up to n turns, either way from the readout's middle, needs a little over 2π n terms."""
    return int(8 * turns) + 16


@lru_cache(8)
def coefficient_table(courses: TimeCourses, reaches: tuple[float, ...]) -> "scipy.interpolate.NdBSpline":
    """Return the coefficients, real beside imaginary, against each term's greatest phase in turns."""
    nodes, to_series = courses.nodes(node_count(sum(reaches)))
    axes = [np.linspace(-reach, reach, int(2 * reach * _ROWS_PER_TURN) + 1) for reach in reaches]
    rows = np.array(np.meshgrid(*axes, indexing="ij"))
    waves = EncodingMatrix(rows.reshape(len(axes), -1), nodes / courses.scales()[:, None])
    table = waves.times(to_series.astype(np.complex64)).view(np.float32).reshape(*rows.shape[1:], -1)
    knots = []
    for axis, turns in enumerate(axes):
        spline = scipy.interpolate.make_interp_spline(turns, table, axis=axis)
        table = np.moveaxis(spline.c, 0, axis)
        knots.append(spline.t)
    return scipy.interpolate.NdBSpline(tuple(knots), table, 3)
