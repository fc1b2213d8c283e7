"""Intrinsics that read and write arrays by flat index, with no bounds check."""

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .codegen import (
    INT32,
    Builder,
    Context,
    Definition,
    Signature,
    Typer,
    Values,
    call_llvm,
    element_address,
    intrinsic,
)
from .simd import Vector, broadcast, suffix


def _address(
    context: Context, builder: Builder, signature: Signature, values: Values, vector: Vector
) -> ir.Value:
    element = element_address(context, builder, signature, values)
    return builder.bitcast(element, context.get_value_type(vector).as_pointer())


@intrinsic
def at(_: Typer, array: types.Array, index: types.Integer) -> Definition:
    """`array.flat[index]` with no check for a negative index. Integers are widened to int64."""
    result = types.int64 if isinstance(array.dtype, types.Integer) else array.dtype

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        value = builder.load(element_address(context, builder, signature, values))
        return context.cast(builder, value, array.dtype, result)

    return result(array, index), generate


@intrinsic
def put(_: Typer, array: types.Array, index: types.Integer, value: types.Number) -> Definition:
    """`array.flat[index] = value`, converted to the array's dtype."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        cast = context.cast(builder, values[2], value, array.dtype)
        builder.store(cast, element_address(context, builder, signature, values))

    return types.void(array, index, value), generate


@intrinsic(prefer_literal=True)
def load(
    _: Typer, array: types.Array, index: types.Integer, lanes: types.IntegerLiteral
) -> Definition:
    """`array.flat[index : index + lanes]` of a contiguous array, with no bounds check."""
    vector = Vector(array.dtype, lanes.literal_value)

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, values, vector), align=1)

    return vector(array, index, lanes), generate


@intrinsic
def store(_: Typer, array: types.Array, index: types.Integer, vector: Vector) -> Definition:
    """Write `vector` to a contiguous array, from `array.flat[index]` on."""
    if vector.dtype != array.dtype:
        return None

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        builder.store(values[2], _address(context, builder, signature, values, vector), align=1)

    return types.void(array, index, vector), generate


@intrinsic
def prefetch(_: Typer, array: types.Array, index: types.Integer) -> Definition:
    """Start loading the cache line of `array.flat[index]`."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        address = _address(context, builder, signature, values, Vector(array.dtype, 1))
        hints = (INT32(0), INT32(3), INT32(1))  # a read, high locality, the data cache
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *hints)

    return types.void(array, index), generate


def _masked(
    context: Context, builder: Builder, vector: Vector, count: ir.Value, name: str
) -> tuple[str, ir.Value]:
    """The name of LLVM's masked load or store, and the mask of the first `count` lanes."""
    lanes = ir.Constant(ir.VectorType(count.type, vector.lanes), list(range(vector.lanes)))
    limit = broadcast(context, builder, count, types.int64, Vector(types.int64, vector.lanes))
    return f"llvm.masked.{name}.{suffix(vector)}.p0", builder.icmp_signed("<", lanes, limit)


@intrinsic(prefer_literal=True)
def load_some(
    _: Typer,
    array: types.Array,
    index: types.Integer,
    lanes: types.IntegerLiteral,
    count: types.Integer,
) -> Definition:
    """`load`, with zeros beyond the first `count` lanes, whose memory is not touched."""
    vector = Vector(array.dtype, lanes.literal_value)

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        address = _address(context, builder, signature, values, vector)
        kind = context.get_value_type(vector)
        result = cgutils.alloca_once(builder, kind)
        is_whole = builder.icmp_signed(">=", values[3], values[3].type(vector.lanes))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(builder.load(address, align=1), result)
            with part:
                name, mask = _masked(context, builder, vector, values[3], "load")
                loaded = call_llvm(builder, name, kind, address, INT32(1), mask, kind(None))
                builder.store(loaded, result)
        return builder.load(result)

    return vector(array, index, lanes, types.int64), generate


@intrinsic
def store_some(
    _: Typer, array: types.Array, index: types.Integer, vector: Vector, count: types.Integer
) -> Definition:
    """`store` for only the first `count` lanes."""
    if vector.dtype != array.dtype:
        return None

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        address = _address(context, builder, signature, values, vector)
        is_whole = builder.icmp_signed(">=", values[3], values[3].type(vector.lanes))
        with builder.if_else(is_whole, likely=True) as (whole, part):
            with whole:
                builder.store(values[2], address, align=1)
            with part:
                name, mask = _masked(context, builder, vector, values[3], "store")
                call_llvm(builder, name, ir.VoidType(), values[2], address, INT32(1), mask)

    return types.void(array, index, vector, types.int64), generate


@intrinsic
def first_lanes(_: Typer, vector: Vector, count: types.Integer) -> Definition:
    """Keep the first `count` lanes, and zero the others."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        mask = _masked(context, builder, vector, values[1], "")[1]
        return builder.select(mask, values[0], values[0].type(None))

    return vector(vector, types.int64), generate


@intrinsic(prefer_literal=True)
def on_stack(_: Typer, kind: types.NumberClass, count: types.IntegerLiteral) -> Definition:
    """An uninitialised array of `count` numbers on the caller's stack, aligned to a cache line."""
    result = types.Array(kind.dtype, 1, "C")

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        element = context.get_data_type(result.dtype)
        memory = cgutils.alloca_once(builder, element, count.literal_value)
        memory.align, array = 64, context.make_array(result)(context, builder)
        sizes = (count.literal_value, context.get_abi_sizeof(element))
        length, width = (context.get_constant(types.intp, size) for size in sizes)
        layout = {"shape": [length], "strides": [width], "itemsize": width}
        context.populate_array(array, data=memory, meminfo=None, **layout)
        return array._getvalue()

    return result(kind, count), generate
