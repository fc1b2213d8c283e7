"""A SIMD vector type for Numba, with Python's operators.

Numba's loop vectoriser gives up on a sweep over edges and on Philox. With explicit vectors LLVM
picks the host's instructions, and splits a vector that is wider than the host's registers.
A scalar beside a vector is converted to the vector's element type.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

intrinsic: Any = extending.intrinsic  # Numba's own annotation counts the typing context
INT32 = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: Any, value: Any, order: list[int]) -> Any:
    indices = ir.Constant(ir.VectorType(INT32, len(order)), order)
    return builder.shuffle_vector(value, value, indices)


def broadcast(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    scalar = context.cast(builder, value, given, wanted.dtype)
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, INT32(0))
    return _shuffle(builder, single, [0] * wanted.lanes)


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (
            broadcast(context, builder, value, given, signature.return_type)
            for value, given in zip(values, signature.args, strict=True)
        )
        return emit(builder, a, b)

    return generate


def _signature(left: Any, right: Any) -> Any:
    vector = left if isinstance(left, Vector) else right
    return vector(left, right) if isinstance(vector, Vector) else None


def _lanewise(emit: Callable[..., Any]) -> Any:
    """An intrinsic of two operands, at least one of them a vector."""
    return intrinsic(lambda _, left, right: (_signature(left, right), _lowered(emit)))


def _define_operator(operators: tuple[Any, Any], on_floats: str | None, on_ints: str) -> None:
    """Lowered in place. An `overload` would compile a function for each pair of types."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        if isinstance(a.type.element, ir.IntType):
            return getattr(builder, on_ints)(a, b)
        return getattr(builder, str(on_floats))(a, b, flags=["contract"])

    class Typing(templates.AbstractTemplate):
        def generic(self, operands: Any, keywords: Any) -> Any:
            return _signature(*operands)

    for python_operator in operators:
        templates.infer_global(python_operator)(Typing)
        for kinds in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            lower_builtin(python_operator, *kinds)(_lowered(emit))


_define_operator((operator.add, operator.iadd), "fadd", "add")
_define_operator((operator.sub, operator.isub), "fsub", "sub")
_define_operator((operator.mul, operator.imul), "fmul", "mul")
_define_operator((operator.truediv, operator.itruediv), "fdiv", "udiv")
_define_operator((operator.xor, operator.ixor), None, "xor")
_define_operator((operator.and_, operator.iand), None, "and_")
_define_operator((operator.lshift, operator.ilshift), None, "shl")
_define_operator((operator.rshift, operator.irshift), None, "lshr")

minimum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
maximum = _lanewise(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _times_sign(builder: Any, a: Any, b: Any) -> Any:
    zero = a.type(None)
    negative = builder.select(builder.fcmp_ordered("<", b, zero), builder.fneg(a), zero)
    return builder.select(builder.fcmp_ordered(">", b, zero), a, negative)


times_sign = _lanewise(_times_sign)


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def suffix(vector: Vector) -> str:
    return f"v{vector.lanes}f{vector.dtype.bitwidth}"


@intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_llvm(builder, f"llvm.sqrt.{suffix(vector)}", values[0].type, values[0])

    return vector(vector), generate


@intrinsic
def exp(_: Any, vector: Any) -> Any:
    """To the type's precision, for arguments within 80 of zero."""
    bits = vector.dtype.bitwidth
    digits, bias, terms = (23, 127, 8) if bits == 32 else (52, 1023, 13)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats, integers = values[0].type, ir.VectorType(ir.IntType(bits), vector.lanes)

        def multiply_add(a: Any, b: Any, c: Any) -> Any:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        # Adding this rounds to an integer, and leaves the power's exponent in the lowest bits.
        rounder = floats(1.5 * 2.0**digits + bias)
        shifted = multiply_add(values[0], floats(1 / math.log(2)), rounder)
        rest = multiply_add(builder.fsub(shifted, rounder), floats(-math.log(2)), values[0])
        series = floats(1 / math.factorial(terms - 1))
        for power in reversed(range(terms - 1)):
            series = multiply_add(series, rest, floats(1 / math.factorial(power)))
        scale = builder.shl(builder.bitcast(shifted, integers), integers(digits))
        return builder.fmul(series, builder.bitcast(scale, floats))

    return vector(vector), generate


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of a float vector's lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = values[0]
        while (half := value.type.count // 2) > 0:
            low = _shuffle(builder, value, list(range(half)))
            value = builder.fadd(low, _shuffle(builder, value, list(range(half, 2 * half))))
        return builder.extract_element(value, INT32(0))

    return vector.dtype(vector), generate


@intrinsic(prefer_literal=True)
def lane_numbers(_: Any, lanes: Any) -> Any:
    """0, 1, 2, ... as unsigned 64-bit integers."""
    count = lanes.literal_value

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.VectorType(ir.IntType(64), count)(list(range(count)))

    return Vector(types.uint64, count)(lanes), generate


@intrinsic
def low_half(_: Any, vector: Any) -> Any:
    """The low 32 bits of each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.trunc(values[0], ir.VectorType(INT32, vector.lanes))

    return Vector(types.uint32, vector.lanes)(vector), generate


@intrinsic
def reinterpret(_: Any, vector: Any, kind: Any) -> Any:
    """The same bits as another element type."""
    result = Vector(kind.instance_type, vector.lanes)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(vector, kind), generate


@intrinsic
def convert(_: Any, vector: Any, kind: Any) -> Any:
    """Signed integers as floats, or floats as floats of another width."""
    result = Vector(kind.dtype, vector.lanes)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cast = builder.fptrunc if result.dtype.bitwidth < vector.dtype.bitwidth else builder.fpext
        cast = builder.sitofp if isinstance(vector.dtype, types.Integer) else cast
        return cast(values[0], context.get_value_type(result))

    return result(vector, kind), generate


@intrinsic(prefer_literal=True)
def zeros(_: Any, array: Any, lanes: Any) -> Any:
    vector = Vector(array.dtype, lanes.literal_value)
    return vector(array, lanes), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic(prefer_literal=True)
def repeat(_: Any, vector: Any, times: Any) -> Any:
    """Each lane `times` times over, as `numpy.repeat`."""
    order = [lane for lane in range(vector.lanes) for _ in range(times.literal_value)]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], order)

    return Vector(vector.dtype, len(order))(vector, times), generate


@intrinsic
def trailing_zeros(_: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return bits(bits), generate


@intrinsic
def rsqrt(_: Any, vector: Any) -> Any:
    """To a few units in the last place, in half the time of a root and a division."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        root = call_llvm(builder, f"llvm.sqrt.{suffix(vector)}", values[0].type, values[0])
        root.fastmath.add("fast")
        return builder.fdiv(root.type(1.0), root, flags=["fast"])

    return vector(vector), generate
