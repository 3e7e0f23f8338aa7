"""The compiled loops of gridding.

A grid is [row, column, lane], where lanes are coils: one, or four to fill a vector. It has three spare
rows and columns, so that no tap wraps round.
"""

from typing import NamedTuple

import numpy as np

from rtcorr.fourier import butterflies
from rtcorr.runtime import simd
from rtcorr.runtime.arrays import Complex, Int, Real
from rtcorr.runtime.jit import inline, kernel

TILE = 4
SPARE = TILE - 1


class Entries(NamedTuple):
    """Each entry spreads one sample over a tile of up to 4 × 4 points."""

    samples: Int
    """Its index in the data."""
    corners: Int
    """The tile's first point: row * the length of a row + column."""
    taps: Real
    """Four weights along rows, then four along columns."""
    tile: tuple[int, int]
    """How many of those count: 4, or 1 along an axis on whose lattice the samples lie."""
    columns: int
    """Of the grid, without the spare ones."""


@inline
def _add_scaled(grid: Complex, at: int | np.int64, value: Complex, taps: Real, tap: int) -> None:
    simd.store(grid, at, simd.scale_add(value, simd.repeat_real(taps, tap), simd.load(grid, at)))


@inline
def _add_tile(
    grid: Complex, corner: np.int64, value: Complex, taps: Real, e: int, tile: tuple[int, int]
) -> None:
    stride = grid.shape[1] * simd.LANES
    if tile[0] == 1:
        for column in range(tile[1]):
            scaled = simd.scale(value, simd.repeat_real(taps, 8 * e + TILE + column))
            _add_scaled(grid, corner + column * simd.LANES, scaled, taps, 8 * e)
    elif tile[1] == 1:
        scaled = simd.scale(value, simd.repeat_real(taps, 8 * e + TILE))
        for row in range(TILE):
            _add_scaled(grid, corner + row * stride, scaled, taps, 8 * e + row)
    else:
        simd.add_tile(grid, corner, stride, value, taps, 8 * e)


@inline
def fold(grid: Complex, columns: int) -> None:
    """Add the spare rows and columns to the ones they stand for."""
    rows = len(grid) - SPARE
    for row in range(rows + SPARE):
        for column in range(SPARE):
            for lane in range(grid.shape[2]):
                grid[row, column % columns, lane] += grid[row, columns + column, lane]
    stride = grid.shape[1] * grid.shape[2]
    for row in range(SPARE):
        for i in range(0, stride, simd.LANES):
            at = row % rows * stride + i
            simd.store(grid, at, simd.add(simd.load(grid, at), simd.load(grid, (rows + row) * stride + i)))


@inline
def unfold(grid: Complex, columns: int) -> None:
    """The transpose of `fold`, for four lanes: fill the spare rows and columns."""
    rows, stride = len(grid) - SPARE, grid.shape[1] * simd.LANES
    for row in range(rows + SPARE):
        for column in range(columns if row < rows else 0, columns + SPARE):
            point = simd.load(grid, row % rows * stride + column % columns * simd.LANES)
            simd.store(grid, row * stride + column * simd.LANES, point)


@inline
def clear(grid: Complex) -> None:
    simd.store_zeros(grid, grid.size)


@inline
def load_apart(values: Complex, at: int, stride: int, last: int) -> Complex:
    """Return four numbers that lie `stride` apart. Lanes beyond the `last` repeat it."""
    a, b = simd.repeat_complex(values, at), simd.repeat_complex(values, at + min(1, last) * stride)
    c = simd.repeat_complex(values, at + min(2, last) * stride)
    return simd.join(a, b, c, simd.repeat_complex(values, at + min(3, last) * stride))  # type: ignore[no-any-return]


@kernel
def spread_one(data: Complex, weights: Complex, entries: Entries, grid: Complex) -> None:
    """Grid one coil. A vector holds the four points of a tile's row."""
    samples, corners, taps, _, columns = entries
    clear(grid)
    stride = grid.shape[1]
    for e in range(samples.size):
        value = simd.multiply(simd.repeat_complex(data, samples[e]), simd.repeat_complex(weights, e))
        value = simd.scale(value, simd.load_real(taps, 8 * e + TILE))
        corner = np.int64(corners[e])
        for row in range(TILE):
            _add_scaled(grid, corner + row * stride, value, taps, 8 * e + row)
    fold(grid, columns)


@kernel
def spread_four(data: Complex, coil: int, weights: Complex, entries: Entries, grid: Complex) -> None:
    """Grid four coils, starting at `coil`. A vector holds one point of each. The last coil fills up."""
    samples, corners, taps, tile, columns = entries
    clear(grid)
    coils, count = data.shape
    for e in range(samples.size):
        value = load_apart(data, coil * count + samples[e], count, coils - 1 - coil)
        value = simd.multiply(value, simd.repeat_complex(weights, e))
        _add_tile(grid, np.int64(corners[e]) * simd.LANES, value, taps, e, tile)
    fold(grid, columns)


@inline
def _lane_weights(weights: Complex, entry: int) -> Complex:
    """Return an entry's weights, of which there is one, or one per lane."""
    if weights.shape[1] == 1:
        return simd.repeat_complex(weights, entry)  # type: ignore[no-any-return]
    return simd.load(weights, entry * simd.LANES)  # type: ignore[no-any-return]


@kernel
def spread_lanes(data: Complex, weights: Complex, entries: Entries, grid: Complex) -> None:
    """Grid data[sample, lane], times weights[entry, 1 or lane]."""
    samples, corners, taps, tile, columns = entries
    clear(grid)
    for e in range(samples.size):
        value = simd.multiply(simd.load(data, np.int64(samples[e]) * simd.LANES), _lane_weights(weights, e))
        _add_tile(grid, np.int64(corners[e]) * simd.LANES, value, taps, e, tile)
    fold(grid, columns)


