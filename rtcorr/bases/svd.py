"""The SVD basis: the least-squares split over the map's histogram (Fessler et al., IEEE TSP 53:3393)."""

from collections.abc import Callable

import numpy as np

from rtcorr.bases.basis import Expansion, SmoothBasis, tail_errors
from rtcorr.bases.joint import JointSvd
from rtcorr.bases.target import Target
from rtcorr.runtime.arrays import Complex, Real
from rtcorr.runtime.jit import kernel

_NODES_PER_CYCLE = 6
_TABLE_PER_NODE = 32
# Every node keeps some weight, so that the terms stay accurate where the histogram is empty.
_WEIGHT_FLOOR = 1e-3


def factorise(target: Target) -> Expansion:
    """Return the target's SVD. For a static field, (its range × the readout's time) + 4 terms reach 0.2%."""
    return _StaticSvd(target) if target.static else JointSvd(target)


class _StaticSvd(Expansion):
    """The SVD of ``exp(2πi f t)`` on a grid of frequencies and times, each weighted by its histogram."""

    def __init__(self, target: Target) -> None:
        self._field_hz, times_s = target.phase.maps[0], target.phase.time_courses[0]
        nodes = int(_NODES_PER_CYCLE * np.ptp(self._field_hz) * np.ptp(times_s)) + 24
        frequencies, by_frequency = _histogram(self._field_hz, target.pixel_weights, nodes)
        times, by_time = _histogram(times_s, target.sample_weights, nodes)
        matrix = by_frequency[:, None] * np.exp(2j * np.pi * np.outer(frequencies, times)) * by_time
        left, values, right = np.linalg.svd(matrix)
        self.errors = tail_errors(values**2, 1e-7)
        kept = slice(len(self.errors))
        to_temporal = by_frequency[:, None] * left[:, kept].conj() / values[kept]
        self._spatial = _curves(frequencies, times, by_time[:, None] * right[kept].conj().T)
        self._temporal = _curves(times, frequencies, to_temporal)

    def basis(self, terms: int) -> SmoothBasis:
        terms, temporal = min(terms, len(self.errors)), self._temporal
        spatial = self._spatial(self._field_hz, terms)
        return SmoothBasis("svd", spatial, lambda courses: temporal(courses[0], terms))


def _histogram(values: Real, weights: Real, count: int) -> tuple[Real, Real]:
    """Return even nodes over the values' range, and the square root of each one's share of the weight."""
    low, span = values.min(), max(float(np.ptp(values)), 1e-9)
    position = (values.ravel() - low) * ((count - 1) / span)
    below = np.minimum(position.astype(np.int64), count - 2)
    upper = weights.ravel() * (position - below)
    shares = np.bincount(below, weights.ravel() - upper, count) + np.bincount(below + 1, upper, count)
    return np.linspace(low, low + span, count), np.sqrt(np.abs(shares) / shares.sum() + _WEIGHT_FLOOR / count)


def _curves(nodes: Real, duals: Real, shares: Complex) -> Callable[[Real, int], Complex]:
    """Return ``Σ_m exp(2πi x · duals[m]) · shares[m, term]``, tabulated finely between the even nodes of x.

    That continues singular vectors exactly. Of `nodes` and `duals`, one is frequencies and the other times.
    """
    size = _TABLE_PER_NODE * (len(nodes) - 1) + 1
    offsets = np.linspace(0, nodes[1] - nodes[0], _TABLE_PER_NODE, endpoint=False)
    shifted = np.exp(2j * np.pi * np.outer(duals, offsets))[..., None] * shares[:, None]
    fine = np.tensordot(np.exp(2j * np.pi * np.outer(nodes, duals)), shifted, 1)
    table = np.ascontiguousarray(fine.reshape(-1, shares.shape[1])[:size].T, np.complex64)

    def evaluate(at: Real, terms: int) -> Complex:
        position = np.clip((at.ravel() - nodes[0]) / (nodes[-1] - nodes[0]), 0, 1) * (size - 1)
        return _look_up(table[:terms], position).reshape(terms, *at.shape)

    return evaluate


@kernel
def _look_up(table: Complex, position: Real) -> Complex:
    result = np.empty((table.shape[0], position.size), np.complex64)
    for term in range(table.shape[0]):
        for i in range(position.size):
            below = min(int(position[i]), table.shape[1] - 2)
            low = table[term, below]
            result[term, i] = low + (table[term, below + 1] - low) * np.float32(position[i] - below)
    return result
