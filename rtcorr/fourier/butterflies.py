"""The compiled steps of `rtcorr.fourier.fft`, written out as LLVM vector code.

Each lane of a vector belongs to another transform, so a butterfly needs no shuffling between lanes. Python
unrolls the butterflies while compiling, which is much quicker than having Numba compile them from source.
"""

import math
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from rtcorr.runtime import simd
from rtcorr.runtime.arrays import Int
from rtcorr.runtime.jit import kernel
from rtcorr.runtime.simd import LANES

RADICES = (2, 3, 4, 5, 8, 10, 16)
TO_ROWS, TO_MIRRORED_ROWS = 0, 1
"""In place of a radix: write each lane out as a row. Mirroring k to −k makes an inverse FFT a forward one."""

LINES = 2 if simd.AVX_512 else 1
"""So many lines share a vector. Two take 0.7 of the time with AVX-512, and spill from narrower registers."""

_LINE_FLOATS, _FLOATS = 2 * LANES, 2 * LANES * LINES
_Value = Any
_WORD = ir.IntType(64)


class Step(NamedTuple):
    """One stage of Stockham's FFT, for any line. Addresses and strides are in bytes.

    With r the radix and ω = exp(2πi/r), it is
    ``target[q + done (r p + j)] = twiddles[p, j] Σ_i source[q + done (p + left i)] ω^(ij)``.
    Between steps the lines lie in a buffer [point, line, lane], whose stride between lines is given as 0.
    """

    radix: int
    done: int
    """The product of the earlier radices."""
    left: int
    """The product of the later ones."""
    twiddles: int
    """Their address. Each is (cos, cos, −sin, sin)."""
    source: int
    source_line: int
    source_point: int
    target: int
    target_line: int
    target_point: int
    """Between lanes, if these are written as rows."""


