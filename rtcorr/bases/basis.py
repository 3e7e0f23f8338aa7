"""What every basis offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from rtcorr.runtime.arrays import Array, Complex, Matrix, Real
from rtcorr.runtime.elementwise import multiply, multiply_add

Modulator = Callable[[int, Complex, Complex], None]
"""``(term, values, out)`` writes ``values * b_term`` to `out`."""
Table = tuple[Complex, Complex]
"""Some terms' b_l and c_l, as `Basis.temporal` and `Basis.spatial` give them."""


class Basis(ABC):
    """``Σ_l b_l c_l(r)``: a `Target`, in `terms` terms. Time courses have shape (m, ...), as in its phase."""

    method: str
    """The name by which users choose it."""
    terms: int

    @abstractmethod
    def spatial(self) -> Complex:
        """Return c_l, shape (term, x, y)."""

    @abstractmethod
    def temporal(self, courses: Real) -> Complex:
        """Return b_l, shape (term, ...)."""

    @abstractmethod
    def modulator(self, courses: Real) -> Modulator:
        """Return the multiplication by b_l at these time courses."""

    @abstractmethod
    def accumulate(self, term: int, image: Complex, out: Complex) -> None:
        """``out += c_term(r) * image``."""

    def tables(self, courses: Real) -> list[Table]:
        """Return all terms, in groups; or none if they are not stored as arrays."""
        return []


class SmoothBasis(Basis):
    """A basis whose terms each cover the image. `temporal` takes courses[m, sample]."""

    def __init__(self, method: str, spatial: Complex, temporal: Callable[[Real], Complex]) -> None:
        self.method, self.terms = method, len(spatial)
        self._spatial, self._temporal = np.ascontiguousarray(spatial, np.complex64), temporal
        self._maps = list(self._spatial)

    @staticmethod
    def constant(matrix: Matrix) -> "SmoothBasis":
        """Return the basis of no field."""
        spatial = np.ones((1, *matrix), np.complex64)
        return SmoothBasis("none", spatial, lambda courses: np.ones_like(courses[:1], np.complex64))

    @staticmethod
    def product(method: str, one: Basis, other: Basis) -> "SmoothBasis":
        """Return the basis of the product of two targets."""
        spatial = pairs(one.spatial(), other.spatial())
        return SmoothBasis(method, spatial, lambda c: pairs(one.temporal(c), other.temporal(c)))

    def spatial(self) -> Complex:
        return self._spatial

    def temporal(self, courses: Real) -> Complex:
        values = self._temporal(courses.reshape(len(courses), -1))
        return np.ascontiguousarray(values, np.complex64).reshape(self.terms, *courses.shape[1:])

    def modulator(self, courses: Real) -> Modulator:
        return modulator_of(self.tables(courses))

    def accumulate(self, term: int, image: Complex, out: Complex) -> None:
        multiply_add(image, self._maps[term], out)

    def tables(self, courses: Real) -> list[Table]:
        return [(self.temporal(courses), self._spatial)]


class Expansion(ABC):
    """A series that can be cut off after any term."""

    errors: Real
    """``errors[L]`` is the weighted RMS error with L terms. Further terms would be lost in rounding."""

    def terms_for(self, error: float) -> int:
        """Return the fewest terms whose weighted RMS error is at most `error`."""
        return max(int(np.sum(self.errors > error)), 1)

    @abstractmethod
    def basis(self, terms: int) -> Basis:
        """Return the first `terms` terms, or all that there are."""

    def within(self, error: float) -> Basis:
        """Return the basis of `terms_for`."""
        return self.basis(self.terms_for(error))


def modulator_of(tables: list[Table]) -> Modulator:
    """Return the multiplication by these tables' b_l."""
    rows = [row for temporal, _ in tables for row in temporal]
    return lambda term, values, out: multiply(values, rows[term], out)


def pairs(one: Array, other: Complex) -> Complex:
    """Return each of one[j, ...] times each of other[l, ...], shape (j·l, ...)."""
    return np.asarray(one[:, None] * other).reshape(-1, *other.shape[1:])


def tail_errors(energies: Real, least: float) -> Real:
    """Return `Expansion.errors` for orthogonal terms, as far as they are above `least`."""
    errors = np.sqrt(np.cumsum(energies[::-1])[::-1] / np.sum(energies))
    return np.asarray(errors[errors > least])
