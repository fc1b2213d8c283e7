"""Atomic operations on int64 counters, with which a kernel's threads claim pieces of work."""

import sys

from llvmlite import ir
from numba import types

from .codegen import (
    Builder,
    Context,
    Definition,
    Intrinsic,
    Signature,
    Typer,
    Values,
    call_llvm,
    element_address,
    intrinsic,
)

_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


@intrinsic
def read(_: Typer, counters: types.Array, index: types.Integer) -> Definition:
    """An atomic load."""

    def generate(
        context: Context, builder: Builder, signature: Signature, values: Values
    ) -> ir.Value:
        address = element_address(context, builder, signature, values)
        return builder.load_atomic(address, "acquire", 8)

    return types.int64(counters, index), generate


def _update(operation: str) -> Intrinsic:
    """An atomic read-modify-write, which returns the previous value."""

    @intrinsic
    def update(
        _: Typer, counters: types.Array, index: types.Integer, value: types.Integer
    ) -> Definition:
        def generate(
            context: Context, builder: Builder, signature: Signature, values: Values
        ) -> ir.Value:
            address = element_address(context, builder, signature, values)
            return builder.atomic_rmw(operation, address, values[2], "acq_rel")

        return types.int64(counters, index, types.int64), generate

    return update


add, raise_to = _update("add"), _update("max")


@intrinsic
def give_way(_: Typer) -> Definition:
    """Yield the core, since the thread that is being waited for may not have one."""

    def generate(context: Context, builder: Builder, signature: Signature, values: Values) -> None:
        call_llvm(builder, _YIELD, ir.IntType(32))

    return types.void(), generate
