"""What the kernels of every backend take beside the positions."""

from typing import NamedTuple

import torch
from torch import Tensor

Step = float | Tensor  # one step size, or one for each element


class Rule(NamedTuple):
    lr: Step
    momentum: Step | None
    temperature: float
    grad_scale: float = 1.0


class Edges(NamedTuple):
    """Edge `e` joins `source[e]` and `target[e]` (int32) and has strength `scale * weight[e]`."""

    source: Tensor
    target: Tensor
    weight: Tensor | None
    scale: float

    def select(self, index: slice | Tensor) -> "Edges":
        weight = None if self.weight is None else self.weight[index]
        return Edges(self.source[index], self.target[index], weight, self.scale)

    def strength(self, dtype: torch.dtype) -> Step:
        """Shaped to multiply a tensor of differences."""
        return (
            self.scale if self.weight is None else self.scale * self.weight.to(dtype)[:, None, None]
        )

    def differences(self, x: Tensor) -> Tensor:
        return x.index_select(0, self.source) - x.index_select(0, self.target)

    def add_flows_(self, out: Tensor, at_source: Tensor, at_target: Tensor) -> Tensor:
        """Add `at_source` to each edge's source, and take `at_target` from its target."""
        return out.index_add_(0, self.source, at_source).index_add_(0, self.target, -at_target)


class Rows(NamedTuple):
    """A row costs max(low * r, high * r), where r = features . x - target and low <= high.

    `features` is `[sets, rows, features]` and the others are `[sets, rows]`. There is one set for
    all chains, or one for each.
    """

    features: Tensor
    target: Tensor
    low: Tensor
    high: Tensor

    def residuals(self, x: Tensor) -> Tensor:
        return (x[:, None] @ self.features.mT)[:, 0] - self.target
