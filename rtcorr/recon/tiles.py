"""The signal model of many coils in a wide field, tile by tile.

Over a whole slice, each of L terms must be transformed with each of C coils. Within a tile of about 40²
pixels the field is nearly a plane, which only moves the trajectory, and the coils are nearly dependent. So a
tile needs few terms and few coil modes, its weaker terms need only its strongest modes, and its transforms
are small. One matrix product then makes the coils' samples from those of all tiles' modes.
"""

import copy
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np

from rtcorr.bases.svd import factorise
from rtcorr.bases.target import Target
from rtcorr.coils.combination import principal
from rtcorr.fields.phase import Phase
from rtcorr.fourier import fft, fftw
from rtcorr.fourier.interpolation import KaiserBessel, kernel_axis
from rtcorr.fourier.kernels import TILE
from rtcorr.recon import tile_kernels
from rtcorr.recon.operators import Operator
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import GhostPhase
from rtcorr.recon.thinning import Nodes, Thinning
from rtcorr.recon.tile_kernels import GRID, NEIGHBOURS, SIDE, TOGETHER, Factors
from rtcorr.runtime.arrays import Array, Complex, Int, Matrix, Real, phasor, pixel_grid
from rtcorr.runtime.simd import LANES
from rtcorr.runtime.threads import per_thread, share

Box = tuple[slice, slice]

_LEAST_OVERSAMPLING = 1.5
# Tiles pay from so many tiles and coils on.
_FEWEST_TILES, _FEWEST_COILS = 9, 8
# Each tile grids all samples, and keeps tables for them. This bounds tiles × samples per pixel.
_MOST_ENTRIES = 15


@dataclass(frozen=True, slots=True, eq=False)
class _Tile:
    box: Box
    factors: Factors
    mixes: Complex
    """Shape (mode, coil): what makes the modes' samples from the coils'."""
    energies: Real
    """Shape (block, term): each one's part in the model's squared norm. It falls along both axes."""

    def within(self, least: float) -> "_Tile":
        """Return it without the blocks and terms that have less energy, in arrays of their own."""
        counts = self.counts(least)
        blocks, terms = len(counts), counts[0]
        spatial, modes, temporal = self.factors[:3]
        spatial, modes, temporal = spatial[:terms].copy(), modes[:blocks].copy(), temporal[:terms].copy()
        factors = self.factors._replace(spatial=spatial, modes=modes, temporal=temporal)
        return replace(self, factors=factors, energies=self.energies[:blocks, :terms])

    def counts(self, least: float) -> Int:
        """Return how many terms of each block have that much energy. The very first always counts."""
        counts = np.sum(self.energies >= min(least, self.energies[0, 0]), axis=1)
        return np.asarray(counts[counts > 0])


def tiles_pay(problem: Problem, kernel: KaiserBessel) -> bool:
    """Return whether `Tiled` will beat the whole slice's operator that has this kernel, in a wide field."""
    sampling, coils = problem.sampling, len(problem.coils)
    if sampling.lines or kernel.width != TILE or coils < _FEWEST_COILS or sampling.shape[1] < 2 * NEIGHBOURS:
        return False
    tiles = len(_boxes(sampling.matrix, kernel))
    return tiles >= _FEWEST_TILES and tiles * len(Thinning(problem).kept) <= _MOST_ENTRIES * problem.mask.size


class Tiled(Operator):
    """Its samples are those that `Thinning` keeps. It leaves out an RMS share `error` of the model.

    As in `LowRank`, only the adjoint's factors are stored.
    """

    def __init__(self, problem: Problem, kernel: KaiserBessel, error: float, *, rect: bool = False) -> None:
        super().__init__(problem, rect=rect)
        self._thinning = thinning = Thinning(problem)
        self.samples, self.weights = len(thinning.kept), thinning.weights
        boxes = _boxes(self.matrix, kernel)
        largest = np.max([problem.mask[box].shape for box in boxes], axis=0)
        self._height, nodes = int(largest[0]), Nodes(problem, thinning.kept, largest / self.matrix)
        tiles = [_make_tile(problem, box, nodes, thinning.kept, self._pixel, error) for box in boxes]
        least = _least_energy(tiles, error)
        self._tiles = [tile.within(least) for tile in tiles]
        self._choose(least)

    def thinned(self, data: Complex) -> Complex:
        return self._thinning(data)

    def rough(self, error: float) -> "Tiled":
        other = copy.copy(self)
        other._choose(_least_energy(self._tiles, error))
        return other

    def _choose(self, least: float) -> None:
        self._counts = [tile.counts(least) for tile in self._tiles]
        modes = [LANES * len(counts) for counts in self._counts]
        self._rows = [slice(*ends) for ends in pairwise(np.cumsum([0, *modes]))]
        self._mixes = np.concatenate([t.mixes[:count] for t, count in zip(self._tiles, modes, strict=True)])

    def forward(self, image: Complex, threads: int = 1, ghost: GhostPhase = None) -> Complex:
        signals = np.empty((len(self._mixes), self.samples), np.complex64)

        def work(chosen: range) -> None:
            for n in chosen:
                own = np.conjugate(image[self._tiles[n].box], order="C", dtype=np.complex64)
                tile_kernels.to_samples(own, *self._tables(n), signals[self._rows[n]])

        share(work, len(self._tiles), threads)
        data: Complex = self._mixes.T @ signals
        return np.conjugate(data, out=data)

    def adjoint(self, data: Complex, threads: int = 1, ghost: GhostPhase = None) -> Complex:
        signals, image = np.asarray(self._mixes @ data, np.complex64), np.empty(self.matrix, np.complex64)

        def work(chosen: range) -> None:
            for n in chosen:
                own = np.empty_like(image[self._tiles[n].box])
                tile_kernels.to_image(signals[self._rows[n]], *self._tables(n), own)
                image[self._tiles[n].box] = own

        share(work, len(self._tiles), threads)
        return image

    def _tables(self, n: int) -> tuple[Factors, Int, Complex, Int, Int]:
        grids, ffts = per_thread((Tiled, self._height), lambda: _workspace(self._height))
        passes = ffts.passes.reshape(TOGETHER, 3, -1)
        return self._tiles[n].factors, self._counts[n], grids, passes, ffts.steps