@kernel
def gather_lanes(grid: Complex, weights: Complex, entries: Entries, out: Complex) -> None:
    """The transpose of `spread_lanes`, added to out[sample, lane]."""
    samples, corners, taps, tile, columns = entries
    unfold(grid, columns)
    for e in range(samples.size):
        total = read_tile(grid, np.int64(corners[e]) * simd.LANES, taps, e, tile)
        at = np.int64(samples[e]) * simd.LANES
        simd.store(out, at, simd.add(simd.multiply(total, _lane_weights(weights, e)), simd.load(out, at)))


@inline
def read_tile(grid: Complex, corner: np.int64, taps: Real, e: int, tile: tuple[int, int]) -> Complex:
    """Return the weighted sum of an entry's tile. `corner` counts elements, and `grid` has four lanes."""
    stride, tap = grid.shape[-2] * simd.LANES, 8 * e + TILE
    total: Complex = simd.scale(_column(grid, corner, stride, taps, e, tile), simd.repeat_real(taps, tap))
    if tile[1] > 1:
        for column in range(1, TILE):
            line = _column(grid, corner + column * simd.LANES, stride, taps, e, tile)
            total = simd.scale_add(line, simd.repeat_real(taps, tap + column), total)
    return total


@inline
def _column(grid: Complex, at: np.int64, stride: int, taps: Real, e: int, tile: tuple[int, int]) -> Complex:
    total: Complex = simd.scale(simd.load(grid, at), simd.repeat_real(taps, 8 * e))
    if tile[0] > 1:
        for row in range(1, TILE):
            point = simd.load(grid, at + row * stride)
            total = simd.scale_add(point, simd.repeat_real(taps, 8 * e + row), total)
    return total


@kernel
def expand(image: Complex, factors: Complex, first: int, rows: Complex, top: int, grid: Complex) -> None:
    """The transpose of `combine`, with zeros round it. The grid is cleared but for the rows from `top`."""
    height, width, lanes = factors.shape
    clear(grid[:top])
    clear(grid[top + height :])
    for x in range(height):
        clear(rows[x, :first])
        clear(rows[x, first + width :])
        target, source = (x * rows.shape[1] + first) * lanes, x * width
        for y in range(width):
            pixel, factor = simd.repeat_complex(image, source + y), simd.load(factors, (source + y) * lanes)
            simd.store(rows, target + y * lanes, simd.multiply(factor, pixel))


@kernel
def combine(rows: Complex, first: int, factors: Complex, out: Complex) -> None:
    """``out[x, y] += Σ_lane factors[x, y, lane] * rows[x, first + y, lane]``."""
    height, width, lanes = factors.shape
    whole = width - width % simd.LANES
    for x in range(height):
        source, target = (x * rows.shape[1] + first) * lanes, x * width
        if lanes == 1:
            for y in range(0, whole, simd.LANES):
                value = simd.multiply(simd.load(rows, source + y), simd.load(factors, target + y))
                simd.store(out, target + y, simd.add(value, simd.load(out, target + y)))
            for y in range(whole, width):
                out[x, y] += factors[x, y, 0] * rows[x, first + y, 0]
        else:
            for y in range(width):
                point = simd.load(rows, source + y * simd.LANES)
                value = simd.multiply(point, simd.load(factors, (target + y) * simd.LANES))
                simd.add_total(out, target + y, value)


@kernel
def combine_blocks(
    data: Complex, weights: Complex, entries: Entries, grid: Complex, passes: Int, steps: Int, top: int,
    left: int, factors: Complex, first: int, stride: int, out: Complex,
) -> None:  # fmt: skip
    """Grid, transform and `combine` every so many blocks of four coils. The image lies at `top` and `left`.

    Each return to Python must win the GIL back, which beside other frames takes longer than these steps.
    """
    for block in range(first, len(factors), stride):
        spread_four(data, block * simd.LANES, weights, entries, grid)
        butterflies.run(passes, steps)
        combine(grid[top:], left, factors[block], out)


@kernel
def separate(rows: Complex, first: int, correction: Complex, out: Complex) -> None:
    """``out[lane, x, y] = correction[x, y] * rows[x, first + y, lane]``."""
    lanes, (coils, height, width) = rows.shape[2], out.shape
    whole = width - width % simd.LANES
    for x in range(height):
        for lane in range(coils):
            for y in range(0, whole, simd.LANES):
                at = (x * rows.shape[1] + first + y) * lanes + lane
                value = simd.multiply(load_apart(rows, at, lanes, 3), simd.load(correction, x * width + y))
                simd.store(out, (lane * height + x) * width + y, value)
            for y in range(whole, width):
                out[lane, x, y] = correction[x, y] * rows[x, first + y, lane]


@kernel
def multiply_lanes(rows: Complex, first: int, factors: Complex, add: bool, out: Complex) -> None:
    """Write or add ``factors[x, y] * rows[x, first + y, lane]`` to out[x, y, lane], which may be wider."""
    height, width = factors.shape
    for x in range(height):
        source, target = (x * rows.shape[1] + first) * simd.LANES, x * out.shape[1] * simd.LANES
        for y in range(width):
            at = target + y * simd.LANES
            factor = simd.repeat_complex(factors, x * width + y)
            value = simd.multiply(simd.load(rows, source + y * simd.LANES), factor)
            simd.store(out, at, simd.add(value, simd.load(out, at)) if add else value)
