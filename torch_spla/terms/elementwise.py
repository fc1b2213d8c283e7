"""Priors that act on each element alone."""

from typing import Any

import torch
from torch import Tensor

from .. import arguments
from ..kernels.updates import Step, shrink_
from .base import ChainTerm


class L1(ChainTerm):
    """G(x) = lam * sum |x|, the Laplace prior of scale 1 / lam. Its prox is the soft threshold."""

    def __init__(self, lam: Any = 1.0) -> None:
        super().__init__()
        self.lam = arguments.number("lam", lam)

    @property
    def fused_l1(self) -> float:  # type: ignore[override]
        return self.lam

    def forward(self, x: Tensor) -> Tensor:
        return self.lam * x.abs().sum()

    def usable_step(self, step: Tensor) -> Step:
        return step

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        shrink_(x, step * self.lam)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        return self.lam * torch.sign(x)
