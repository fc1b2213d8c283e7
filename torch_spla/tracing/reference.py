"""Runs a tape in the plainest way, as the standard for the compiled code and the replay."""

import torch
from torch import Tensor

from .tape import Argument, Ref, Sites, Tape


def _widened(value: Argument, constants: dict[int, Tensor]) -> Argument:
    if isinstance(value, Ref):
        if value.constant is None or value.constant.dtype != torch.float32:
            return value
        if id(value.constant) not in constants:
            constants[id(value.constant)] = value.constant.double()
        return value._replace(constant=constants[id(value.constant)])
    if isinstance(value, list):
        return [_widened(item, constants) for item in value]
    if isinstance(value, dict):
        return {key: _widened(item, constants) for key, item in value.items()}
    return torch.float64 if value is torch.float32 else value


def in_float64(tape: Tape) -> Tape:
    """The tape with float64 in place of float32 in its constants and its casts."""
    constants: dict[int, Tensor] = {}
    operations = [
        op._replace(args=_widened(op.args, constants), kwargs=_widened(op.kwargs, constants))
        for op in tape.operations
    ]
    ends = (_widened(end, constants) for end in (tape.loss, tape.gradients))
    return Tape(tape.inputs, operations, *ends)


def _rounded(value: Tensor, bits: int) -> Tensor:
    mantissa, exponent = torch.frexp(value)
    return torch.ldexp((mantissa * 2.0**bits).round() / 2.0**bits, exponent.to(value.dtype))


def interpret(
    tape: Tape, x: Sites, is_wide: bool = False, bits: int | None = None
) -> tuple[Tensor, Sites]:
    """The loss and its gradients, with each tensor laid out in memory as it was recorded.

    Args:
        tape: Any tape.
        x: A value for each of its inputs.
        is_wide: Whether to compute in float64. The tape must then be from `in_float64`.
        bits: Round each result to so many binary digits, which shows how far rounding can move
            each element of the answer.
    """
    memory: dict[int, Tensor] = {}

    def read(value: Argument) -> Argument:
        if isinstance(value, Ref):
            flat = memory[value.storage] if value.constant is None else value.constant
            return flat.as_strided(*value.geometry)
        return [read(item) for item in value] if isinstance(value, list) else value

    def write(ref: Ref, value: Tensor) -> None:
        if is_wide and value.dtype == torch.float32:
            value = value.double()
        if bits is not None and value.is_floating_point():
            value = _rounded(value, bits)
        if ref.storage not in memory:
            size = ref.tensor.untyped_storage().nbytes() // ref.tensor.element_size()
            memory[ref.storage] = value.new_empty(size)
        read(ref).copy_(value)

    with torch.no_grad():
        for name, ref in tape.inputs.items():
            write(ref, x[name])
        for op in tape.operations:
            if op.function.is_view or torch.Tag.inplace_view in op.function.tags:
                continue
            fresh = {r.storage: r.constant.clone() for r in op.written() if r.constant is not None}
            memory.update(fresh)
            args = op.args if not fresh else [_in_memory(value, fresh) for value in op.args]
            kwargs = {key: read(_in_memory(value, fresh)) for key, value in op.kwargs.items()}
            output = op.function(*read(args), **kwargs)
            outputs = output if isinstance(output, list | tuple) else [output]
            for ref, value in zip(op.results, (v for v in outputs if v is not None), strict=True):
                if ref.storage not in memory or (bits is not None and op.is_in_place):
                    write(ref, value)
    gradients = {
        name: torch.zeros_like(x[name]) if ref is None else read(ref)
        for name, ref in tape.gradients.items()
    }
    return read(tape.loss), gradients


def _in_memory(value: Argument, storages: dict[int, Tensor]) -> Argument:
    """Point a constant that is about to be written to at its copy."""
    is_copied = isinstance(value, Ref) and value.storage in storages
    return value._replace(constant=None) if is_copied else value
