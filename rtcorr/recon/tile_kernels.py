"""The compiled loops of `rtcorr.recon.tiles`. Each call does a whole tile, so threads seldom need the GIL.

A vector holds one point of four coil modes, and grids are as in `rtcorr.fourier.kernels`. A tile's signal is
gridded at a few *nodes*, from which its samples are interpolated.

Numba does not notice when the helpers from `rtcorr.fourier` change: delete its cache after editing them.
"""

from typing import NamedTuple

import numpy as np

from rtcorr.fourier import butterflies
from rtcorr.fourier.kernels import SPARE, TILE, clear, fold, load_apart, read_tile, unfold
from rtcorr.runtime import simd
from rtcorr.runtime.arrays import Complex, Int, Real
from rtcorr.runtime.jit import inline, kernel
from rtcorr.runtime.simd import LANES

GRID = 64
"""Points along each axis of a tile's k-space."""
SIDE = GRID + SPARE
NEIGHBOURS = 8
"""So many nodes make a sample."""
TOGETHER = 4
"""So many terms are gridded at a time. Their grids fit a core's own cache."""

_ROW = SIDE * LANES
_AREA = SIDE * _ROW


class Factors(NamedTuple):
    """Those of a tile's adjoint."""

    spatial: Complex
    """Shape (term, x, y)."""
    modes: Complex
    """Shape (block, x, y, lane)."""
    temporal: Complex
    """Shape (term, node)."""
    corners: Int
    taps: Real
    """For each node, as in `Entries`."""
    firsts: Int
    shares: Real
    phasors: Complex
    """Sample n is ``phasors[n]`` times the sum of ``shares[n]`` of the nodes from ``firsts[n]`` on."""


@inline
def _point(x: int, y: int, height: int, width: int) -> int:
    """Return where a tile's pixel lies in a transformed grid."""
    return (GRID // 2 - height // 2 + x) * _ROW + (GRID // 2 - width // 2 + y) * LANES


@inline
def _taps(taps: Real, at: int) -> tuple[Real, ...]:
    """Read four weights ahead of the stores, which the compiler cannot know to leave them alone."""
    a, b = simd.repeat_real(taps, at), simd.repeat_real(taps, at + 1)
    return a, b, simd.repeat_real(taps, at + 2), simd.repeat_real(taps, at + 3)


@inline
def _add_to_row(grids: Complex, at: int, taps: tuple[Real, ...], value: Complex) -> None:
    for i in range(4):
        simd.store(grids, at + i * LANES, simd.scale_add(value, taps[i], simd.load(grids, at + i * LANES)))


@kernel
def to_samples(
    image: Complex, factors: Factors, counts: Int, grids: Complex, passes: Int, steps: Int, out: Complex
) -> None:
    """The transpose of `to_image`: write out[mode, sample] from image[x, y]."""
    spatial, modes, temporal, corners, taps, firsts, shares, phasors = factors
    (height, width), nodes = image.shape, len(corners)
    lanes, sample = np.empty((nodes, LANES), np.complex64), np.empty(LANES, np.complex64)
    for block in range(len(counts)):
        clear(lanes)
        for first in range(0, counts[block], TOGETHER):
            terms = min(TOGETHER, counts[block] - first)
            for term in range(terms):
                grid = grids[term]
                clear(grid)
                for x in range(height):
                    for y in range(width):
                        pixel = x * width + y
                        value = simd.load(modes, (block * image.size + pixel) * LANES)
                        value = simd.multiply(value, simd.repeat_complex(image, pixel))
                        factor = simd.repeat_complex(spatial, (first + term) * image.size + pixel)
                        simd.store(grid, _point(x, y, height, width), simd.multiply(value, factor))
                butterflies.run(passes[term, :2], steps)
                unfold(grid, GRID)
            for n in range(nodes):
                total = simd.load(lanes, n * LANES)
                for term in range(terms):
                    value = read_tile(grids, term * _AREA + corners[n] * LANES, taps, n, (TILE, TILE))
                    factor = simd.repeat_complex(temporal, (first + term) * nodes + n)
                    total = simd.add(total, simd.multiply(value, factor))
                simd.store(lanes, n * LANES, total)
        for n in range(len(firsts)):
            at, share = firsts[n] * LANES, NEIGHBOURS * n
            total = simd.scale(simd.load(lanes, at), simd.repeat_real(shares, share))
            for i in range(1, NEIGHBOURS):
                node = simd.load(lanes, at + i * LANES)
                total = simd.scale_add(node, simd.repeat_real(shares, share + i), total)
            simd.store(sample, 0, simd.multiply(total, simd.repeat_complex(phasors, n)))
            for lane in range(LANES):
                out[block * LANES + lane, n] = sample[lane]


@kernel
def to_image(
    data: Complex, factors: Factors, counts: Int, grids: Complex, passes: Int, steps: Int, out: Complex
) -> None:
    """Write ``Σ spatial[term] · modes[mode] · gridded(temporal[term] · data[mode])`` to out[x, y].

    ``counts[block]`` says how many terms each block of four modes takes. ``passes[term]`` transform
    ``grids[term]``: the tile's rows, all columns, and those rows again.
    """
    spatial, modes, temporal, corners, taps, firsts, shares, phasors = factors
    (height, width), nodes, samples = out.shape, len(corners), len(firsts)
    lanes, totals = np.empty((nodes, LANES), np.complex64), np.zeros((out.size, LANES), np.complex64)
    for block in range(len(counts)):
        clear(lanes)
        for n in range(samples):
            value = load_apart(data, block * LANES * samples + n, samples, 3)
            value, start = simd.multiply(value, simd.repeat_complex(phasors, n)), firsts[n] * LANES
            _add_to_row(lanes, start, _taps(shares, NEIGHBOURS * n), value)
            _add_to_row(lanes, start + 4 * LANES, _taps(shares, NEIGHBOURS * n + 4), value)
        for first in range(0, counts[block], TOGETHER):
            terms = min(TOGETHER, counts[block] - first)
            clear(grids[:terms])
            for n in range(nodes):
                own, corner = simd.load(lanes, n * LANES), corners[n] * LANES
                rows, columns = _taps(taps, 8 * n), _taps(taps, 8 * n + TILE)
                for term in range(terms):
                    value = simd.multiply(own, simd.repeat_complex(temporal, (first + term) * nodes + n))
                    for row in range(TILE):
                        at = term * _AREA + corner + row * _ROW
                        _add_to_row(grids, at, columns, simd.scale(value, rows[row]))
            for term in range(terms):
                grid = grids[term]
                fold(grid, GRID)
                butterflies.run(passes[term, 1:], steps)
                for x in range(height):
                    for y in range(width):
                        pixel = x * width + y
                        value = simd.load(grid, _point(x, y, height, width))
                        value = simd.multiply(value, simd.load(modes, (block * out.size + pixel) * LANES))
                        factor = simd.repeat_complex(spatial, (first + term) * out.size + pixel)
                        total = simd.add(simd.multiply(value, factor), simd.load(totals, pixel * LANES))
                        simd.store(totals, pixel * LANES, total)
    clear(out)
    for pixel in range(out.size):
        simd.add_total(out, pixel, simd.load(totals, pixel * LANES))
