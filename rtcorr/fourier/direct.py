"""Sums over the encoding matrix, element by element. It is made a block at a time, and never stored."""

from dataclasses import dataclass, replace

import numpy as np

from rtcorr.runtime.arrays import Complex, Int, Real
from rtcorr.runtime.elementwise import cos_sin
from rtcorr.runtime.jit import kernel
from rtcorr.runtime.threads import share

_BLOCK_ELEMENTS = 1 << 19


@dataclass(frozen=True, slots=True, eq=False)
class Damping:
    """``D(u v)``, with u by row and v by column. D is tabulated evenly for arguments from −1 to 1."""

    table: Complex
    rows: Real
    columns: Real


@dataclass(frozen=True, slots=True, eq=False)
class EncodingMatrix:
    """The matrix ``exp(2πi Σ_m rows[m, i] columns[m, j])``, times any damping."""

    rows: Real
    columns: Real
    damping: Damping | None = None

    def transposed(self) -> "EncodingMatrix":
        damping = self.damping and replace(self.damping, rows=self.damping.columns, columns=self.damping.rows)
        return EncodingMatrix(self.columns, self.rows, damping)

    def select(self, rows: slice | Int, columns: slice | Int) -> "EncodingMatrix":
        """Return the block with these indices."""
        old = self.damping
        damping = old and Damping(old.table, old.rows[rows], old.columns[columns])
        return EncodingMatrix(self.rows[:, rows], self.columns[:, columns], damping)

    def dense(self) -> Complex:
        """Return the matrix."""
        matrix = np.empty((self.rows.shape[1], self.columns.shape[1]), np.complex64)
        self._fill(slice(None), _doubles(self.columns), matrix)
        return matrix

    def times(self, values: Complex, threads: int = 1) -> Complex:
        """Return ``matrix @ values[column, n]``."""
        columns, values = _doubles(self.columns), np.asarray(values, np.complex64)
        result = np.empty((self.rows.shape[1], values.shape[1]), np.complex64)
        step = min(max(_BLOCK_ELEMENTS // len(values), 1), len(result))

        def work(blocks: range) -> None:
            matrix = np.empty((step, len(values)), np.complex64)
            for block in blocks:
                chosen = slice(block * step, (block + 1) * step)
                self._fill(chosen, columns, rows := matrix[: len(result[chosen])])
                result[chosen] = rows @ values

        share(work, -(-len(result) // step), threads)
        return result

    def _fill(self, chosen: slice, columns: Real, out: Complex) -> None:
        _turn(_doubles(self.rows[:, chosen]), columns, out.view(np.float32))
        if damping := self.damping:
            _damp(damping.table, _doubles(damping.rows[chosen]), _doubles(damping.columns), out)


def warm_up() -> None:
    """Load the kernel that only a decay needs."""
    _damp(np.ones(2, np.complex64), np.zeros(1), np.zeros(1), np.ones((1, 1), np.complex64))


def _doubles(values: Real) -> Real:
    return np.require(values, np.float64, ("C", "W"))


@kernel
def _turn(rows: Real, columns: Real, out: Real) -> None:
    turns = np.empty(columns.shape[1])
    for i in range(rows.shape[1]):
        turns[:] = 0
        for m in range(len(rows)):
            rate, course = rows[m, i], columns[m]
            for j in range(turns.size):
                turns[j] += rate * course[j]
        row = out[i]
        for j in range(turns.size):
            row[2 * j], row[2 * j + 1] = cos_sin(np.float32(turns[j] - np.rint(turns[j])))


@kernel
def _damp(table: Complex, rows: Real, columns: Real, out: Complex) -> None:
    half = (table.size - 1) / 2
    for i in range(rows.size):
        for j in range(columns.size):
            position = min(max(half * (1 + rows[i] * columns[j]), 0), table.size - 1)
            below = min(int(position), table.size - 2)
            out[i, j] *= table[below] + (table[below + 1] - table[below]) * np.float32(position - below)
