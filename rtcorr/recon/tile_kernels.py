"""The compiled loops of `rtcorr.recon.tiles`. Each call does a whole tile, so threads seldom need the GIL.

A vector holds one point of four coil modes. A grid is [row, column, lane], with three spare rows and columns
so that no tap wraps round. ``corners[n]`` is a node's first point (row * `SIDE` + column), and ``taps[n]``
its four weights along rows, then four along columns. ``counts[block]`` says how many terms each block of four
modes takes. A tile's middle pixel lies at point (0, 0) of the grid's transform. A sample is ``phasors[n]``
times the sum of ``shares[n]`` of the nodes from ``firsts[n]`` on.
"""

import numpy as np

from rtcorr.runtime import simd
from rtcorr.runtime.arrays import Complex, Int, Real
from rtcorr.runtime.jit import inline, kernel
from rtcorr.runtime.simd import LANES

GRID = 64
"""Points along each axis of a tile's k-space: 4³, so that radix 4 alone transforms it."""
WIDTH = 4
"""Of the gridding kernel."""
SIDE = GRID + WIDTH - 1
NEIGHBOURS = 8
"""So many nodes make a sample."""
TOGETHER = 4
"""So many terms are gridded at a time. Their grids fit a core's own cache."""

_ROW = SIDE * LANES
_AREA = SIDE * _ROW
_TWIDDLES = np.exp(2j * np.pi * np.arange(GRID) / GRID).astype(np.complex64)

Four = tuple[Complex, Complex, Complex, Complex]


@inline
def _butterfly(values: Complex, at: int, step: int) -> Four:
    """Return the inverse DFT of four vectors."""
    a, b = simd.load(values, at), simd.load(values, at + step)
    c, d = simd.load(values, at + 2 * step), simd.load(values, at + 3 * step)
    even, odd = simd.add(a, c), simd.add(b, d)
    real, turned = simd.subtract(a, c), simd.times_i(simd.subtract(b, d))
    return simd.add(even, odd), simd.add(real, turned), simd.subtract(even, odd), simd.subtract(real, turned)


@inline
def _store_turned(values: Complex, at: int, step: int, four: Four, turn: int) -> None:
    """Store four vectors, each times the next power of a twiddle factor."""
    simd.store(values, at, four[0])
    simd.store(values, at + step, simd.multiply(four[1], simd.repeat_complex(_TWIDDLES, turn)))
    simd.store(values, at + 2 * step, simd.multiply(four[2], simd.repeat_complex(_TWIDDLES, 2 * turn)))
    simd.store(values, at + 3 * step, simd.multiply(four[3], simd.repeat_complex(_TWIDDLES, 3 * turn)))


@kernel
def _transform(
    grids: Complex, start: int, step: int, first: int, count: int, between: int, line: Complex
) -> None:
    """Take the unscaled inverse FFT of `count` lines from the `first` on, round the grid, in place."""
    for index in range(first, first + count):
        at = start + index % GRID * between
        for i in range(16):
            _store_turned(line, i * LANES, 16 * LANES, _butterfly(grids, at + i * step, 16 * step), i)
        for i in range(4):
            for j in range(4):
                here = (16 * j + i) * LANES
                _store_turned(line, here, 4 * LANES, _butterfly(line, here, 4 * LANES), 4 * i)
        for i in range(4):
            for j in range(4):
                four, to = _butterfly(line, (16 * j + 4 * i) * LANES, LANES), at + (4 * i + j) * step
                simd.store(grids, to, four[0])
                simd.store(grids, to + 16 * step, four[1])
                simd.store(grids, to + 32 * step, four[2])
                simd.store(grids, to + 48 * step, four[3])


@inline
def _clear(values: Complex) -> None:
    floats = values.reshape(-1).view(np.float32)
    for i in range(floats.size):
        floats[i] = 0