class _Writer:
    """Writes the code of a step, for the `LINES` lines from `line` on. The last of all `lines` fills up."""

    def __init__(self, builder: Any, step: Step, line: _Value, lines: _Value) -> None:
        self._builder, self._step = builder, step
        self._source = self._sum(step.source, (line, step.source_line))
        self._target = self._sum(step.target, (line, step.target_line))
        more = builder.zext(builder.icmp_signed("<", builder.add(line, _WORD(1)), lines), _WORD)
        self._source_gap, self._target_gap = (
            builder.select(builder.icmp_signed("==", gap, _WORD(0)), _WORD(8 * LANES), builder.mul(gap, more))
            for gap in (step.source_line, step.target_line)
        )

    def stage(self, radix: int) -> None:
        builder, step = self._builder, self._step
        with builder.if_else(builder.icmp_signed("==", step.left, _WORD(1))) as (last, earlier):
            with last, cgutils.for_range(builder, step.done) as q:
                self._butterfly(radix, q.index, None)
            with (
                earlier,
                cgutils.for_range(builder, step.done) as q,
                cgutils.for_range(builder, step.left) as p,
            ):
                self._butterfly(radix, q.index, p.index)

    def to_rows(self) -> None:
        """Transpose 4 × 4 numbers at a time. A mirrored row starts one past the end, at a copy of point 0."""
        builder, step = self._builder, self._step
        mirrored = builder.icmp_signed("==", step.radix, _WORD(TO_MIRRORED_ROWS))
        end = self._sum(self._source, (step.done, step.source_point))
        self._store(end, self._load(self._source))
        start = builder.select(mirrored, end, self._source)
        stride = builder.select(mirrored, builder.neg(step.source_point), step.source_point)
        with cgutils.for_range(builder, builder.udiv(step.done, _WORD(LANES))) as four:
            first = self._sum(start, (four.index, LANES, stride))
            values = [self._load(self._sum(first, (i, stride))) for i in range(LANES)]
            for _ in range(2):
                pairs = ((values[0], values[2]), (values[1], values[3]))
                orders = ([0, 1, 8, 9, 2, 3, 10, 11], [4, 5, 12, 13, 6, 7, 14, 15])
                values = [self._shuffled(a, order, b) for a, b in pairs for order in orders]
            for lane, value in enumerate(values):
                self._store_lines(self._sum(self._target, (four.index, 32), (lane, step.target_point)), value)

    def _butterfly(self, radix: int, q: _Value, p: _Value | None) -> None:
        """The last stage has no `p` and no twiddles. It reads from a buffer, and the others write to one."""
        step, builder = self._step, self._builder
        load, store = (self._load_lines, self._store) if p else (self._load, self._store_lines)
        source = self._sum(self._source, (q, step.source_point), (p or 0, step.done, step.source_point))
        target = self._sum(
            self._target, (q, step.target_point), (p or 0, radix, step.done, step.target_point)
        )
        values = [load(self._sum(source, (i, step.left, step.done, step.source_point))) for i in range(radix)]
        for j, value in enumerate(self._dft(values)):
            if p and j:
                twiddle = self._sum(step.twiddles, (p, 16 * radix), (16 * j,))
                cos, sin = (self._load(self._sum(twiddle, (at,)), 2) for at in (0, 8))
                value = simd.fused(builder, value, cos, builder.fmul(self._swapped(value), sin))
            store(self._sum(target, (j, step.done, step.target_point)), value)

    def _dft(self, x: list[_Value]) -> list[_Value]:
        """Return ``Σ_i x_i exp(+2πi ij/n)`` for each j."""
        n, builder = len(x), self._builder
        if n == 2:
            return [builder.fadd(*x), builder.fsub(*x)]
        if n == 4:
            (a, b), (c, d) = self._dft(x[::2]), self._dft(x[1::2])
            plus, minus = self._plus_minus_i(b, d, 1)
            return [builder.fadd(a, c), plus, builder.fsub(a, c), minus]
        if n % 2:
            return self._odd_dft(x)
        if n % 4:  # The factors 2 and n/2 are coprime, and need no twiddles (Good and Thomas).
            halves = [self._dft([x[(start + 2 * i) % n] for i in range(n // 2)]) for start in (0, n // 2)]
            pairs = [self._dft(list(pair)) for pair in zip(*halves, strict=True)]
            return [pairs[j % (n // 2)][j % 2] for j in range(n)]
        quarters = [self._dft(x[i::4]) for i in range(4)]
        fours = [
            self._dft([self._turned(quarters[i][j], i * j / n) for i in range(4)]) for j in range(n // 4)
        ]
        return [fours[j % (n // 4)][j // (n // 4)] for j in range(n)]

    def _odd_dft(self, x: list[_Value]) -> list[_Value]:
        """For a prime length. Outputs j and −j share their sums of cosines and of sines."""
        n, builder, out = len(x), self._builder, [x[0]] * len(x)
        half = range(1, n // 2 + 1)
        sums, differences = ({i: both(x[i], x[-i]) for i in half} for both in (builder.fadd, builder.fsub))
        for j in half:
            out[0] = builder.fadd(out[0], sums[j])
            even, odd, angle = x[0], differences[1], 2 * math.pi * j / n
            for i in half:
                even = simd.fused(builder, sums[i], _constant(math.cos(i * angle)), even)
            for i in half[1:]:
                ratio = _constant(math.sin(i * angle) / math.sin(angle))
                odd = simd.fused(builder, differences[i], ratio, odd)
            out[j], out[-j] = self._plus_minus_i(even, odd, math.sin(angle))
        return out

    def _plus_minus_i(self, a: _Value, b: _Value, factor: float) -> list[_Value]:
        """Return ``a ± i factor b``."""
        return [simd.fused(self._builder, self._swapped(b), _constant(-f, f), a) for f in (factor, -factor)]

    def _turned(self, a: _Value, turns: float) -> _Value:
        if not turns:
            return a
        cos, sin = math.cos(2 * math.pi * turns), math.sin(2 * math.pi * turns)
        crossed = self._builder.fmul(self._swapped(a), _constant(-sin, sin))
        return crossed if turns == 0.25 else simd.fused(self._builder, a, _constant(cos), crossed)

    def _swapped(self, a: _Value) -> _Value:
        return simd.shuffle(self._builder, a, [i ^ 1 for i in range(_FLOATS)])

    def _shuffled(self, a: _Value, order: list[int], b: _Value) -> _Value:
        """Return `simd.shuffle` of each line."""
        places = [i // _LINE_FLOATS * _FLOATS + i % _LINE_FLOATS for i in order]
        return simd.shuffle(self._builder, a, [n * _LINE_FLOATS + i for n in range(LINES) for i in places], b)

    def _sum(self, address: _Value, *products: tuple[_Value, ...]) -> _Value:
        """Return an address plus some products. LLVM takes what is constant out of the loops."""
        for factors in products:
            product = _WORD(1)
            for factor in factors:
                product = self._builder.mul(product, _WORD(factor) if isinstance(factor, int) else factor)
            address = self._builder.add(address, product)
        return address

    def _load(self, address: _Value, floats: int = _FLOATS) -> _Value:
        """Read so many floats, and repeat them to fill a vector."""
        pointer = self._builder.inttoptr(address, ir.VectorType(ir.FloatType(), floats).as_pointer())
        order = [i % floats for i in range(_FLOATS)]
        return simd.shuffle(self._builder, self._builder.load(pointer, align=4), order)

    def _store(self, address: _Value, value: _Value) -> None:
        self._builder.store(value, self._builder.inttoptr(address, value.type.as_pointer()), align=4)

    def _load_lines(self, address: _Value) -> _Value:
        """Read a point of each of the source's lines, which need not be adjacent."""
        lines = [self._load(self._sum(address, (n, self._source_gap)), _LINE_FLOATS) for n in range(LINES)]
        order = [i // _LINE_FLOATS * _FLOATS + i % _LINE_FLOATS for i in range(_FLOATS)]
        return simd.shuffle(self._builder, lines[0], order, lines[-1])

    def _store_lines(self, address: _Value, value: _Value) -> None:
        for n in range(LINES):
            own = simd.shuffle(self._builder, value, range(n * _LINE_FLOATS, (n + 1) * _LINE_FLOATS))
            self._store(self._sum(address, (n, self._target_gap)), own)


def _constant(real: float, imaginary: float | None = None) -> _Value:
    """Return factors for the real and the imaginary parts; by default the same."""
    pair = [float(real), float(real if imaginary is None else imaginary)]
    return ir.Constant(ir.VectorType(ir.FloatType(), _FLOATS), pair * LANES * LINES)


@intrinsic  # type: ignore[untyped-decorator]
def _do_step(_: Any, steps: Any, index: Any, line: Any, lines: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table = context.make_array(signature.args[0])(context, builder, values[0]).data
        row = builder.gep(table, [builder.mul(values[1], _WORD(len(Step._fields)))])
        step = Step(*(builder.load(builder.gep(row, [_WORD(i)])) for i in range(len(Step._fields))))
        writer = _Writer(builder, step, *values[2:])
        other, end = builder.append_basic_block(), builder.append_basic_block()
        cases = builder.switch(step.radix, other)
        for radix in RADICES:
            cases.add_case(_WORD(radix), block := builder.append_basic_block())
            builder.position_at_end(block)
            writer.stage(radix)
            builder.branch(end)
        builder.position_at_end(other)
        writer.to_rows()
        builder.branch(end)
        builder.position_at_end(end)
        return context.get_dummy_value()

    return types.void(steps, index, line, lines), generate


@kernel
def run(passes: Int, steps: Int) -> None:
    """For each of passes[n] = (lines, first step, end of its steps), take every line through those steps."""
    for n in range(len(passes)):
        for line in range(0, passes[n, 0], LINES):
            for index in range(passes[n, 1], passes[n, 2]):
                _do_step(steps, index, line, passes[n, 0])
