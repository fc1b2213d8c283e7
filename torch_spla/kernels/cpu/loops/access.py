"""Reading and writing arrays from a kernel, by flat index and with no bounds check."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from .simd import INT32, Vector, broadcast, call_llvm, intrinsic, suffix


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Vector) -> Any:
    element = element_address(context, builder, signature, values)
    return builder.bitcast(element, context.get_value_type(vector).as_pointer())


def element_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [context.cast(builder, values[1], signature.args[1], types.intp)])


@intrinsic
def at(_: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]` with no check for a negative index. An integer comes as an int64."""
    result = types.int64 if isinstance(array.dtype, types.Integer) else array.dtype

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = builder.load(element_address(context, builder, signature, values))
        return context.cast(builder, value, array.dtype, result)

    return result(array, index), generate


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        cast = context.cast(builder, values[2], value, array.dtype)
        builder.store(cast, element_address(context, builder, signature, values))

    return types.void(array, index, value), generate


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """`array.flat[index : index + lanes]` of a contiguous array, with no bounds check."""
    vector = Vector(array.dtype, lanes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, vector), align=1)

    return vector(array, index, lanes), generate


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    if vector.dtype != array.dtype:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, vector), align=1)

    return types.void(array, index, vector), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading the cache line of `array.flat[index]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, signature, values, Vector(array.dtype, 1))
        hints = (INT32(0), INT32(3), INT32(1))  # for reading, to keep, as data
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        call_llvm(builder, "llvm.prefetch.p0", ir.VoidType(), pointer, *hints)

    return types.void(array, index), generate


def _masked(context: Any, builder: Any, vector: Vector, count: Any, name: str) -> tuple[str, Any]:
    lanes = ir.Constant(ir.VectorType(count.type, vector.lanes), list(range(vector.lanes)))
    limit = broadcast(context, builder, count, types.int64, Vector(types.int64, vector.lanes))
    return f"llvm.masked.{name}.{suffix(vector)}.p0", builder.icmp_signed("<", lanes, limit)


@intrinsic(prefer_literal=True)
def load_some(_: Any, array: Any, index: Any, lanes: Any, count: Any) -> Any:
    """`load`, with zeros beyond the first `count` lanes, whose memory is not touched."""
    vector = Vector(array.dtype, lanes.literal_value)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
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
def store_some(_: Any, array: Any, index: Any, vector: Any, count: Any) -> Any:
    if vector.dtype != array.dtype:
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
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
def first_lanes(_: Any, vector: Any, count: Any) -> Any:
    """With zeros beyond them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask = _masked(context, builder, vector, values[1], "")[1]
        return builder.select(mask, values[0], values[0].type(None))

    return vector(vector, types.int64), generate


@intrinsic(prefer_literal=True)
def on_stack(_: Any, kind: Any, count: Any) -> Any:
    """An array of `count` numbers on the caller's stack, which starts on a cache line."""
    result = types.Array(kind.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = context.get_data_type(result.dtype)
        memory = cgutils.alloca_once(builder, element, count.literal_value)
        memory.align, array = 64, context.make_array(result)(context, builder)
        sizes = (count.literal_value, context.get_abi_sizeof(element))
        length, width = (context.get_constant(types.intp, size) for size in sizes)
        layout = {"shape": [length], "strides": [width], "itemsize": width}
        context.populate_array(array, data=memory, meminfo=None, **layout)
        return array._getvalue()

    return result(kind, count), generate
