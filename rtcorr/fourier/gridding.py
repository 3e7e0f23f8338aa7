"""Non-uniform Fourier transforms by gridding."""

from collections.abc import Sequence

import numpy as np

from rtcorr.fourier import fft, fftw, kernels
from rtcorr.fourier.buffers import read_only, shared_sum
from rtcorr.fourier.interpolation import Axis, KaiserBessel, make_axis
from rtcorr.fourier.kernels import SPARE, TILE, Entries
from rtcorr.runtime.arrays import Array, Complex, Int, Matrix, Real
from rtcorr.runtime.simd import LANES
from rtcorr.runtime.threads import per_thread, share

# Neighbouring samples hit overlapping points, and each would wait for the last one's stores.
# Taking turns between this many stretches of the trajectory avoids that.
_STRETCHES = 8
_STAGGER = 24


class _Workspace:
    """One thread's grid and its transforms, in place. Only the image's rows get the second pass."""

    def __init__(self, size: Matrix, height: int, lanes: int, columns: tuple[int, int]) -> None:
        self.grid = fftw.buffer(size[0] + SPARE, _row_length(size[1]), lanes)
        self.top = size[0] // 2 - height // 2
        self.rows = self.grid[self.top : self.top + height]
        cropped = self.rows[:, : size[1]]
        if lanes == 1:
            used = fft.columns(self.grid[: size[0], : size[1] + -size[1] % LANES, 0])
            self.along_y = fftw.transform(cropped, cropped, (1,), inverse=True).execute
        else:
            used = self.grid[: size[0], columns[0] : size[1] : columns[1]].swapaxes(0, 1)
            self.along_y = fft.of_lanes(cropped)
        self.along_x = fft.of_lanes(used)
        self.both = fft.passes_of(used, cropped) if lanes > 1 else None


