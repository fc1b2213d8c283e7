"""Lowering rules for the operations that need more than one elementwise formula.

A rule takes the program `p` and the operation's arguments, with addresses in place of tensors. It
returns the addresses of the result, or a list of them if there are several results.
"""

import math
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np

from .formulas import POWERS
from .program import Addresses, Program, Reduction, compact

Operand: TypeAlias = Addresses | float
Dims: TypeAlias = int | list[int] | None  # None or an empty list means all dimensions
Rule: TypeAlias = Callable[..., Addresses | list[Addresses]]
_RuleT = TypeVar("_RuleT", bound=Rule)

RULES: dict[str, Rule] = {}  # keyed by the name of the ATen operator
ZERO = np.zeros((), np.int64)  # the address that holds zero


class Unsupported(Exception):
    """The operation has no compiled form."""


def _rule(*names: str) -> Callable[[_RuleT], _RuleT]:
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


def _dims(x: Addresses, dim: Dims) -> tuple[int, ...]:
    listed = [dim] if isinstance(dim, int) else dim or range(x.ndim)
    return tuple(d % x.ndim for d in listed) if x.ndim else ()


def _reduced(
    p: Program, how: Reduction, formula: str, x: Addresses, dim: Dims, keepdim: bool
) -> Addresses:
    dims = _dims(x, dim)
    if not x.size:
        return ZERO
    out = p.reduce(how, formula, dims, x)
    return out if keepdim else out.squeeze(dims)


@_rule("sum")
def _sum(
    p: Program, x: Addresses, dim: Dims = None, keepdim: bool = False, _: object = None
) -> Addresses:
    if x.size == 1:
        return x.reshape(())
    return _reduced(p, "sum", "{0}", x, dim if isinstance(dim, list) else None, keepdim)


@_rule("mean")
def _mean(
    p: Program, x: Addresses, dim: Dims = None, keepdim: bool = False, _: object = None
) -> Addresses:
    count = math.prod(x.shape[d] for d in _dims(x, dim if isinstance(dim, list) else None))
    return apply(p, "{0}/{1}", _sum(p, x, dim, keepdim), count)


def _extreme(how: Reduction, formula: str) -> Callable[..., Addresses]:
    def rule(p: Program, x: Addresses, dim: Dims = None, keepdim: bool = False) -> Addresses:
        return _reduced(p, how, formula, x, dim, keepdim)

    return rule


RULES |= dict.fromkeys(("max", "amax"), _extreme("max", "{0}"))
RULES |= dict.fromkeys(("min", "amin"), _extreme("min", "{0}"))
RULES |= {"any": _extreme("max", "truth({0}!=0)"), "all": _extreme("min", "truth({0}!=0)")}


@_rule("logsumexp")
def _logsumexp(p: Program, x: Addresses, dim: Dims, keepdim: bool) -> Addresses:
    dims = _dims(x, dim)
    top = p.map("(v_abs({0})==INF?all(0):{0})", p.reduce("max", "{0}", dims, x))
    out = p.map("v_log({0})+{1}", p.reduce("sum", "v_exp({0}-{1})", dims, x, top), top)
    return out if keepdim else out.squeeze(dims)


@_rule("_log_softmax")
def _log_softmax(p: Program, x: Addresses, dim: int, _: bool) -> Addresses:
    return p.map("{0}-{1}", x, _logsumexp(p, x, dim, True))


@_rule("_softmax")
def _softmax(p: Program, x: Addresses, dim: int, _: bool) -> Addresses:
    return p.map("v_exp({0}-{1})", x, _logsumexp(p, x, dim, True))


@_rule("_log_softmax_backward_data")
def _log_softmax_backward(
    p: Program, grad: Addresses, y: Addresses, dim: int, _: object
) -> Addresses:
    return p.map("{0}-v_exp({1})*{2}", grad, y, p.reduce("sum", "{0}", _dims(y, dim), grad))


@_rule("_softmax_backward_data")
def _softmax_backward(p: Program, grad: Addresses, y: Addresses, dim: int, _: object) -> Addresses:
    return p.map("{1}*({0}-{2})", grad, y, p.reduce("sum", "{0}*{1}", _dims(y, dim), grad, y))


@_rule("log_sigmoid_backward")
def _log_sigmoid_backward(p: Program, grad: Addresses, x: Addresses, _: object) -> Addresses:
    return p.map("{0}*v_sigmoid(-{1})", grad, x)


