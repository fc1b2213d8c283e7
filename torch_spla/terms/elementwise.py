"""Priors that act on each element alone."""

from typing import Any

import torch
from torch import Tensor

from .. import arguments
from ..kernels.updates import Step, shrink_
from .base import ChainTerm


class ElementwiseTerm(ChainTerm):
    """Its settings are numbers, or tensors that broadcast to the parameter."""

    def usable_step(self, step: Tensor) -> Step:
        return step

    def check_shape(self, shape: torch.Size) -> None:
        for name, value in self.named_buffers():
            arguments.broadcasts_to(name, value, shape)


class L1(ElementwiseTerm):
    """G(x) = lam * sum weight * |x - center|: the Laplace prior of scale 1 / (lam * weight).

    Its prox is the soft threshold: x - clip(x - center, -t, t), with t = step * lam * weight.
    """

    step_share = 0.6
    lam: Any
    weight: Any

    def __init__(self, lam: Any = 1.0, *, center: Any = 0.0, weight: Any = 1.0) -> None:
        super().__init__()
        self.keep("lam", arguments.weights("lam", lam))
        self.keep("weight", arguments.weights("weight", weight))
        self.keep("center", arguments.finite("center", center))

    @property
    def fused_l1(self) -> float | None:  # type: ignore[override]
        return None if self._buffers or self.center != 0 else self.lam * self.weight

    def _strength(self, x: Tensor) -> Step:
        return self.setting("lam", x) * self.setting("weight", x)

    def forward(self, x: Tensor) -> Tensor:
        return (self._strength(x) * (x - self.setting("center", x)).abs()).sum()

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        center = self.setting("center", x)
        shrink_(x.sub_(center), step * self._strength(x)).add_(center)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        return self._strength(x) * torch.sign(x - self.setting("center", x))
