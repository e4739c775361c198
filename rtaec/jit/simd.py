"""Sixteen float32 values as one value in a kernel, for loops that LLVM would not vectorise well by itself.

`Lanes` add, subtract, multiply and divide with each other and with numbers. LLVM maps them to whatever
vectors the processor has. Indices count values from an array's start, whatever its shape.
"""

import math
import operator
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

from rtaec.jit.bounds import check_span

LANES = 16
TILE = 4 * LANES  # outputs of one `int8_products`: enough sums in flight to hide their latency
OPEN_TARGET = "RTAEC_OPEN_TARGET"  # this variable is set where code is compiled for no particular processor
PAIR_SUMS, IS_CRAMPED = "rtaec_pair_sums", "rtaec_is_cramped"  # such code calls these, and the linker defines them

_INT = ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT, LANES)
_QUAD = ir.VectorType(ir.FloatType(), 4)
_QUADS_ZIPPED = [[i // 4 * 4 + half + i % 4 // 2 + i % 2 * LANES for i in range(LANES)] for half in (0, 2)]
_MANTISSA_BITS, _ONE_BITS = 23, 0x3F800000
# Least-squares polynomials: log2(1 + x) / x and (2^x - 1) / x on [0, 1), lowest power first. Both are good to 2e-5.
_LOG2 = (1.44187978, -0.70886388, 0.41524096, -0.19351039, 0.04526551)
_EXP2 = (0.69301748, 0.24144886, 0.05194755, 0.0135819)
_LARGEST_EXPONENT = 60.0  # its square still fits a float32
_PAIR_SUMS = {  # a processor's feature: its instruction, and the sums that this makes
    "avx512bw": ("llvm.x86.avx512.pmaddw.d.512", 16),
    "avx2": ("llvm.x86.avx2.pmadd.wd", 8),
    "sse2": ("llvm.x86.sse2.pmadd.wd", 4),
    "simd128": ("llvm.wasm.dot", 4),
}


class _LanesType(types.Type):
    pass


_lanes = _LanesType("Lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _shuffled(builder: Any, first: Any, second: Any, picks: Sequence[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, len(picks)), list(picks)))


def _repeated(builder: Any, value: Any) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, _INT(0))
    return _shuffled(builder, single, single, [0] * LANES)


def _all(value: float) -> Any:
    return ir.Constant(_INTS if isinstance(value, int) else _FLOATS, [value] * LANES)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, element: Any) -> Any:
    data, size = (context.data_model_manager[kind].get(builder, array, part) for part in ("data", "nitems"))
    check_span(context, builder, index, cgutils.intp_t(getattr(element, "count", 1)), size)
    return builder.bitcast(builder.gep(data, [index]), element.as_pointer())


def _call(builder: Any, name: str, result: Any, *values: Any, **options: Any) -> Any:
    form = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, form, name), values, **options)


def _holds_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and (array.dtype, array.layout) == (types.float32, "C")


@intrinsic
def load(_typing: Any, array: Any, _index: Any) -> Any:
    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, args[0], args[1], _FLOATS), align=4)

    return (_lanes(array, types.intp), emit) if _holds_floats(array) else None