@_rule("binary_cross_entropy_with_logits")
def _cross_entropy(p: Program, x: Addresses, y: Addresses, *options: object) -> Addresses:
    weight, pos_weight, reduction = options
    if weight is not None or pos_weight is not None or reduction != 0:
        raise Unsupported
    return p.map("v_softplus({0})-{0}*{1}", x, y)


@_rule("pow")
def _power(p: Program, x: Operand, exponent: Operand) -> Addresses:
    formula = None if isinstance(exponent, np.ndarray) else POWERS.get(exponent)
    return apply(p, formula, x) if formula else apply(p, "v_pow({0},{1})", x, exponent)


@_rule("div")
def _divide(p: Program, x: Operand, y: Operand, rounding: str | None = None) -> Addresses:
    if rounding is not None:
        return apply(p, f"v_{rounding}({{0}}/{{1}})", x, y)
    # A divisor that many elements share is inverted once, since multiplying is cheaper.
    if isinstance(y, np.ndarray) and np.size(x) > 1 and compact(y).size * 4 <= np.size(x):
        return apply(p, "{0}*{1}", x, p.map("1/{0}", y))
    if isinstance(y, int | float) and y:
        return apply(p, "{0}*{1}", x, 1 / y)
    return apply(p, "{0}/{1}", x, y)


@_rule("clamp")
def _clamp(p: Program, x: Addresses, low: Operand | None, high: Operand | None) -> Addresses:
    x = x if low is None else apply(p, "v_max({0},{1})", x, low)
    return x if high is None else apply(p, "v_min({0},{1})", x, high)


@_rule("mm", "bmm")
def _matrix_product(p: Program, a: Addresses, b: Addresses) -> Addresses:
    return p.reduce("sum", "{0}*{1}", (a.ndim - 1,), a[..., None], b[..., None, :, :])[..., 0, :]


@_rule("mv", "dot")
def _vector_product(p: Program, a: Addresses, b: Addresses) -> Addresses:
    return p.reduce("sum", "{0}*{1}", (a.ndim - 1,), a, b)[..., 0]


@_rule("addmm", "addmv", "baddbmm")
def _affine(
    p: Program, c: Addresses, a: Addresses, b: Addresses, beta: float, alpha: float
) -> Addresses:
    product = (_vector_product if b.ndim == 1 else _matrix_product)(p, a, b)
    return apply(p, "{0}*{1}+{2}*{3}", c if beta else ZERO, beta, product, alpha)


def _cumulative(multiply: int) -> Callable[..., Addresses]:
    def rule(p: Program, x: Addresses, dim: int, _: object) -> Addresses:
        rows = np.moveaxis(np.atleast_1d(x), dim, -1)
        sizes = f"{rows.size // rows.shape[-1]},{rows.shape[-1]},{multiply}"
        out = p.call(f"cumulative({sizes},{{0}},{{1}})", rows.shape, rows)
        return np.moveaxis(out, -1, dim).reshape(x.shape)

    return rule


RULES |= {"cumsum": _cumulative(0), "cumprod": _cumulative(1)}


@_rule("linalg_cholesky_ex")
def _cholesky(p: Program, a: Addresses, upper: bool, _: bool) -> list[Addresses]:
    size, a = a.shape[-1], a.swapaxes(-1, -2) if upper else a
    low = p.call(f"cholesky({a.size // size**2},{size},{{0}},{{1}})", a.shape, a)
    failed = p.map("truth({0}!={0})", low[..., -1, -1])
    return [low.swapaxes(-1, -2) if upper else low, failed]


@_rule("linalg_solve_triangular")
def _solve(
    p: Program, a: Addresses, b: Addresses, upper: bool, left: bool, unit: bool
) -> Addresses:
    if not left:
        return _solve(p, a.swapaxes(-1, -2), b.swapaxes(-1, -2), not upper, True, unit).swapaxes(
            -1, -2
        )
    if upper:
        return _solve(p, a[..., ::-1, ::-1], b[..., ::-1, :], False, True, unit)[..., ::-1, :]
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    a, b = (np.broadcast_to(v, batch + v.shape[-2:]) for v in (a, b))
    sizes = f"{math.prod(batch)},{b.shape[-2]},{b.shape[-1]},{int(unit)}"
    return p.call(f"solve_lower({sizes},{{0}},{{1}},{{2}})", b.shape, a, b)
