"""A term's `dim` argument, and reductions over the dimensions of `[chains, *shape]`."""

import operator
from collections.abc import Sequence

from torch import Tensor

Dims = tuple[int, ...]


def checked_dims(dim: int | Sequence[int] | None) -> Dims | None:
    """One dimension or several, as a tuple. None stands for all."""
    if dim is None:
        return None
    try:
        dims = tuple(map(operator.index, dim if isinstance(dim, Sequence) else [dim]))
    except TypeError:
        raise TypeError(f"dim must be an integer or a tuple of integers, got {dim!r}") from None
    if not dims:
        raise ValueError("dim must name at least one dimension")
    return dims


def from_end(dims: Dims | None, shape: Sequence[int]) -> Dims:
    """`dims` of one chain's `shape` as sorted negative indices, so they skip a chain dimension."""
    rank = len(shape)
    if dims is None:
        return tuple(range(-rank, 0))
    negative = {dim % rank - rank for dim in dims if -rank <= dim < rank}
    if len(negative) < len(dims):
        raise ValueError(
            f"dim must name distinct dimensions of a tensor of shape {list(shape)}, "
            f"got {dims[0] if len(dims) == 1 else dims}"
        )
    return tuple(sorted(negative))


def sum_over(x: Tensor, dims: Dims) -> Tensor:
    """Sum, keeping dimensions. Unlike in torch, empty `dims` reduces nothing."""
    return x.sum(dims, keepdim=True) if dims else x


def min_over(x: Tensor, dims: Dims) -> Tensor:
    """Minimum, keeping dimensions. Unlike in torch, empty `dims` reduces nothing."""
    return x.amin(dims, keepdim=True) if dims else x


def all_per_chain(holds: Tensor) -> Tensor:
    """`[chains]`: whether the condition holds in every element of a chain."""
    return holds.flatten(1).all(1) if holds.dim() > 1 else holds


def per_chain(values: Tensor, x: Tensor) -> Tensor:
    """`values[chains]`, shaped to broadcast against `x`."""
    return values.view(-1, *[1] * (x.dim() - 1))
