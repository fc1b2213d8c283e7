"""A SIMD vector type for Numba, with Python's operators.

Numba's loop vectoriser fails on a sweep over edges and on Philox. With explicit vectors LLVM
picks the host's instructions, and splits a vector that is wider than the host's registers.
A scalar operand is converted to the vector's element type, and broadcast.
"""

import math
import operator
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.datamodel import DataModelManager
from numba.core.typing import templates
from numba.extending import lower_builtin, models, register_model

from .codegen import (
    INT32,
    Builder,
    Context,
    Definition,
    Generate,
    Intrinsic,
    Signature,
    Typer,
    Values,
    call_llvm,
    intrinsic,
)

_Binary = Callable[[Builder, ir.Value, ir.Value], ir.Value]  # emits an operation on two vectors


class Vector(types.Type):
    """The Numba type of `lanes` numbers of `dtype`, held in registers."""

    def __init__(self, dtype: Any, lanes: int) -> None:  # Numba's stubs lack `bitwidth`
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")

    if TYPE_CHECKING:  # loops annotate values with this class; `_define_operator` implements these

        def __add__(self, other: "Vector | float", /) -> "Vector": ...
        def __radd__(self, other: float, /) -> "Vector": ...
        def __sub__(self, other: "Vector | float", /) -> "Vector": ...
        def __rsub__(self, other: float, /) -> "Vector": ...
        def __mul__(self, other: "Vector | float | np.float32", /) -> "Vector": ...
        def __rmul__(self, other: float, /) -> "Vector": ...
        def __truediv__(self, other: "Vector | float", /) -> "Vector": ...
        def __rtruediv__(self, other: float, /) -> "Vector": ...
        def __and__(self, other: "Vector | int", /) -> "Vector": ...
        def __xor__(self, other: "Vector | int", /) -> "Vector": ...
        def __lshift__(self, other: int, /) -> "Vector": ...
        def __rshift__(self, other: int, /) -> "Vector": ...


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _shuffle(builder: Builder, value: ir.Value, order: list[int]) -> ir.Value:
    indices = ir.Constant(ir.VectorType(INT32, len(order)), order)
    return builder.shuffle_vector(value, value, indices)


def broadcast(
    context: Context, builder: Builder, value: ir.Value, given: types.Type, wanted: Vector
) -> ir.Value:
    if isinstance(given, Vector):
        return value
    scalar = context.cast(builder, value, given, wanted.dtype)
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, INT32(0))
    return _shuffle(builder, single, [0] * wanted.lanes)


def _lowered(emit: _Binary) -> Generate:
    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        a, b = (
            broadcast(context, builder, value, given, signature.return_type)
            for value, given in zip(values, signature.args, strict=True)
        )
        return emit(builder, a, b)

    return generate


def _signature(left: types.Type, right: types.Type) -> Signature | None:
    vector = left if isinstance(left, Vector) else right
    return vector(left, right) if isinstance(vector, Vector) else None


def _lanewise(emit: _Binary) -> Intrinsic:
    """An intrinsic of two operands, at least one of them a vector."""
    return intrinsic(lambda _, left, right: (_signature(left, right), _lowered(emit)))


def _define_operator(
    operators: tuple[Callable[..., object], ...], on_floats: str | None, on_ints: str
) -> None:
    """Define an operator by direct lowering. `overload` would compile once per pair of types."""

    def emit(builder: Builder, a: ir.Value, b: ir.Value) -> ir.Value:
        if isinstance(a.type.element, ir.IntType):
            return getattr(builder, on_ints)(a, b)
        return getattr(builder, str(on_floats))(a, b, flags=["contract"])

    class Typing(templates.AbstractTemplate):
        def generic(self, operands: tuple[types.Type, ...], keywords: object) -> Signature | None:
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


def _times_sign(builder: Builder, a: ir.Value, b: ir.Value) -> ir.Value:
    """a * sign(b), which is 0 where b is 0."""
    zero = a.type(None)
    negative = builder.select(builder.fcmp_ordered("<", b, zero), builder.fneg(a), zero)
    return builder.select(builder.fcmp_ordered(">", b, zero), a, negative)


times_sign = _lanewise(_times_sign)


