"""Reads and writes at indices that depend on the sites, such as those of a sort."""

import math

import numpy as np

from ..program import Addresses, Program
from .registry import Rule, Unsupported, apply, numbers, take

# Out of range, a position is NaN, so that it cannot land in another row.
_STEP = "(({1}>={4})&({1}<{2})?{0}+({1}<0?{1}+{2}:{1})*{3}:all(NOT_A_NUMBER))"


def _positions(
    p: Program, x: Addresses, starts: np.ndarray, indices: dict[int, Addresses], wraps: bool
) -> Addresses:
    """Flat positions in `x`: `starts`, moved along each dimension by its index."""
    shape = np.broadcast_shapes(starts.shape, *(index.shape for index in indices.values()))
    positions = numbers(p, starts)
    for dim, index in indices.items():
        size, stride = x.shape[dim], math.prod(x.shape[dim + 1 :])
        positions = apply(p, _STEP, positions, index, size, stride, -size if wraps else 0)
    return np.broadcast_to(positions, shape)


def _gathered(p: Program, x: Addresses, dim: int, index: Addresses) -> Addresses:
    """The flat positions that `gather` reads and `scatter` writes."""
    x, index = np.atleast_1d(x, index)
    starts = np.arange(x.size).reshape(x.shape).take([0], dim)[tuple(map(slice, index.shape))]
    return _positions(p, x, starts, {dim % x.ndim: index}, False)


def _indexed(p: Program, x: Addresses, indices: list[Addresses | None]) -> Addresses:
    """The flat positions of `x[indices]`, for integer indices that stand side by side."""
    given = {dim: index for dim, index in enumerate(indices) if index is not None}
    first, last = min(given), max(given)
    if last - first >= len(given):
        raise Unsupported
    starts = np.arange(x.size).reshape(x.shape)[(slice(None),) * first + (slice(1),) * len(given)]
    rank, after = max(index.ndim for index in given.values()), x.shape[last + 1 :]
    starts = starts.reshape(x.shape[:first] + (1,) * rank + after)
    given = {dim: index.reshape(index.shape + (1,) * len(after)) for dim, index in given.items()}
    return _positions(p, x, starts, given, True)


def _put(p: Program, x: Addresses, positions: Addresses, values: Addresses, add: bool) -> Addresses:
    values = values.reshape(values.shape[max(values.ndim - positions.ndim, 0) :])
    statement = f"put({x.size},{positions.size},{int(add)},{{0}},{{1}},{{2}},{{3}})"
    return p.call(statement, x.shape, x, positions, np.broadcast_to(values, positions.shape))


def _select(p: Program, x: Addresses, dim: int, index: Addresses) -> Addresses:
    x = np.atleast_1d(x)
    return _indexed(p, x, [*[None] * (dim % x.ndim), index.reshape(-1)])


def _scatter(
    p: Program, x: Addresses, dim: int, index: Addresses, source: Addresses | float, add: bool
) -> Addresses:
    values = apply(p, "{0}", source)
    if values.ndim:
        values = values[tuple(map(slice, index.shape))] if index.ndim else values[0, ...]
    return _put(p, x, _gathered(p, x, dim, index), values, add)


def fill_where(p: Program, x: Addresses, dim: int, mask: Addresses, value: Addresses) -> Addresses:
    """`x[:, mask] = value`, for one value and a mask that starts at the dimension `dim`."""
    mask = mask.reshape(mask.shape + (1,) * (x.ndim - dim - mask.ndim))
    return p.map("({1}!=0?{2}:{0})", x, mask, value.reshape(()))


# For each operation, the position of its index among the arguments, and its rule.
AT_VARYING_INDEX: dict[str, tuple[int, Rule]] = {
    "gather": (2, lambda p, x, dim, index, _: take(p, x, _gathered(p, x, dim, index))),
    "index": (1, lambda p, x, indices: take(p, x, _indexed(p, x, indices))),
    "index_select": (2, lambda p, x, dim, index: take(p, x, _select(p, x, dim, index))),
    "scatter": (2, lambda p, x, dim, index, source: _scatter(p, x, dim, index, source, False)),
    "scatter_add": (2, lambda p, x, dim, index, source: _scatter(p, x, dim, index, source, True)),
    "index_put": (1, lambda p, x, at, values, add: _put(p, x, _indexed(p, x, at), values, add)),
    "index_add": (
        2,
        lambda p, x, dim, index, source, alpha: _put(
            p, x, _select(p, x, dim, index), apply(p, "{0}*{1}", source, alpha), True
        ),
    ),
}
