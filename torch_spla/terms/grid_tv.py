"""Total variation on chains and grids."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..kernels.updates import Step
from .base import ChainTerm
from .dims import checked_dims, from_end


def _pairs(x: Tensor, dim: int, start: int) -> tuple[Tensor, Tensor]:
    """Views of both ends of every second edge along `dim`, which counts from the end."""
    line = x.movedim(dim, -1)
    return line[..., start:-1:2].movedim(-1, dim), line[..., start + 1 :: 2].movedim(-1, dim)


class GridTV(ChainTerm):
    """G(x) = lam * sum |x_u - x_v| over neighbours u, v along each of `dim`: anisotropic TV.

    The prox of one edge moves both ends by clip((x_u - x_v) / 2, -t, t), t = step * lam. `prox`
    applies that to the even and then the odd edges of each dimension: one term an edge.

    Args:
        lam: the strength.
        dim: by default every dimension. (-2, -1) suits images with channels.
    """

    split = True

    def __init__(self, lam: Any = 1.0, *, dim: int | Sequence[int] | None = None) -> None:
        super().__init__()
        self.keep_number("lam", lam)
        self.dim, self._back = checked_dims(dim), False

    def check_shape(self, shape: torch.Size) -> None:
        from_end(self.dim, shape)

    def forward(self, x: Tensor) -> Tensor:
        sizes = (x.diff(dim=dim).abs().sum() for dim in from_end(self.dim, x.shape))
        return self.setting("lam", x) * sum(sizes, x.new_zeros(()))

    def log_normaliser(self, x: Tensor) -> Tensor:
        grids = x.numel() // max(math.prod(x.shape[d] for d in from_end(self.dim, x.shape)), 1)
        return self._homogeneous(x, x.numel() - grids)

    def second_moments(self, x: Tensor) -> Tensor:
        edges = sum(_pairs(x, *matching)[0].numel() for matching in self._matchings(x[None]))
        return torch.full((edges,), 2 * float(self.setting("lam", x)) ** 2, dtype=torch.float64)

    def usable_step(self, step: Tensor) -> Step:
        return step

    def reversed(self) -> "GridTV":
        twin = copy.copy(self)
        twin._back = not self._back
        return twin

    def _matchings(self, x: Tensor) -> list[tuple[int, int]]:
        matchings = [(dim, start) for dim in from_end(self.dim, x.shape[1:]) for start in (0, 1)]
        return matchings[::-1] if self._back else matchings

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        lam = self.setting("lam", x)
        for matching in self._matchings(x):
            u, v = _pairs(x, *matching)
            if isinstance(step, Tensor):
                step_u, step_v = _pairs(step.expand(x.shape[1:]), *matching)
                flow = (u - v).div_(step_u + step_v).clamp_(-lam, lam)
                u.addcmul_(flow, step_u, value=-1)
                v.addcmul_(flow, step_v)
            else:
                closed = (u - v).clamp_(-2 * step * lam, 2 * step * lam)
                u.sub_(closed, alpha=0.5)
                v.add_(closed, alpha=0.5)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        slope = torch.zeros_like(x)
        for matching in self._matchings(x):
            flow = torch.sub(*_pairs(x, *matching)).sign_()
            at_u, at_v = _pairs(slope, *matching)
            at_u.add_(flow)
            at_v.sub_(flow)
        return slope * self.setting("lam", x)
