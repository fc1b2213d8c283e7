"""Types and helpers for writing Numba intrinsics.

An intrinsic is called at compile time with the types of its arguments. It returns a signature and
a function that emits the LLVM instructions, or None to reject those types.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from llvmlite.ir import IRBuilder as Builder
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext as Context
from numba.core.typing import Context as Typer
from numba.core.typing import Signature

__all__ = ["Builder", "Context", "Signature", "Typer"]

Values = Sequence[ir.Value]
Generate = Callable[[Context, Builder, Signature, Values], ir.Value | None]
Definition = tuple[Signature | None, Generate] | None
Intrinsic = Callable[..., Any]  # its types are checked by Numba, when a loop is compiled

intrinsic: Intrinsic = extending.intrinsic  # Numba's own annotation counts the typing context
INT32 = ir.IntType(32)


def call_llvm(builder: Builder, name: str, result: ir.Type, *values: ir.Value) -> ir.Value:
    """Emit a call to an LLVM intrinsic or a C function, and declare it if necessary."""
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def element_address(
    context: Context, builder: Builder, signature: Signature, values: Values
) -> ir.Value:
    """The address of `array.flat[index]`, where those are the intrinsic's first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(data, [context.cast(builder, values[1], signature.args[1], types.intp)])
