"""Atomic counters, by which the threads in one kernel share out pieces of work."""

import sys
from typing import Any

from llvmlite import ir
from numba import types

from .access import element_address
from .simd import call_llvm, intrinsic

_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"


@intrinsic
def read(_: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = element_address(context, builder, signature, values)
        return builder.load_atomic(address, "acquire", 8)

    return types.int64(counters, index), generate


def _update(operation: str) -> Any:
    """An intrinsic that returns the value before."""

    @intrinsic
    def update(_: Any, counters: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = element_address(context, builder, signature, values)
            return builder.atomic_rmw(operation, address, values[2], "acq_rel")

        return types.int64(counters, index, types.int64), generate

    return update


add, raise_to = _update("add"), _update("max")


@intrinsic
def give_way(_: Any) -> Any:
    """To a thread that has no core, and may be the one that is waited for."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        call_llvm(builder, _YIELD, ir.IntType(32))

    return types.void(), generate
