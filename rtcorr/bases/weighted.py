"""A basis for a target times the weight ``1 + Σ_j maps_j(r) courses_j(n)``, such as a spiral's Jacobian.

The 1 keeps its own basis, of any kind. The rest is small, and takes a few further terms. The weight's time
courses follow those of the phase.
"""

import numpy as np

from rtcorr.bases.basis import Basis, Expansion, Modulator, SmoothBasis, Table, pairs
from rtcorr.bases.target import Target
from rtcorr.runtime.arrays import Complex, Real

_LEAST_ERROR = 1e-6
# The fit looks at about so many samples.
_SAMPLES = 4000


class Weighted(Basis):
    """The terms of `plain`, and then those that are `added`. The phase has `phases` time courses."""

    def __init__(self, plain: Basis, added: SmoothBasis, phases: int) -> None:
        self.method, self.terms = plain.method, plain.terms + added.terms
        self.plain, self.added, self._phases = plain, added, phases

    def spatial(self) -> Complex:
        return np.concatenate([self.plain.spatial(), self.added.spatial()])

    def temporal(self, courses: Real) -> Complex:
        return np.concatenate([self.plain.temporal(courses[: self._phases]), self.added.temporal(courses)])

    def modulator(self, courses: Real) -> Modulator:
        plain, added = self.plain.modulator(courses[: self._phases]), self.added.modulator(courses)
        first = self.plain.terms
        return lambda term, values, out: (
            plain(term, values, out) if term < first else added(term - first, values, out)
        )

    def accumulate(self, term: int, image: Complex, out: Complex) -> None:
        if term < self.plain.terms:
            self.plain.accumulate(term, image, out)
        else:
            self.added.accumulate(term - self.plain.terms, image, out)

    def tables(self, courses: Real) -> list[Table]:
        plain = self.plain.tables(courses[: self._phases])
        return [*plain, *self.added.tables(courses)] if plain else []


def unweighted(basis: Basis) -> Basis:
    """Return the terms that fit the target alone."""
    return basis.plain if isinstance(basis, Weighted) else basis


class AddedTerms(Expansion):
    """The SVD of what the weight adds, with errors relative to the whole target.

    `fine` is a basis of the target with no error to speak of. `maps` has shape (j, x, y), and `courses`
    (j, sample).
    """

    def __init__(self, target: Target, fine: Basis, maps: Real, courses: Real) -> None:
        self._fine, self._phases = fine, len(target.phase.time_courses)
        some = slice(None, None, max(courses.shape[1] // _SAMPLES, 1) | 1)
        self._spatial = pairs(maps.astype("f"), fine.spatial())
        temporal = pairs(courses[:, some].astype("f"), fine.temporal(target.phase.time_courses[:, some]))
        in_space = _root(self._spatial.reshape(len(self._spatial), -1), target.pixel_weights.ravel())
        in_time = _root(temporal, target.sample_weights[some])
        left, values, right = np.linalg.svd(in_space @ in_time.T)
        errors = np.sqrt(np.cumsum(values[::-1] ** 2)[::-1])
        self.errors = errors[: max(np.sum(errors > _LEAST_ERROR), 1)]
        # Each side's terms come from projecting on the other side's singular vectors.
        self._to_spatial = (right.conj() @ in_time).astype(np.complex64)
        to_temporal = left.conj().T @ in_space / np.maximum(values, _LEAST_ERROR / 10)[:, None]
        self._to_temporal = to_temporal.astype(np.complex64)

    def basis(self, terms: int) -> SmoothBasis:
        terms, fine, phases = min(terms, len(self.errors)), self._fine, self._phases
        to_temporal = self._to_temporal[:terms]

        def temporal(courses: Real) -> Complex:
            products = pairs(courses[phases:].astype("f"), fine.temporal(courses[:phases]))
            return np.asarray(to_temporal @ products)

        return SmoothBasis("svd", np.tensordot(self._to_spatial[:terms], self._spatial, 1), temporal)

    def after(self, plain: Basis, terms: int) -> Weighted:
        """Return a basis of the target, with the first `terms` of these added."""
        return Weighted(plain, self.basis(terms), self._phases)


def _root(rows: Complex, weights: Real) -> Complex:
    """Return the square matrix whose columns have the weighted inner products of these rows."""
    weighted = rows * np.sqrt(weights / weights.sum())
    energies, vectors = np.linalg.eigh(weighted.conj() @ weighted.T)
    return np.asarray(np.sqrt(np.maximum(energies, 0))[:, None] * vectors.conj().T)
