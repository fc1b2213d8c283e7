"""Total variation on chains and grids."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..kernels.updates import Step
from .base import SweptTerm
from .dims import checked_dims, from_end


def _pairs(x: Tensor, dim: int, start: int) -> tuple[Tensor, Tensor]:
    """Views of both ends of every second edge along `dim`, which counts from the end."""
    line = x.movedim(dim, -1)
    return line[..., start:-1:2].movedim(-1, dim), line[..., start + 1 :: 2].movedim(-1, dim)


def _clip_(x: Tensor, limit: Any) -> Tensor:
    """`limit` is a number or a tensor. torch's type stubs do not accept the union."""
    return x.clamp_(-limit, limit)


class GridTV(SweptTerm):
    """Anisotropic total variation: G(x) = lam * sum |x_u - x_v| over neighbours u, v on a grid.

    The prox of one edge moves both ends by clip((x_u - x_v) / 2, -t, t), t = step * lam. `prox`
    applies that to the even and then the odd edges of each dimension, which is SPLA with one term
    for each edge.

    Args:
        lam: the strength.
        dim: the dimensions along which elements are neighbours, by default all. (-2, -1) suits
            images with channels.

    Raises:
        TypeError: if `dim` is not an integer or a tuple of integers.
        ValueError: if `lam` is not one finite number, at least 0.

    Example:
        >>> import torch
        >>> from torch_spla import GridTV
        >>> GridTV(2.0)(torch.tensor([0.0, 1.0, 3.0])).item()
        6.0
        >>> GridTV(1.0).prox(torch.tensor([0.0, 4.0]), 0.5).tolist()
        [0.5, 3.5]
    """

    def __init__(self, lam: ArrayLike = 1.0, *, dim: int | Sequence[int] | None = None) -> None:
        super().__init__()
        self.keep_number("lam", lam)
        self.dim = checked_dims(dim)

    def check_shape(self, shape: torch.Size) -> None:
        from_end(self.dim, shape)

    def forward(self, x: Tensor) -> Tensor:
        sizes = (x.diff(dim=dim).abs().sum() for dim in from_end(self.dim, x.shape))
        return self.setting("lam", x) * sum(sizes, x.new_zeros(()))

    def log_normaliser(self, x: Tensor) -> Tensor:
        grids = x.numel() // max(math.prod(x.shape[d] for d in from_end(self.dim, x.shape)), 1)
        return self._seminorm_log_normaliser(x, x.numel() - grids)

    def second_moments(self, x: Tensor) -> Tensor:
        edges = sum(_pairs(x, *matching)[0].numel() for matching in self._matchings(x[None]))
        return torch.full((edges,), 2 * float(self.setting("lam", x)) ** 2, dtype=torch.float64)

    def usable_step(self, step: Tensor) -> Step:
        return step

    def _matchings(self, x: Tensor) -> list[tuple[int, int]]:
        """(dimension, parity) of each set of edges that share no node, in the sweep's order."""
        matchings = [(dim, start) for dim in from_end(self.dim, x.shape[1:]) for start in (0, 1)]
        return matchings[::-1] if self._back else matchings

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        lam = self.setting("lam", x)
        for matching in self._matchings(x):
            u, v = _pairs(x, *matching)
            if isinstance(step, Tensor):
                step_u, step_v = _pairs(step.expand(x.shape[1:]), *matching)
                flow = _clip_((u - v).div_(step_u + step_v), lam)
                u.addcmul_(flow, step_u, value=-1)
                v.addcmul_(flow, step_v)
            else:
                reduction = _clip_(u - v, 2 * step * lam)
                u.sub_(reduction, alpha=0.5)
                v.add_(reduction, alpha=0.5)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        gradient = torch.zeros_like(x)
        for matching in self._matchings(x):
            flow = torch.sub(*_pairs(x, *matching)).sign_()
            at_u, at_v = _pairs(gradient, *matching)
            at_u.add_(flow)
            at_v.sub_(flow)
        return gradient * self.setting("lam", x)
