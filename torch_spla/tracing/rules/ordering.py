"""Extremes with their indices, sorting and searching. NaN counts as torch counts it."""

import functools

import numpy as np

from ..program import Addresses, Program, Reduction
from .registry import RULES, ZERO, Unsupported, along, apply, axes, gather, numbers, rule


def _counting(p: Program, x: Addresses, dim: int) -> Addresses:
    """0, 1, 2, ... along the dimension `dim` of `x`."""
    return numbers(p, np.indices(x.shape, sparse=True)[dim])


def _extreme(
    how: Reduction, p: Program, x: Addresses, dim: int | None = None, keepdim: bool = False
) -> list[Addresses]:
    """The extreme, and the first index at which it occurs."""
    if dim is None or not x.ndim:
        x, dim, keepdim = x.reshape(-1), 0, False
    dims = axes(x, dim)
    value = p.reduce(how, "{0}", dims, x)
    formula = "(({0}=={1})|({0}!={0})?{2}:all(INF))"
    index = p.reduce("min", formula, dims, x, value, _counting(p, x, dim))
    return [v if keepdim else v.squeeze(dims) for v in (value, index)]


def _extreme_index(
    how: Reduction, p: Program, x: Addresses, dim: int | None, keepdim: bool
) -> Addresses:
    return _extreme(how, p, x, dim, keepdim)[1]


def _running_extreme(how: Reduction, p: Program, x: Addresses, dim: int) -> list[Addresses]:
    """The extreme so far, and the last index at which it occurred."""
    if not x.ndim:
        return [x, ZERO]
    value = along(p, f"cumulative<v_{how}>", x, dim)
    records = p.map("(({0}=={1})|({0}!={0})?{2}:all(0))", x, value, _counting(p, x, dim))
    return [value, along(p, "cumulative<v_max>", records, dim)]


for _how in ("max", "min"):
    RULES[_how] = functools.partial(_extreme, _how)
    RULES[f"arg{_how}"] = functools.partial(_extreme_index, _how)
    RULES[f"cum{_how}"] = functools.partial(_running_extreme, _how)


def _sorted(p: Program, x: Addresses, dim: int, descending: bool) -> list[Addresses]:
    if not x.ndim:
        raise Unsupported
    index = along(p, "argsort", x, dim, int(descending))
    return [gather(p, x, dim, index), index]


@rule("sort")
def _sort(p: Program, x: Addresses, *options: int) -> list[Addresses]:
    dim, descending = options[-2:]  # one overload has `stable` first, which this sort always is
    return _sorted(p, x, dim, bool(descending))


@rule("topk")
def _top(
    p: Program, x: Addresses, k: int, dim: int, largest: bool, ordered: bool
) -> list[Addresses]:
    if not ordered:  # torch's order is then its own
        raise Unsupported
    return [v.take(range(k), dim) for v in _sorted(p, x, dim, largest)]


@rule("kthvalue")
def _kth(p: Program, x: Addresses, k: int, dim: int, keepdim: bool) -> list[Addresses]:
    return [
        np.asarray(v.take([k - 1] if keepdim else k - 1, dim)) for v in _sorted(p, x, dim, False)
    ]


@rule("median")
def _median(
    p: Program, x: Addresses, dim: int | None = None, keepdim: bool = False
) -> list[Addresses]:
    if dim is None or not x.ndim:
        x, dim, keepdim = x.reshape(-1), 0, False
    if not x.size:
        raise Unsupported
    middle = _kth(p, x, (x.shape[dim] + 1) // 2, dim, keepdim)
    top = _extreme("max", p, x, dim, keepdim)  # a NaN, if there is one
    return [p.map("({0}!={0}?{1}:{2})", top[0], a, b) for a, b in zip(top, middle, strict=True)]


@rule("searchsorted")
def _search(
    p: Program,
    edges: Addresses,
    x: Addresses,
    _: bool,
    right: bool,
    side: str | None,
    sorter: object,
) -> Addresses:
    if sorter is not None or not edges.size:
        raise Unsupported
    x = apply(p, "{0}", x)[..., None]
    edges = edges if edges.ndim == 1 else edges[..., None, :]
    formula = "1-truth({0}>{1})" if right or side == "right" else "1-truth({0}>={1})"
    return p.reduce("sum", formula, (x.ndim - 1,), edges, x)[..., 0]


@rule("bucketize")
def _bucketize(p: Program, x: Addresses, edges: Addresses, _: bool, right: bool) -> Addresses:
    return _search(p, edges, x, False, right, None, None)
