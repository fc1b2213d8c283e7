"""The group lasso."""

import math
from collections.abc import Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .. import arguments
from ..kernels.updates import Step
from .base import ChainTerm
from .dims import Dims, checked_dims, from_end, min_over, sum_over


def _checked_labels(groups: ArrayLike) -> Tensor:
    try:
        labels = torch.as_tensor(groups)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"groups must be an array of integer labels, got {groups!r}") from None
    if labels.is_floating_point() or labels.is_complex() or not labels.numel():
        raise TypeError(f"groups must be an array of integer labels, got {groups!r}")
    arguments.require("groups", labels, labels >= 0, ">= 0")
    return labels.long()


class GroupLasso(ChainTerm):
    """The group lasso (Yuan and Lin, 2006): G(x) = sum over groups of lam * |x_group|_2.

    Its prox multiplies each group by max(0, 1 - step * lam / |x_group|_2).

    Args:
        lam: one number, or a vector with one for each group.
        dim: each index along it is a group. For a layer's weight, 0 gives rows or output
            channels, 1 columns or input channels, and (0, 1) the kernels of a convolution.
        groups: a label from 0 up for each index along `dim`. Equal labels form one group.

    Raises:
        TypeError: if `dim` or `groups` does not hold integers.
        ValueError: if `lam` is negative or not finite, or a label is negative.

    Example:
        >>> import torch
        >>> from torch_spla import GroupLasso
        >>> x = torch.tensor([[3.0, 4.0], [0.3, 0.4]])
        >>> GroupLasso(1.0).prox(x, 2.5).tolist()
        [[1.5, 2.0], [0.0, 0.0]]
    """

    lam: float | Tensor
    groups: Tensor | None

    def __init__(
        self, lam: ArrayLike = 1.0, *, dim: int | Sequence[int] = 0, groups: ArrayLike | None = None
    ) -> None:
        super().__init__()
        self.keep("lam", arguments.weights("lam", lam))
        self.dim = checked_dims(dim)
        labels = None if groups is None else _checked_labels(groups)
        self.register_buffer("groups", labels, persistent=False)
        self._num_labels = 0 if labels is None else int(labels.max()) + 1

    def check_shape(self, shape: torch.Size) -> None:
        sizes = [shape[dim] for dim in from_end(self.dim, shape)]
        if self.groups is not None and list(self.groups.shape) != sizes:
            raise ValueError(
                f"groups must have shape {sizes}, a label for each index along dim of a tensor "
                f"of shape {list(shape)}, got {list(self.groups.shape)}"
            )
        count = self._num_labels or math.prod(sizes)
        if isinstance(self.lam, Tensor) and self.lam.shape not in ((), (1,), (count,)):
            raise ValueError(
                f"lam must be one number or one for each of the {count} groups, "
                f"got shape {list(self.lam.shape)}"
            )

    def _dims_within_group(self, shape: Sequence[int]) -> Dims:
        across = from_end(self.dim, shape)
        return tuple(dim for dim in range(-len(shape), 0) if dim not in across)

    def _squared_norms(self, x: Tensor) -> Tensor:
        """The squared norms, `[chains, groups]`."""
        squares = sum_over(x.square(), self._dims_within_group(x.shape[1:])).flatten(1)
        if self.groups is None:
            return squares
        labels = self.beside("groups", x).flatten()
        return squares.new_zeros(len(x), self._num_labels).index_add(1, labels, squares)

    def _to_elements(self, values: Tensor, x: Tensor) -> Tensor:
        """From `[chains, groups]` to a shape that broadcasts to `x`."""
        if self.groups is not None:
            values = values.index_select(1, self.beside("groups", x).flatten())
        within = self._dims_within_group(x.shape[1:])
        return values.reshape([1 if dim in within else x.shape[dim] for dim in range(-x.dim(), 0)])

    def forward(self, x: Tensor) -> Tensor:
        self.check_shape(x.shape)
        squares = self._squared_norms(x[None])
        zero = squares == 0  # the square root has an infinite derivative there
        return (self.setting("lam", x) * squares.masked_fill(zero, 1).sqrt() * ~zero).sum()

    def log_normaliser(self, x: Tensor) -> Tensor:
        return self._seminorm_log_normaliser(x, self._squared_norms(x.new_ones(1, *x.shape)))

    def second_moments(self, x: Tensor) -> Tensor:
        has_members = self._squared_norms(torch.ones_like(x)[None]) > 0
        return (torch.as_tensor(self.lam, dtype=torch.float64).cpu() ** 2 * has_members.cpu()).sum()

    def usable_step(self, step: Tensor) -> Step:
        smallest = min_over(step, self._dims_within_group(step.shape))
        if self.groups is None:
            return smallest
        labels = self.beside("groups", step).flatten()
        pooled = step.new_full((self._num_labels,), math.inf)
        return pooled.scatter_reduce(0, labels, smallest.flatten(), "amin")[labels].view(
            smallest.shape
        )

    def _shrink_rate(self, x: Tensor) -> Tensor:
        """lam over each group's norm. It is kept finite, so that a step size of 0 gives no NaN."""
        info = torch.finfo(x.dtype)
        rate = self.setting("lam", x) / self._squared_norms(x).sqrt().clamp_min(info.tiny)
        return self._to_elements(rate.clamp_max(info.max), x)

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        x.mul_((1 - step * self._shrink_rate(x)).clamp_min(0))

    def subgradient_chains(self, x: Tensor) -> Tensor:
        return x * self._shrink_rate(x)
