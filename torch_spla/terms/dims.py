"""The `dim` argument of a term."""

import operator
from collections.abc import Sequence
from typing import Any

from torch import Tensor

Dims = tuple[int, ...]


def checked_dims(dim: Any) -> Dims | None:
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
    """`dims` of one chain's `shape` as sorted negative numbers, which suit many chains too."""
    rank = len(shape)
    if dims is None:
        return tuple(range(-rank, 0))
    found = {dim % rank - rank for dim in dims if -rank <= dim < rank}
    if len(found) < len(dims):
        raise ValueError(
            f"dim must name distinct dimensions of a tensor of shape {list(shape)}, "
            f"got {dims[0] if len(dims) == 1 else dims}"
        )
    return tuple(sorted(found))


# To torch, no dimensions means all of them.
def sum_over(x: Tensor, dims: Dims) -> Tensor:
    return x.sum(dims, keepdim=True) if dims else x


def min_over(x: Tensor, dims: Dims) -> Tensor:
    return x.amin(dims, keepdim=True) if dims else x
