"""The table of rules, and the means of writing one."""

import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np

from ..program import Addresses, Program

Operand: TypeAlias = Addresses | float
Dims: TypeAlias = int | list[int] | None  # None or an empty list means all dimensions
Rule: TypeAlias = Callable[..., Addresses | list[Addresses]]
_RuleT = TypeVar("_RuleT", bound=Rule)

RULES: dict[str, Rule] = {}  # keyed by the name of the ATen operator
ZERO = np.zeros((), np.int64)  # the address that holds zero


class Unsupported(Exception):
    """The operation has no compiled form."""


def rule(*names: str) -> Callable[[_RuleT], _RuleT]:
    def register(function: _RuleT) -> _RuleT:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def _literal(value: float) -> str:
    if math.isnan(value):
        return "all(NOT_A_NUMBER)"
    return f"all({float(value)!r})".replace("inf", "INF")


def apply(program: Program, formula: str, *operands: Operand) -> Addresses:
    """`Program.map`, for operands that may be plain numbers."""
    tensors: list[Addresses] = []
    names = []
    for operand in operands:
        if isinstance(operand, np.ndarray):
            names.append(f"{{{len(tensors)}}}")
            tensors.append(operand)
        elif isinstance(operand, bool | int | float):
            names.append(_literal(operand))
        else:
            raise Unsupported
    text = formula.format(*names).replace("*all(1.0)", "")
    return tensors[0] if text == "{0}" else program.map(text, *tensors)


def axes(x: Addresses, dim: Dims) -> tuple[int, ...]:
    """The dimensions of `x` that `dim` means, counted from 0."""
    listed = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    return tuple(d % x.ndim for d in listed) if x.ndim else ()


def along(p: Program, routine: str, x: Addresses, dim: int, *options: object) -> Addresses:
    """Call `routine(rows, length, *options, x, out)` on the rows of `x` that run along `dim`."""
    rows = np.moveaxis(np.atleast_1d(x), dim, -1)
    sizes = ",".join(map(str, (rows.size // rows.shape[-1], rows.shape[-1], *options)))
    out = p.call(f"{routine}({sizes},{{0}},{{1}})", rows.shape, rows)
    return np.moveaxis(out, -1, dim).reshape(x.shape)


def numbers(p: Program, values: np.ndarray) -> Addresses:
    """The addresses of an array of constants."""
    return p.constant(values.reshape(-1)).reshape(values.shape)


def take(p: Program, x: Addresses, positions: Addresses) -> Addresses:
    """`x.flat[positions]`, for positions that depend on the sites."""
    statement = f"take({x.size},{positions.size},{{0}},{{1}},{{2}})"
    return p.call(statement, positions.shape, x, positions)


def gather(p: Program, x: Addresses, dim: int, index: Addresses) -> Addresses:
    """`torch.gather`, for an index that depends on the sites and is in range."""
    starts = np.arange(x.size).reshape(x.shape).take([0], dim)
    stride = math.prod(x.shape[dim % x.ndim + 1 :])
    positions = apply(p, "{0}+{1}*{2}", numbers(p, starts), index, stride)
    return take(p, x, np.broadcast_to(positions, np.broadcast(starts, index).shape))