@intrinsic
def load_one(_typing: Any, array: Any, _index: Any) -> Any:
    """One value in every lane."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return _repeated(builder, builder.load(_address(context, builder, array, args[0], args[1], ir.FloatType())))

    return (_lanes(array, types.intp), emit) if _holds_floats(array) else None


@intrinsic
def store(_typing: Any, array: Any, _index: Any, _value: Any) -> Any:
    """Into float32, or rounded into int16, which the values must fit."""

    def emit(context: Any, builder: Any, _signature: Any, args: Any) -> None:
        value = args[2]
        if array.dtype == types.int16:
            whole = builder.fptosi(_call(builder, "llvm.rint.v16f32", _FLOATS, value), _INTS)
            value = builder.trunc(whole, ir.VectorType(ir.IntType(16), LANES))
        builder.store(value, _address(context, builder, array, args[0], args[1], value.type), align=2)

    return (types.none(array, types.intp, _lanes), emit) if _holds_floats(array) or array.dtype == types.int16 else None


def _lanewise(key: Any, count: int, emit: Callable[..., Any], result: Any = _lanes) -> Any:
    """Make `key` callable in kernels on `count` values, of which all but one may be numbers."""

    def typed(*kinds: Any) -> Any:
        taken = [kind if kind == _lanes else types.float32 for kind in kinds]
        fits = all(kind == _lanes or isinstance(kind, types.Number) for kind in kinds)
        return result(*taken) if fits and (_lanes in kinds or count == 1) else None

    def lowered(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        return emit(builder, *(value if value.type == _FLOATS else _repeated(builder, value) for value in args))

    type_callable(key)(lambda _context: (lambda a: typed(a)) if count == 1 else (lambda a, b: typed(a, b)))
    mixed = [(_lanes,), (types.float32,)], [(_lanes, _lanes), (_lanes, types.float32), (types.float32, _lanes)]
    for kinds in mixed[count - 1]:
        lower_builtin(key, *kinds)(lowered)
    return key


def _function(count: int, result: Any = _lanes) -> Callable[[Callable[..., Any]], Any]:
    return lambda emit: _lanewise(emit, count, emit, result)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _key in (_name, f"i{_name}"):
        _lanewise(getattr(operator, _key), 2, getattr(ir.IRBuilder, _instruction))


@_function(1)
def splat(_builder: Any, value: Any) -> Any:
    return value


@_function(2)
def larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_function(2)
def smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_function(1)
def sqrt(builder: Any, value: Any) -> Any:
    return _call(builder, "llvm.sqrt.v16f32", _FLOATS, value)


@_function(1, types.float32)
def total(builder: Any, value: Any) -> Any:
    zero = ir.Constant(ir.FloatType(), 0.0)
    return _call(builder, "llvm.vector.reduce.fadd.v16f32", zero.type, zero, value, fastmath=("reassoc", "nsz"))


@_function(1)
def reverse(builder: Any, value: Any) -> Any:
    return _shuffled(builder, value, value, range(LANES - 1, -1, -1))


@_function(2)
def evens(builder: Any, a: Any, b: Any) -> Any:
    """Of the two end to end."""
    return _shuffled(builder, a, b, range(0, 2 * LANES, 2))


@_function(2)
def odds(builder: Any, a: Any, b: Any) -> Any:
    return _shuffled(builder, a, b, range(1, 2 * LANES, 2))


@_function(2)
def first_zipped(builder: Any, a: Any, b: Any) -> Any:
    """The first half of the two in turn."""
    return _shuffled(builder, a, b, [i // 2 + i % 2 * LANES for i in range(LANES)])


@_function(2)
def second_zipped(builder: Any, a: Any, b: Any) -> Any:
    return _shuffled(builder, a, b, [i // 2 + i % 2 * LANES for i in range(LANES, 2 * LANES)])


@intrinsic
def transpose(_typing: Any, source: Any, _start: Any, _stride: Any, out: Any, _to: Any, _out_stride: Any) -> Any:
    """A square of LANES rows. The loads put fours in their places, so that no shuffle crosses 128 bits: such shuffles
    are slow on AVX2."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def address(side: int, row: int, column: int, kind: Any) -> Any:
            start = builder.add(args[side + 1], builder.mul(args[side + 2], cgutils.intp_t(row)))
            index = builder.add(start, cgutils.intp_t(column))
            return _address(context, builder, signature.args[side], args[side], index, kind)

        def gathered(row: int, column: int) -> Any:
            parts = [builder.load(address(0, r, column, _QUAD), align=4) for r in range(row, LANES, 4)]
            low, high = (_shuffled(builder, parts[at], parts[at + 1], range(8)) for at in (0, 2))
            return _shuffled(builder, low, high, range(LANES))

        for column in range(0, LANES, 4):
            rows = [gathered(row, column) for row in range(4)]
            for _ in range(2):
                rows = [_shuffled(builder, rows[i], rows[i + 2], picks) for i in range(2) for picks in _QUADS_ZIPPED]
            for row, value in enumerate(rows, column):
                builder.store(value, address(3, row, 0, _FLOATS), align=4)

    return types.none(source, types.intp, types.intp, out, types.intp, types.intp), emit


