"""A vector of four complex64 numbers, for use inside kernels.

LLVM does not vectorise scattered complex sums by itself. These operations are plain LLVM vector
code, so they compile for any processor: one register with AVX, two with SSE or NEON.
Arrays must be contiguous, and offsets count elements.

Numba does not notice when this file changes: delete the ``__pycache__`` folders after editing it.
"""

from collections.abc import Callable, Sequence
from typing import Any, cast

from llvmlite import ir
from numba.core import cgutils, codegen, config, types
from numba.extending import intrinsic, models, register_model

LANES = 4
AVX_512 = "+avx512f" in (
    codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
)
DOUBLE = 4 * LANES if AVX_512 else 2 * LANES
"""So many numbers fill two registers."""

FLOATS = ir.VectorType(ir.FloatType(), 2 * LANES)
_INDEX = ir.IntType(32)
_vector = type("Vector", (types.Type,), {})("rtcorr_vector")
register_model(type(_vector))(lambda manager, kind: models.PrimitiveModel(manager, kind, FLOATS))
_DOUBLE = ir.VectorType(ir.FloatType(), 2 * DOUBLE)
_double = type("DoubleVector", (types.Type,), {})("rtcorr_double_vector")
register_model(type(_double))(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLE))


def _operation(result: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Turn ``emit(builder, *values)`` into a function for kernels; arrays arrive as pointers."""

    def define(emit: Callable[..., Any]) -> Callable[..., Any]:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            unpacked = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, values, strict=True)
            ]
            return emit(builder, *unpacked) or context.get_dummy_value()

        by_count = {
            2: lambda _, a: (result(a), generate),
            3: lambda _, a, b: (result(a, b), generate),
            4: lambda _, a, b, c: (result(a, b, c), generate),
            5: lambda _, a, b, c, d: (result(a, b, c, d), generate),
            7: lambda _, a, b, c, d, e, f: (result(a, b, c, d, e, f), generate),
        }
        return cast(Callable[..., Any], intrinsic(by_count[emit.__code__.co_argcount]))

    return define


def _at(builder: Any, array: Any, offset: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(array, [offset]), kind.as_pointer())


def shuffle(builder: Any, a: Any, order: Sequence[int], b: Any = None) -> Any:
    """Emit the choice of these floats from `a`, which go on in `b`."""
    return builder.shuffle_vector(a, b or a, ir.Constant(ir.VectorType(_INDEX, len(order)), list(order)))


def _read(builder: Any, array: Any, offset: Any, floats: int) -> Any:
    return builder.load(_at(builder, array, offset, ir.VectorType(ir.FloatType(), floats)), align=4)


def fused(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Emit ``a * b + c``."""
    kind, name = ir.FunctionType(a.type, [a.type] * 3), f"llvm.fmuladd.v{a.type.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a, b, c])


@_operation(_vector)
def load(builder: Any, array: Any, offset: Any) -> Any:
    """Four complex numbers from ``array[offset:]``."""
    return _read(builder, array, offset, 8)


@_operation(types.void)
def store(builder: Any, array: Any, offset: Any, vector: Any) -> None:
    """Write four complex numbers to ``array[offset:]``."""
    builder.store(vector, _at(builder, array, offset, FLOATS), align=4)


@_operation(types.void)
def store_zeros(builder: Any, array: Any, count: Any) -> None:
    """Zero the first `count` complex numbers."""
    cgutils.memset(builder, array, builder.mul(count, count.type(8)), 0)


@_operation(_vector)
def repeat_complex(builder: Any, array: Any, offset: Any) -> Any:
    """The complex number ``array[offset]`` in every lane."""
    return shuffle(builder, _read(builder, array, offset, 2), [0, 1] * 4)


@_operation(_vector)
def repeat_real(builder: Any, array: Any, offset: Any) -> Any:
    """The real number ``array[offset]`` as a factor for every lane."""
    return shuffle(builder, _read(builder, array, offset, 1), [0] * 8)


@_operation(_vector)
def load_real(builder: Any, array: Any, offset: Any) -> Any:
    """Four real numbers from ``array[offset:]``, as factors for one lane each."""
    return shuffle(builder, _read(builder, array, offset, 4), [0, 0, 1, 1, 2, 2, 3, 3])


@_operation(_vector)
def join(builder: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Lane 0 of `a`, lane 1 of `b`, lane 2 of `c` and lane 3 of `d`."""
    low = shuffle(builder, a, [0, 1, 10, 11, 4, 5, 6, 7], b)
    high = shuffle(builder, c, [0, 1, 2, 3, 4, 5, 14, 15], d)
    return shuffle(builder, low, [0, 1, 2, 3, 12, 13, 14, 15], high)


@_operation(_vector)
def add(builder: Any, a: Any, b: Any) -> Any:
    """``a + b``."""
    return builder.fadd(a, b)


@_operation(_vector)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """The larger of each real part, and of each imaginary part."""
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_operation(_vector)
def scale(builder: Any, a: Any, factors: Any) -> Any:
    """``a * factors``, for real factors."""
    return builder.fmul(a, factors)


@_operation(_vector)
def scale_add(builder: Any, a: Any, factors: Any, b: Any) -> Any:
    """``a * factors + b``, for real factors."""
    return fused(builder, a, factors, b)


@_operation(_vector)
def conjugate(builder: Any, a: Any) -> Any:
    """The complex conjugate."""
    return builder.fmul(a, ir.Constant(FLOATS, [1.0, -1.0] * 4))


@_operation(_vector)
def multiply(builder: Any, a: Any, b: Any) -> Any:
    """The complex product ``a * b``."""
    crossed = builder.fmul(
        shuffle(builder, a, [1, 0, 3, 2, 5, 4, 7, 6]), shuffle(builder, b, [1, 1, 3, 3, 5, 5, 7, 7])
    )
    real = shuffle(builder, b, [0, 0, 2, 2, 4, 4, 6, 6])
    minus, plus = (fused(builder, a, real, addend) for addend in (builder.fneg(crossed), crossed))
    # On x86 the two sums and this choice between them are one instruction.
    return shuffle(builder, minus, [0, 9, 2, 11, 4, 13, 6, 15], plus)


@_operation(types.void)
def add_tile(builder: Any, grid: Any, offset: Any, stride: Any, vector: Any, taps: Any, tap: Any) -> None:
    """Add the vector to 4 × 4 of them, times ``taps[tap:]``: four along rows, then four along columns.

    A row is taken as one wide vector, which fills two registers with AVX-512.
    """
    index, floats = tap.type, range(8 * LANES)
    columns = shuffle(builder, _read(builder, taps, builder.add(tap, index(4)), 4), [i // 8 for i in floats])
    wide = builder.fmul(shuffle(builder, vector, [i % 8 for i in floats]), columns)
    # The compiler cannot know that the stores leave the taps alone, so they are read first.
    factors = [_read(builder, taps, builder.add(tap, index(row)), 1) for row in range(4)]
    for row, factor in enumerate(factors):
        at = _at(builder, grid, builder.add(offset, builder.mul(stride, index(row))), wide.type)
        total = fused(builder, wide, shuffle(builder, factor, [0 for _ in floats]), builder.load(at, align=4))
        builder.store(total, at, align=4)


@_operation(_double)
def load_double(builder: Any, array: Any, offset: Any) -> Any:
    """`DOUBLE` complex numbers from ``array[offset:]``."""
    return _read(builder, array, offset, 2 * DOUBLE)


@_operation(_double)
def scale_add_double(builder: Any, a: Any, array: Any, offset: Any, b: Any) -> Any:
    """``a * array[offset] + b``, for a real array and `DOUBLE` numbers each."""
    return fused(builder, a, shuffle(builder, _read(builder, array, offset, 1), [0, 0] * DOUBLE), b)


@_operation(types.void)
def store_double(builder: Any, array: Any, offset: Any, a: Any, b: Any) -> None:
    """Write the `DOUBLE` complex numbers ``a + 1j * b`` to ``array[offset:]``."""
    swapped = shuffle(builder, b, [i ^ 1 for i in range(2 * DOUBLE)])
    value = fused(builder, swapped, ir.Constant(_DOUBLE, [-1.0, 1.0] * DOUBLE), a)
    builder.store(value, _at(builder, array, offset, _DOUBLE), align=4)


@_operation(types.void)
def add_total(builder: Any, array: Any, offset: Any, vector: Any) -> None:
    """Add the sum of the lanes to the complex number ``array[offset]``."""
    pairs = builder.fadd(shuffle(builder, vector, [0, 1, 2, 3]), shuffle(builder, vector, [4, 5, 6, 7]))
    total = builder.fadd(shuffle(builder, pairs, [0, 1]), shuffle(builder, pairs, [2, 3]))
    total = builder.fadd(total, _read(builder, array, offset, 2))
    builder.store(total, _at(builder, array, offset, total.type), align=4)