def _workspace(height: int) -> tuple[Complex, fft.Passes]:
    """Return one thread's grids and their transforms, for tiles of up to so many rows."""
    grids, ffts, top = fftw.buffer(TOGETHER, SIDE, SIDE, LANES), fft.Passes(), GRID // 2 - height // 2
    for grid in grids[:, :GRID, :GRID]:
        for lines in (grid[top : top + height], grid.swapaxes(0, 1), grid[top : top + height]):
            ffts.add(lines, lines)
    return grids, ffts


def _boxes(matrix: Matrix, kernel: KaiserBessel) -> list[Box]:
    """Return the fewest tiles whose grids are oversampled as much as the kernel asks."""
    most = int(GRID / max(kernel.oversampling, _LEAST_OVERSAMPLING))
    edges = (np.linspace(0, n, -(-n // most) + 1).round().astype(int).tolist() for n in matrix)
    xs, ys = ([slice(*ends) for ends in pairwise(own)] for own in edges)
    return list(product(xs, ys))


def _least_energy(tiles: list[_Tile], error: float) -> float:
    """Return the energy below which all blocks and terms together hold that RMS share of the model."""
    energies = np.sort(np.concatenate([tile.energies.ravel() for tile in tiles]))
    return float(energies[np.searchsorted(np.cumsum(energies), min(error, 1 / 2) ** 2 * energies.sum())])


def _make_tile(problem: Problem, box: Box, nodes: Nodes, kept: Int, pixel_shape: Real, error: float) -> _Tile:
    target = problem.operator_target
    weights = target.pixel_weights[box].astype(np.float32)
    shape, matrix = np.array(weights.shape), np.array(problem.sampling.matrix)
    offsets = pixel_grid(weights.shape) * shape[:, None, None]
    plane_turns, spatial, temporal = _split_fields(target, box, offsets, nodes.samples, error)
    mixes, modes = _coil_modes(problem.coils[:, *box].conj(), weights)
    energies = np.tensordot(_squared(modes).sum(axis=-1) * weights, _squared(spatial), ((1, 2), (1, 2)))
    energies *= _squared(temporal).mean(axis=1)
    energies = np.maximum.accumulate(np.maximum.accumulate(energies[::-1, ::-1]), axis=1)[::-1, ::-1]

    cycles_per_pixel = problem.split.sampling.k / matrix
    middle = np.array([own.start for own in box]) + shape // 2 - matrix // 2
    turns = problem.split.demodulation + plane_turns[0] + cycles_per_pixel @ middle
    phasors = phasor(turns[kept]) * pixel_shape[kept].astype(np.float32)
    k = ((cycles_per_pixel + plane_turns[1:].T) * shape)[nodes.samples].T
    x, y = (kernel_axis(own, n, GRID, KaiserBessel(TILE, GRID / n)) for own, n in zip(k, shape, strict=True))
    spatial = spatial * problem.phase_at_centre[box] * np.outer(x.correction, y.correction)
    corners, taps = (x.first * SIDE + y.first).astype(np.int32), np.hstack([x.weights, y.weights], dtype="f")
    factors = Factors(spatial, modes, temporal, corners, taps, nodes.firsts, nodes.shares, phasors)
    return _Tile(box, factors, mixes, energies)


def _split_fields(
    whole: Target, box: Box, offsets: Real, nodes: Int, error: float
) -> tuple[Real, Complex, Complex]:
    """Return the plane that fits a tile's phase, and the spatial and temporal terms of the rest.

    `offsets` [axis, x, y] count pixels from the tile's middle. The plane has shape (3, sample): the turns
    there, and per pixel along each axis.
    """
    weights, maps = whole.pixel_weights[box], whole.phase.maps[:, *box]
    courses = whole.phase.time_courses[:, nodes]
    shapes = np.concatenate([np.ones((1, *weights.shape)), offsets]).reshape(3, -1)
    weighted = shapes * weights.ravel()
    planes = np.linalg.lstsq(weighted @ shapes.T, weighted @ maps.reshape(len(maps), -1).T)[0]
    rest = Phase(maps - (planes.T @ shapes).reshape(maps.shape), courses)
    if decay := copy.copy(whole.decay):
        decay.rates = decay.rates[box]
    basis = factorise(Target(rest, weights, np.ones(len(nodes)), decay)).within(error / 4)
    return planes @ whole.phase.time_courses, basis.spatial(), basis.temporal(courses)


def _coil_modes(coils: Complex, weights: Real) -> tuple[Complex, Complex]:
    """Return mixes[mode, coil] and modes[block, x, y, lane] of coils[coil, x, y], strongest first."""
    vectors = principal(coils * np.sqrt(weights))[1]
    vectors = np.pad(vectors, ((0, -len(coils) % LANES), (0, 0)))
    modes = np.tensordot(vectors, coils, 1).reshape(-1, LANES, *weights.shape)
    return vectors.conj(), np.ascontiguousarray(np.moveaxis(modes, 1, -1), np.complex64)


def _squared(values: Array) -> Real:
    return np.asarray(np.abs(values) ** 2)