def _row_length(columns: int) -> int:
    """Return room for the spare columns, in an odd number of vectors so that rows share no cache set."""
    return LANES * (-(-(columns + SPARE) // LANES) | 1)


class Gridder:
    """``image(r) = Σ_n w_n s_n exp(+2πi k_n·r)`` over one part of the samples, and its transpose.

    Parameters
    ----------
    k
        Shape (sample, 2), in cycles/FOV.
    parts
        The sample indices of each part.
    """

    def __init__(self, k: Real, matrix: Matrix, parts: Sequence[Int], kernel: KaiserBessel) -> None:
        x, y = (make_axis(k[:, axis], matrix[axis], kernel) for axis in (0, 1))
        self.matrix = matrix
        self._size = (x.size, y.size)
        self.exact = x.weights.shape[1] == y.weights.shape[1] == 1
        """Whether the samples lie on a lattice, so that the kernel is not used."""
        self._left = y.size // 2 - matrix[1] // 2
        self._correction = np.outer(x.correction, y.correction)
        self._parts = [_make_entries(x, y, part) for part in parts]
        self._phasors = [(x.phasors * y.phasors)[entries.samples] for entries in self._parts]
        self._columns = [_used_columns(y, part) for part in parts]

    def arrange(self, part: int, values: Array) -> Array:
        """Return values[..., sample] in the order in which `part` is gridded."""
        return values[..., self._parts[part].samples]

    def weights(self, part: int, weights: Array) -> Complex:
        """Return the per-sample factors w in the form that `combine` and `separate` take."""
        return np.ascontiguousarray(self.arrange(part, weights) * self._phasors[part], np.complex64)

    def factors(self, coil_weights: Complex, *, fours: bool = False) -> Complex:
        """Return per-coil factors [coil, x, y] in the form that `combine` takes."""
        coils = len(coil_weights)
        lanes = 1 if coils == 1 and not fours else LANES
        padded = np.zeros((-(-coils // lanes) * lanes, *self.matrix), np.complex64)
        np.multiply(coil_weights, self._correction, out=padded[:coils])
        return np.ascontiguousarray(np.moveaxis(padded.reshape(-1, lanes, *self.matrix), 1, -1))

    def combine(
        self, part: int, data: Complex, weights: Complex, factors: Complex, out: Complex, threads: int = 1
    ) -> None:
        """Write ``Σ_coil factor · image`` to out[x, y], from contiguous data[coil, sample]."""

        def add(blocks: range, total: Complex) -> None:
            space = self._workspace(part, factors.shape[-1])
            if space.both:
                kernels.combine_blocks(
                    read_only(data), weights, self._parts[part], space.grid, space.both.passes,
                    space.both.steps, space.top, self._left, factors, blocks.start, blocks.step, total,
                )  # fmt: skip
                return
            for block in blocks:
                rows = self._transform(part, data, block * LANES, weights)
                kernels.combine(rows, self._left, factors[block], total)

        shared_sum(add, len(factors), threads, out)

    def separate(self, part: int, data: Complex, weights: Complex, out: Complex, threads: int = 1) -> None:
        """Write each coil's image to out[coil, x, y]."""

        def work(blocks: range) -> None:
            for block in blocks:
                coil = block * LANES
                rows = self._transform(part, data, coil, weights)
                kernels.separate(rows, self._left, self._correction, out[coil : coil + LANES])

        share(work, -(-len(data) // LANES), threads)

    def add_block(
        self, part: int, data: Complex, block: int, weights: Complex, along_x: Complex | None, out: Complex
    ) -> None:
        """Add the images of a block of four coils to out[x, y, lane], times any factors `along_x`."""
        rows = self._transform(part, data, block * LANES, weights)
        factors = self._correction if along_x is None else self._correction * along_x[:, None]
        kernels.multiply_lanes(rows, self._left, np.asarray(factors, np.complex64), True, out)

    def to_image(self, part: int, data: Complex, weights: Complex, factors: Complex, out: Complex) -> None:
        """Add ``Σ_lane factor · image`` to out, from data[sample, lane] and weights[entry, 1 or lane]."""
        space = self._workspace(part, LANES)
        kernels.spread_lanes(data, weights, self._parts[part], space.grid)
        space.along_x()
        space.along_y()
        kernels.combine(space.rows, self._left, factors, out)

    def to_samples(self, part: int, image: Complex, factors: Complex, weights: Complex, out: Complex) -> None:
        """Add the transpose of `to_image` to out[sample, lane]. It is the adjoint, but for conjugation."""
        space = self._workspace(part, LANES)
        kernels.expand(image, factors, self._left, space.rows, space.top, space.grid)
        space.along_y()
        space.along_x()
        kernels.gather_lanes(space.grid, weights, self._parts[part], out)

    def _workspace(self, part: int, lanes: int) -> _Workspace:
        shape = (self._size, self.matrix[0], lanes, self._columns[part])
        return per_thread((_Workspace, shape), lambda: _Workspace(*shape))

    def _transform(self, part: int, data: Complex, coil: int, weights: Complex) -> Complex:
        """Grid and transform the block that starts at `coil`; the result is this thread's buffer."""
        space = self._workspace(part, 1 if len(data) == 1 else LANES)
        if len(data) == 1:
            kernels.spread_one(read_only(data), weights, self._parts[part], space.grid)
        else:
            kernels.spread_four(read_only(data), coil, weights, self._parts[part], space.grid)
        space.along_x()
        space.along_y()
        return space.rows


def _make_entries(x: Axis, y: Axis, part: Int) -> Entries:
    """Split each sample's kernel into tiles: one for width 4, four for width 8."""
    # Stretches a multiple of 4 kB apart would fight over one cache set, as they would in most EPIs.
    length = -(-part.size // _STRETCHES)
    length += (_STAGGER - length) % 64
    order = part[np.argsort(np.arange(part.size) % length, kind="stable")]
    corners, taps = [], []
    for i in range(0, x.weights.shape[1], TILE):
        for j in range(0, y.weights.shape[1], TILE):
            row, column = (x.first[order] + i) % x.size, (y.first[order] + j) % y.size
            corners.append(row * _row_length(y.size) + column)
            tile = np.zeros((order.size, 2, TILE), np.float32)
            tile[:, 0, : x.weights.shape[1]] = x.weights[order, i : i + TILE]
            tile[:, 1, : y.weights.shape[1]] = y.weights[order, j : j + TILE]
            taps.append(tile)
    samples = np.tile(order, len(taps)).astype(np.int32)
    widths = min(x.weights.shape[1], TILE), min(y.weights.shape[1], TILE)
    return Entries(samples, np.concatenate(corners).astype(np.int32), np.concatenate(taps), widths, y.size)


def _used_columns(y: Axis, part: Int) -> tuple[int, int]:
    """Return the start and step of the columns that receive anything: every other one, for half of an EPI."""
    alternate = y.weights.shape[1] == 1 and np.ptp(y.first[part] % 2) == 0
    return (int(y.first[part[0]] % 2), 2) if alternate else (0, 1)