@inline
def _point(x: int, y: int, height: int, width: int) -> int:
    """Return where a tile's pixel lies in a transformed grid."""
    return ((x - height // 2) & (GRID - 1)) * _ROW + ((y - width // 2) & (GRID - 1)) * LANES


@inline
def _spare(grids: Complex, start: int, fold: bool) -> None:
    """Fill the spare rows and columns from the ones that they stand for, or `fold` them back."""
    for row in range(SIDE):
        for column in range(GRID if row < GRID else 0, SIDE):
            spare, own = (
                start + row * _ROW + column * LANES,
                start + row % GRID * _ROW + column % GRID * LANES,
            )
            if fold:
                simd.store(grids, own, simd.add(simd.load(grids, own), simd.load(grids, spare)))
            else:
                simd.store(grids, spare, simd.load(grids, own))


@inline
def _taps(taps: Real, at: int) -> Four:
    a, b = simd.repeat_real(taps, at), simd.repeat_real(taps, at + 1)
    return a, b, simd.repeat_real(taps, at + 2), simd.repeat_real(taps, at + 3)


@inline
def _read_row(grids: Complex, at: int, taps: Four) -> Complex:
    total: Complex = simd.scale(simd.load(grids, at), taps[0])
    total = simd.scale_add(simd.load(grids, at + LANES), taps[1], total)
    total = simd.scale_add(simd.load(grids, at + 2 * LANES), taps[2], total)
    total = simd.scale_add(simd.load(grids, at + 3 * LANES), taps[3], total)
    return total  # type: ignore[no-any-return]


@inline
def _add_to_row(grids: Complex, at: int, taps: Four, value: Complex) -> None:
    simd.store(grids, at, simd.scale_add(value, taps[0], simd.load(grids, at)))
    simd.store(grids, at + LANES, simd.scale_add(value, taps[1], simd.load(grids, at + LANES)))
    simd.store(grids, at + 2 * LANES, simd.scale_add(value, taps[2], simd.load(grids, at + 2 * LANES)))
    simd.store(grids, at + 3 * LANES, simd.scale_add(value, taps[3], simd.load(grids, at + 3 * LANES)))


@kernel
def to_samples(
    image: Complex, spatial: Complex, modes: Complex, temporal: Complex, corners: Int, taps: Real,
    firsts: Int, shares: Real, phasors: Complex, counts: Int, grids: Complex, out: Complex,
) -> None:  # fmt: skip
    """The transpose of `to_image`: write out[mode, sample] from image[x, y]."""
    height, width = image.shape
    nodes, line = len(corners), np.empty(GRID * LANES, np.complex64)
    lanes = np.empty((nodes, LANES), np.complex64)
    for block in range(len(counts)):
        _clear(lanes)
        for first in range(0, counts[block], TOGETHER):
            terms = min(TOGETHER, counts[block] - first)
            for term in range(terms):
                start = term * _AREA
                _clear(grids[term])
                for x in range(height):
                    for y in range(width):
                        pixel = x * width + y
                        value = simd.load(modes, (block * image.size + pixel) * LANES)
                        value = simd.multiply(value, simd.repeat_complex(image, pixel))
                        factor = simd.repeat_complex(spatial, (first + term) * image.size + pixel)
                        simd.store(grids, start + _point(x, y, height, width), simd.multiply(value, factor))
                _transform(grids, start, LANES, GRID - height // 2, height, _ROW, line)
                _transform(grids, start, _ROW, 0, GRID, LANES, line)
                _spare(grids, start, False)
            for n in range(nodes):
                rows, columns, total = _taps(taps, 8 * n), _taps(taps, 8 * n + 4), simd.load(lanes, n * LANES)
                for term in range(terms):
                    at = term * _AREA + corners[n] * LANES
                    value = simd.scale(_read_row(grids, at, columns), rows[0])
                    value = simd.scale_add(_read_row(grids, at + _ROW, columns), rows[1], value)
                    value = simd.scale_add(_read_row(grids, at + 2 * _ROW, columns), rows[2], value)
                    value = simd.scale_add(_read_row(grids, at + 3 * _ROW, columns), rows[3], value)
                    factor = simd.repeat_complex(temporal, (first + term) * nodes + n)
                    total = simd.add(total, simd.multiply(value, factor))
                simd.store(lanes, n * LANES, total)
        for n in range(len(firsts)):
            at = firsts[n] * LANES
            early = _read_row(lanes, at, _taps(shares, NEIGHBOURS * n))
            late = _read_row(lanes, at + 4 * LANES, _taps(shares, NEIGHBOURS * n + 4))
            simd.store(line, 0, simd.multiply(simd.add(early, late), simd.repeat_complex(phasors, n)))
            for lane in range(LANES):
                out[block * LANES + lane, n] = line[lane]


@kernel
def to_image(
    data: Complex, spatial: Complex, modes: Complex, temporal: Complex, corners: Int, taps: Real,
    firsts: Int, shares: Real, phasors: Complex, counts: Int, grids: Complex, out: Complex,
) -> None:  # fmt: skip
    """Write ``Σ spatial[term] · modes[mode] · gridded(temporal[term] · data[mode])`` to out[x, y]."""
    height, width = out.shape
    nodes, line = len(corners), np.empty(GRID * LANES, np.complex64)
    lanes = np.empty((nodes, LANES), np.complex64)
    samples, totals = len(firsts), np.zeros((out.size, LANES), np.complex64)
    for block in range(len(counts)):
        _clear(lanes)
        for n in range(samples):
            at = block * LANES * samples + n
            a, b = simd.repeat_complex(data, at), simd.repeat_complex(data, at + samples)
            c, d = simd.repeat_complex(data, at + 2 * samples), simd.repeat_complex(data, at + 3 * samples)
            value, at = (
                simd.multiply(simd.join(a, b, c, d), simd.repeat_complex(phasors, n)),
                firsts[n] * LANES,
            )
            early, late = _taps(shares, NEIGHBOURS * n), _taps(shares, NEIGHBOURS * n + 4)
            _add_to_row(lanes, at, early, value)
            _add_to_row(lanes, at + 4 * LANES, late, value)
        for first in range(0, counts[block], TOGETHER):
            terms = min(TOGETHER, counts[block] - first)
            _clear(grids[:terms])
            for n in range(nodes):
                rows, columns, own = _taps(taps, 8 * n), _taps(taps, 8 * n + 4), simd.load(lanes, n * LANES)
                corner = corners[n] * LANES
                for term in range(terms):
                    at = term * _AREA + corner
                    value = simd.multiply(own, simd.repeat_complex(temporal, (first + term) * nodes + n))
                    _add_to_row(grids, at, columns, simd.scale(value, rows[0]))
                    _add_to_row(grids, at + _ROW, columns, simd.scale(value, rows[1]))
                    _add_to_row(grids, at + 2 * _ROW, columns, simd.scale(value, rows[2]))
                    _add_to_row(grids, at + 3 * _ROW, columns, simd.scale(value, rows[3]))
            for term in range(terms):
                start = term * _AREA
                _spare(grids, start, True)
                _transform(grids, start, _ROW, 0, GRID, LANES, line)
                _transform(grids, start, LANES, GRID - height // 2, height, _ROW, line)
                for x in range(height):
                    for y in range(width):
                        pixel = x * width + y
                        value = simd.load(grids, start + _point(x, y, height, width))
                        value = simd.multiply(value, simd.load(modes, (block * out.size + pixel) * LANES))
                        value = simd.multiply(
                            value, simd.repeat_complex(spatial, (first + term) * out.size + pixel)
                        )
                        simd.store(totals, pixel * LANES, simd.add(value, simd.load(totals, pixel * LANES)))
    _clear(out)
    for pixel in range(out.size):
        simd.add_total(out, pixel, simd.load(totals, pixel * LANES))
