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


class Shrinkage(NamedTuple):
    """The term l1 * |x - center| + l2 * (x - center)^2 / 2, whose prox joins the noise's pass."""

    l1: float = 0.0
    l2: float = 0.0
    center: float | Tensor = 0.0


NO_SHRINKAGE = Shrinkage()
ADAM_MOMENTUM = 0.9
CLIP = 5.0  # times a gradient's RMS; without it one rare batch can throw a network far off


class AutoRule(NamedTuple):
    """A step whose size follows each element's `curvature`, the running mean of g^2 + `prior`.

    A descent moves by `pace` times the mean of g over its RMS, as Adam does, and the velocity is
    that mean. Otherwise the step is BAOAB with `lr = pace^2 * temperature / (2 * curvature)`, and
    the velocity has unit variance.
    """

    pace: float
    descends: bool
    rate: float  # of the running mean; 0 freezes it
    prior: Step
    momentum: float
    temperature: float
    grad_scale: float


class Edges(NamedTuple):
    """Edge `e` joins `source[e]` and `target[e]` (int32) and has strength `scale * weight[e]`."""

    source: Tensor
    target: Tensor
    weight: Tensor | None
    scale: float

    def select(self, index: slice | Tensor) -> "Edges":
        weight = None if self.weight is None else self.weight[index]
        return Edges(self.source[index], self.target[index], weight, self.scale)

    def cpu(self) -> "Edges":
        weight = None if self.weight is None else self.weight.cpu()
        return Edges(self.source.cpu(), self.target.cpu(), weight, self.scale)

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


class NeighbourLists(NamedTuple):
    """A graph by node, on a device, as in `trend_operands.TrendMemory`. `degree` is by node."""

    pieces: Tensor
    visits: Tensor
    starts: Tensor
    neighbours: Tensor
    weight: Tensor
    degree: Tensor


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
