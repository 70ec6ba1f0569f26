"""A float32 vector type for Numba, so that vectorisation does not depend on the optimiser.

LLVM splits a vector into whatever registers the processor has. A scalar operand is broadcast.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
Vector = Any
"""Annotates a value of LANES floats inside a kernel."""


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"afbm_float32x{LANES}")


vector_type = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes)
    return builder.shuffle_vector(first, second, mask)


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == vector_type:
        return value
    scalar = context.cast(builder, value, numba_type, types.float32)
    single = builder.insert_element(_FLOATS(ir.Undefined), scalar, ir.IntType(32)(0))
    return shuffle(builder, single, single, [0] * LANES)


def _define_binary(function: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    @type_callable(function)
    def infer(context: Any) -> Any:
        return lambda left, right: vector_type if vector_type in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    for operands in (
        (vector_type, vector_type),
        (vector_type, types.Number),
        (types.Number, vector_type),
    ):
        lower_builtin(function, *operands)(lower)


def _arithmetic(instruction: str) -> Callable[[Any, Any, Any], Any]:
    # Fused multiply-adds are the only liberty taken: exp2 relies on the order of its additions.
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",))


def _selection(comparison: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(comparison, a, b), a, b)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define_binary(getattr(operator, _name), _arithmetic(_instruction))
    _define_binary(getattr(operator, f"i{_name}"), _arithmetic(_instruction))
_define_binary(max, _selection(">"))
_define_binary(min, _selection("<"))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _FLOATS.as_pointer())


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    """The LANES floats from `offset` on, counted in a contiguous float32 array of any shape."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4)

    return vector_type(array, types.intp), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return types.void(array, types.intp, vector_type), emit


@intrinsic
def broadcast(typing: Any, scalar: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _as_vector(context, builder, values[0], signature.args[0])

    return vector_type(types.float32), emit


def _reduced(builder: Any, value: Any, combine: Callable[[Any, Any, Any], Any]) -> Any:
    width = LANES
    while width > 1:
        width //= 2
        low = shuffle(builder, value, value, list(range(width)))
        high = shuffle(builder, value, value, list(range(width, 2 * width)))
        value = combine(builder, low, high)
    return builder.extract_element(value, ir.IntType(32)(0))


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _reduced(builder, values[0], lambda builder, a, b: builder.fadd(a, b))

    return types.float32(vector_type), emit


@intrinsic
def largest_lane(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _reduced(builder, values[0], _selection(">"))

    return types.float32(vector_type), emit


@intrinsic
def deinterleave(typing: Any, first: Any, second: Any) -> Any:
    """The real and the imaginary parts of LANES complex numbers that lie in two vectors."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = [
            shuffle(builder, values[0], values[1], list(range(i, 2 * LANES, 2))) for i in (0, 1)
        ]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector_type, 2)(vector_type, vector_type), emit


@intrinsic
def doubled_parts(typing: Any, vector: Any) -> Any:
    """Of LANES / 2 interleaved complex numbers, each real part twice, and each imaginary part."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = ([lane - lane % 2 + part for lane in range(LANES)] for part in (0, 1))
        parts = [shuffle(builder, values[0], values[0], own) for own in lanes]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(vector_type, 2)(vector_type), emit


@intrinsic
def times_j(typing: Any, vector: Any) -> Any:
    """j times LANES / 2 interleaved complex numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = [i - 1 if i % 2 else LANES + i + 1 for i in range(LANES)]
        return shuffle(builder, values[0], builder.fneg(values[0]), lanes)

    return vector_type(vector_type), emit


@intrinsic
def if_greater(typing: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then` where left > right."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *values[:2]), *values[2:])

    return vector_type(vector_type, vector_type, vector_type, vector_type), emit


@intrinsic
def copysign(typing: Any, magnitude: Any, sign: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function_type = ir.FunctionType(_FLOATS, [_FLOATS] * 2)
        name = f"llvm.copysign.v{LANES}f32"
        function = cgutils.get_or_insert_function(builder.module, function_type, name)
        return builder.call(function, values)

    return vector_type(vector_type, vector_type), emit


@intrinsic
def add_to_exponent(typing: Any, value: Any, low_bits: Any) -> Any:
    """`value` times 2 to the power of the integer in the low bits of `low_bits`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits, power = (builder.bitcast(value, _INTEGERS) for value in values)
        shifted = builder.shl(power, _INTEGERS([23] * LANES))
        return builder.bitcast(builder.add(bits, shifted), _FLOATS)

    return vector_type(vector_type, vector_type), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line at `offset`. It may lie beyond the array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte_pointer, integer = ir.IntType(8).as_pointer(), ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [byte_pointer, integer, integer, integer])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        address = builder.bitcast(_address(context, builder, signature, values), byte_pointer)
        builder.call(function, [address, integer(0), integer(2), integer(1)])

    return types.void(array, types.intp), emit