def suffix(vector: Vector) -> str:
    """How the names of LLVM intrinsics spell a float vector, such as `v16f32`."""
    return f"v{vector.lanes}f{vector.dtype.bitwidth}"


@intrinsic
def sqrt(_: Typer, vector: Vector) -> Definition:
    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        return call_llvm(builder, f"llvm.sqrt.{suffix(vector)}", values[0].type, values[0])

    return vector(vector), generate


@intrinsic
def exp(_: Typer, vector: Vector) -> Definition:
    """The exponential, to the type's precision for |x| <= 80: range reduction, then a series."""
    bits = vector.dtype.bitwidth
    digits, bias, terms = (23, 127, 8) if bits == 32 else (52, 1023, 13)

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        floats, integers = values[0].type, ir.VectorType(ir.IntType(bits), vector.lanes)

        def multiply_add(a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
            return builder.fadd(builder.fmul(a, b, flags=["contract"]), c, flags=["contract"])

        # Adding this rounds x / log(2) to an integer, whose biased value lands in the lowest bits.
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
def total(_: Typer, vector: Vector) -> Definition:
    """The sum of a float vector's lanes."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        value = values[0]
        while (half := value.type.count // 2) > 0:
            low = _shuffle(builder, value, list(range(half)))
            value = builder.fadd(low, _shuffle(builder, value, list(range(half, 2 * half))))
        return builder.extract_element(value, INT32(0))

    return vector.dtype(vector), generate


@intrinsic(prefer_literal=True)
def lane_numbers(_: Typer, lanes: types.IntegerLiteral) -> Definition:
    """0, 1, 2, ... as unsigned 64-bit integers."""
    count = lanes.literal_value

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        return ir.VectorType(ir.IntType(64), count)(list(range(count)))

    return Vector(types.uint64, count)(lanes), generate


@intrinsic
def low_half(_: Typer, vector: Vector) -> Definition:
    """The low 32 bits of each lane."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        return builder.trunc(values[0], ir.VectorType(INT32, vector.lanes))

    return Vector(types.uint32, vector.lanes)(vector), generate


@intrinsic
def reinterpret(_: Typer, vector: Vector, kind: types.NumberClass) -> Definition:
    """The same bits as another element type."""
    result = Vector(kind.instance_type, vector.lanes)

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        return builder.bitcast(values[0], context.get_value_type(result))

    return result(vector, kind), generate


@intrinsic
def convert(_: Typer, vector: Vector, kind: types.NumberClass) -> Definition:
    """Convert signed integers to floats, or floats to another width."""
    result = Vector(kind.dtype, vector.lanes)

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        cast = builder.fptrunc if result.dtype.bitwidth < vector.dtype.bitwidth else builder.fpext
        cast = builder.sitofp if isinstance(vector.dtype, types.Integer) else cast
        return cast(values[0], context.get_value_type(result))

    return result(vector, kind), generate


@intrinsic(prefer_literal=True)
def zeros(_: Typer, array: types.Array, lanes: types.IntegerLiteral) -> Definition:
    """A vector of zeros with the dtype of `array`."""
    vector = Vector(array.dtype, lanes.literal_value)
    return vector(array, lanes), lambda context, *_: context.get_value_type(vector)(None)


@intrinsic(prefer_literal=True)
def repeat(_: Typer, vector: Vector, times: types.IntegerLiteral) -> Definition:
    """Each lane `times` times over, as `numpy.repeat`."""
    order = [lane for lane in range(vector.lanes) for _ in range(times.literal_value)]

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        return _shuffle(builder, values[0], order)

    return Vector(vector.dtype, len(order))(vector, times), generate


@intrinsic
def trailing_zeros(_: Typer, bits: types.Integer) -> Definition:
    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        return builder.cttz(values[0], ir.IntType(1)(0))

    return bits(bits), generate


@intrinsic
def rsqrt(_: Typer, vector: Vector) -> Definition:
    """1 / sqrt(x), accurate to a few ulps, in half the time of a root and a division."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        root = call_llvm(builder, f"llvm.sqrt.{suffix(vector)}", values[0].type, values[0])
        root.fastmath.add("fast")
        return builder.fdiv(root.type(1.0), root, flags=["fast"])

    return vector(vector), generate