def _polynomial(builder: Any, x: Any, coefficients: Sequence[float]) -> Any:
    """With no constant term."""
    result = builder.fmul(x, _all(coefficients[-1]))
    for coefficient in coefficients[-2::-1]:
        result = builder.fmul(x, builder.fadd(result, _all(coefficient)))
    return result


@_function(1)
def log2(builder: Any, value: Any) -> Any:
    """Of positive, normal numbers."""
    bits = builder.bitcast(value, _INTS)
    exponent = builder.sitofp(builder.ashr(builder.sub(bits, _all(_ONE_BITS)), _all(_MANTISSA_BITS)), _FLOATS)
    mantissa = builder.or_(builder.and_(bits, _all(2**_MANTISSA_BITS - 1)), _all(_ONE_BITS))
    fraction = builder.fsub(builder.bitcast(mantissa, _FLOATS), _all(1.0))
    return builder.fadd(exponent, _polynomial(builder, fraction, _LOG2))


@_function(1)
def exp2(builder: Any, value: Any) -> Any:
    """It saturates at 2^60 and 2^-60."""
    value = smaller(builder, larger(builder, value, _all(-_LARGEST_EXPONENT)), _all(_LARGEST_EXPONENT))
    whole = _call(builder, "llvm.floor.v16f32", _FLOATS, value)
    power = builder.add(builder.shl(builder.fptosi(whole, _INTS), _all(_MANTISSA_BITS)), _all(_ONE_BITS))
    rest = builder.fadd(_all(1.0), _polynomial(builder, builder.fsub(value, whole), _EXP2))
    return builder.fmul(builder.bitcast(power, _FLOATS), rest)


@_function(1)
def sigmoid(builder: Any, value: Any) -> Any:
    return builder.fdiv(_all(1.0), builder.fadd(_all(1.0), exp2(builder, builder.fmul(value, _all(-1 / math.log(2))))))


def _pair_sums_with(feature: str | None, builder: Any, a: Any, b: Any) -> Any:
    """a[2 i] b[2 i] + a[2 i + 1] b[2 i + 1] for 32 int16 each. LLVM does not find the instructions for that."""
    if feature not in _PAIR_SUMS:
        wide = ir.VectorType(_INT, 2 * LANES)
        products = builder.mul(builder.sext(a, wide), builder.sext(b, wide))
        return builder.add(*(_shuffled(builder, products, products, range(odd, 2 * LANES, 2)) for odd in (0, 1)))
    instruction, width = _PAIR_SUMS[feature]
    parts = []
    for at in range(0, 2 * LANES, 2 * width):
        pieces = (_shuffled(builder, each, each, range(at, at + 2 * width)) for each in (a, b))
        parts.append(_call(builder, instruction, ir.VectorType(_INT, width), *pieces))
    while len(parts) > 1:
        width *= 2
        parts = [_shuffled(builder, parts[at], parts[at + 1], range(width)) for at in range(0, len(parts), 2)]
    return parts[0]


def _pair_sums(context: Any, builder: Any, a: Any, b: Any) -> Any:
    if OPEN_TARGET in os.environ:
        return _call(builder, PAIR_SUMS, _INTS, a, b)
    _, processor, features = context.codegen().magic_tuple()
    if "+avx512bw" in features:
        return _pair_sums_with("avx512bw", builder, a, b)
    return _pair_sums_with("avx2" if "+avx2" in features or processor == "x86-64-v3" else None, builder, a, b)


