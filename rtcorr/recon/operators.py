"""The signal model as a linear operator, ``(A f)_c(n) = Σ_r f(r) S_c(r) W(r, n) exp(−2πi k_n·r)``."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rtcorr.bases.basis import Basis
from rtcorr.fourier.buffers import shared_sum
from rtcorr.fourier.gridding import Gridder
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import GhostPhase, deghosted
from rtcorr.runtime.arrays import Complex, Real, phasor
from rtcorr.runtime.elementwise import multiply_add
from rtcorr.runtime.jit import kernel
from rtcorr.runtime.simd import LANES


class Operator(ABC):
    """S is the problem's `coils`. With `rect`, pixels are squares."""

    def __init__(self, problem: Problem, *, rect: bool = False) -> None:
        sampling = problem.sampling
        self.matrix, self.samples, self.coils = sampling.matrix, len(sampling.k), len(problem.coils)
        self._pixel = np.sinc(sampling.k / sampling.matrix).prod(axis=1) if rect else np.ones(self.samples)
        self.weights: Real = np.abs(sampling.weights).astype(np.float32)
        """The density weights of its samples."""

    def thinned(self, data: Complex) -> Complex:
        """Return its samples, of a frame's data[coil, sample]."""
        return data

    def rough(self, error: float) -> "Operator":
        """Return a cheaper operator of the same samples that is within this RMS error, or else itself."""
        return self

    @abstractmethod
    def forward(self, image: Complex, threads: int = 1, ghost: GhostPhase = None) -> Complex:
        """Return ``A image``, shape (coil, sample)."""

    @abstractmethod
    def adjoint(self, data: Complex, threads: int = 1, ghost: GhostPhase = None) -> Complex:
        """Return ``Aᴴ data``, shape (x, y)."""

    def normal(self, image: Complex, weights: Real, threads: int = 1, ghost: GhostPhase = None) -> Complex:
        """Return ``Aᴴ diag(weights) A image``."""
        return self.adjoint(self.forward(image, threads, ghost) * weights, threads, ghost)


class OnDemand(Operator):
    """Wilm's exact operator. Its elements are computed as they are needed, 4 MB at a time."""

    def __init__(self, problem: Problem, *, rect: bool = False) -> None:
        super().__init__(problem, rect=rect)
        waves, self._parts = problem.encoding_matrix(), problem.sampling.parts
        if decay := problem.terms.decay:
            waves = replace(waves, damping=decay.damping(decay.rates.ravel(), problem.sampling.times_s))
        self._waves = [waves.select(slice(None), part) for part in self._parts]
        self._factors = problem.coils.conj() * problem.phase_at_centre

    def forward(self, image: Complex, threads: int = 1, ghost: GhostPhase = None) -> Complex:
        data = np.empty((self.samples, self.coils), np.complex64)
        for part, (chosen, waves) in enumerate(zip(self._parts, self._waves, strict=True)):
            images = deghosted(self._factors * image.conj(), ghost, part).reshape(self.coils, -1)
            data[chosen] = waves.transposed().times(images.T, threads)
        return np.asarray(data.T.conj() * self._pixel, np.complex64)

    def adjoint(self, data: Complex, threads: int = 1, ghost: GhostPhase = None) -> Complex:
        image, data = np.zeros(self.matrix, np.complex64), data * self._pixel
        for part, (chosen, waves) in enumerate(zip(self._parts, self._waves, strict=True)):
            images = waves.times(data[:, chosen].T, threads).T.reshape(self._factors.shape)
            image += deghosted(np.sum(images * self._factors, axis=0), ghost, part)
        return image


class LowRank(Operator):
    """One gridding per term and coil, four at a time: four coils of a term, or four terms of a lone coil.

    Only the adjoint's factors are stored: ``A f = conj((Aᴴ)ᵀ conj(f))``.
    """

    def __init__(self, problem: Problem, gridder: Gridder, basis: Basis, *, rect: bool = False) -> None:
        super().__init__(problem, rect=rect)
        self._gridder, split = gridder, problem.split
        spatial = basis.spatial() * problem.phase_at_centre
        per_sample = (phasor(split.demodulation) * self._pixel).astype(np.complex64)
        temporal = basis.temporal(split.rest.time_courses) * per_sample
        parts = range(len(problem.sampling.parts))
        # For each block of coils and each part: the passes, as (which image, its factors, its weights).
        self._passes: list[list[list[tuple[int, Complex, Complex]]]]
        if self.coils > 1:
            self._spatial = spatial
            by_part = [gridder.weights(part, temporal)[..., None] for part in parts]
            self._passes = [
                [[(term, factors, own) for term, own in enumerate(weights)] for weights in by_part]
                for factors in gridder.factors(problem.coils.conj())
            ]
        else:
            self._spatial = np.ones((1, *self.matrix), np.complex64)
            by_part = [_in_lanes(gridder.weights(part, temporal)) for part in parts]
            fours = gridder.factors(spatial, fours=True)
            only_block = [[(0, *pair) for pair in zip(fours, weights, strict=True)] for weights in by_part]
            self._passes = [only_block]

    def forward(self, image: Complex, threads: int = 1, ghost: GhostPhase = None) -> Complex:
        images = self._spatial * image.conj()
        blocks = [self._to_samples(block, images, ghost) for block in range(len(self._passes))]
        return np.ascontiguousarray(np.concatenate(blocks, axis=1).T[: self.coils].conj())

    def adjoint(self, data: Complex, threads: int = 1, ghost: GhostPhase = None) -> Complex:
        blocks = _in_lanes(data if self.coils > 1 else np.repeat(data, LANES, axis=0))
        return self._to_image(blocks.__getitem__, threads, ghost)

    def normal(self, image: Complex, weights: Real, threads: int = 1, ghost: GhostPhase = None) -> Complex:
        images = self._spatial * image.conj()

        def weighted(block: int) -> Complex:
            return _conjugate(self._to_samples(block, images, ghost), weights)

        return self._to_image(weighted, threads, ghost)

    def _to_samples(self, block: int, images: Complex, ghost: GhostPhase) -> Complex:
        lanes = np.zeros((self.samples, LANES), np.complex64)
        for part, passes in enumerate(self._passes[block]):
            turned = deghosted(images, ghost, part)
            for index, factors, weights in passes:
                self._gridder.to_samples(part, turned[index], factors, weights, lanes)
        if self.coils == 1:
            _total(lanes)
        return lanes

    def _to_image(self, lanes_of: Callable[[int], Complex], threads: int, ghost: GhostPhase) -> Complex:
        """Return the adjoint, given what makes each block's data[sample, lane]."""

        def add(blocks: range, total: Complex) -> None:
            images = np.zeros_like(self._spatial)
            for block in blocks:
                lanes = lanes_of(block)
                for part, passes in enumerate(self._passes[block]):
                    own = images if ghost is None else np.zeros_like(images)
                    for index, factors, weights in passes:
                        self._gridder.to_image(part, lanes, weights, factors, own[index])
                    if ghost is not None:
                        images += deghosted(own, ghost, part)
            for term, factors in zip(images, self._spatial, strict=True):
                multiply_add(term, factors, total)

        shared_sum(add, len(self._passes), threads, image := np.empty(self.matrix, np.complex64))
        return image


def _in_lanes(rows: Complex) -> Complex:
    """Return rows[n, sample] as [block, sample, lane], filled up with zeros."""
    padded = np.zeros((-(-len(rows) // LANES) * LANES, rows.shape[1]), np.complex64)
    padded[: len(rows)] = rows
    return np.ascontiguousarray(padded.reshape(-1, LANES, rows.shape[1]).swapaxes(1, 2))


@kernel
def _conjugate(lanes: Complex, weights: Real) -> Complex:
    for n in range(len(lanes)):
        for lane in range(LANES):
            lanes[n, lane] = lanes[n, lane].conjugate() * weights[n]
    return lanes


@kernel
def _total(lanes: Complex) -> None:
    """Put the sum of the lanes in each."""
    for n in range(len(lanes)):
        total = lanes[n, 0] + lanes[n, 1] + lanes[n, 2] + lanes[n, 3]
        for lane in range(LANES):
            lanes[n, lane] = total