def _is_cramped(builder: Any) -> Any:
    """Whether a TILE's sums would overflow the processor's registers."""
    return _call(builder, IS_CRAMPED, cgutils.bool_t) if OPEN_TARGET in os.environ else cgutils.false_bit


def target_functions(feature: str | None) -> str:
    """LLVM's text of those that code for an open target calls, for a processor whose best feature this is."""
    module, shorts = ir.Module(), ir.VectorType(ir.IntType(16), 2 * LANES)
    sums = ir.Function(module, ir.FunctionType(_INTS, [shorts, shorts]), PAIR_SUMS)
    builder = ir.IRBuilder(sums.append_basic_block())
    builder.ret(_pair_sums_with(feature, builder, sums.args[0], sums.args[1]))
    cramped = ir.Function(module, ir.FunctionType(cgutils.bool_t, []), IS_CRAMPED)
    ir.IRBuilder(cramped.append_basic_block()).ret(cgutils.bool_t(feature in ("sse2", "simd128")))
    for function in (sums, cramped):
        function.attributes.add("alwaysinline")
    return "\n".join(map(str, module.functions))


def packed(weights: NDArray[np.int8]) -> NDArray[np.int16]:
    """(outputs, inputs) for `int8_products`, as (outputs / TILE, inputs / 2, TILE / 2, 2). An int16 holds the weights
    of two outputs, LANES apart: 256 times the first, plus the second, plus 128."""
    both = weights.astype(np.int16).reshape(-1, TILE // (2 * LANES), 2, LANES, weights.shape[1] // 2, 2)
    return (256 * both[:, :, 0] + (both[:, :, 1] + 128)).transpose(0, 3, 1, 2, 4).ravel()


@intrinsic
def int8_products(_typing: Any, weights: Any, _start: Any, inputs: Any, _input_sum: Any) -> Any:
    """TILE exact dot products of `packed` weights, from `start`, with int16 `inputs`, as four Lanes.

    Widening bytes would take longer than multiplying them. So each int16 is multiplied whole, and its upper byte
    alone; the lower byte's share is what then remains, even where the first sum has wrapped around.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        wide = ir.VectorType(ir.IntType(16), 2 * LANES)
        pairs = _address(context, builder, inputs, args[2], cgutils.intp_t(0), _INT)
        count = builder.lshr(context.data_model_manager[inputs].get(builder, args[2], "nitems"), cgutils.intp_t(1))
        sums = [[cgutils.alloca_once_value(builder, _all(0)) for _ in range(2)] for _ in range(TILE // (2 * LANES))]

        def add_up(parts: Sequence[int]) -> None:
            with cgutils.for_range(builder, count) as loop:
                pair = builder.load(builder.gep(pairs, [loop.index]), align=2)
                pair = builder.bitcast(_repeated(builder, pair), wide)
                row = builder.add(args[1], builder.mul(loop.index, cgutils.intp_t(TILE)))
                for part in parts:
                    index = builder.add(row, cgutils.intp_t(part * wide.count))
                    whole = builder.load(_address(context, builder, weights, args[0], index, wide), align=2)
                    upper = builder.ashr(whole, ir.Constant(wide, 8))
                    for held, values in zip(sums[part], (upper, whole), strict=True):
                        builder.store(builder.add(builder.load(held), _pair_sums(context, builder, values, pair)), held)

        with builder.if_else(_is_cramped(builder)) as (in_turn, together):
            with in_turn:
                for part in range(len(sums)):
                    add_up([part])
            with together:
                add_up(range(len(sums)))
        offset, results = builder.mul(_repeated(builder, args[3]), _all(128)), []
        for upper, whole in (map(builder.load, two) for two in sums):
            results += [upper, builder.sub(builder.sub(whole, builder.mul(upper, _all(256))), offset)]
        return context.make_tuple(builder, signature.return_type, [builder.sitofp(each, _FLOATS) for each in results])

    fits = weights.dtype == inputs.dtype == types.int16
    return (types.UniTuple(_lanes, TILE // LANES)(weights, types.intp, inputs, types.int32), emit) if fits else None
