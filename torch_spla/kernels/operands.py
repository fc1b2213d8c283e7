"""Records of the arguments that the kernels of every backend take."""

from typing import NamedTuple

import torch
from torch import Tensor

Step = float | Tensor  # one step size, or one for each element


class Rule(NamedTuple):
    """The parameters of a Langevin step: overdamped if `momentum` is None, and else BAOAB."""

    lr: Step
    momentum: Step | None
    temperature: float
    grad_scale: float = 1.0  # multiplies the gradient


class Shrinkage(NamedTuple):
    """The term l1 * |x - center| + l2 * (x - center)^2 / 2. Its prox is fused into the update."""

    l1: float = 0.0
    l2: float = 0.0
    center: float | Tensor = 0.0


NO_SHRINKAGE = Shrinkage()


class AutoConstants(NamedTuple):
    """The fixed constants of a step under an `AutoRule`."""

    adam_momentum: float = 0.9  # Adam's beta1
    clip: float = 5.0  # in units of a gradient's RMS; else one rare batch can derail a network
    epsilon: float = 1e-30  # added to the curvature under the square root


AUTO = AutoConstants()


class AutoRule(NamedTuple):
    """The parameters of a step of `lr="auto"`, which is preconditioned as in RMSprop.

    Each element's `curvature` is the running mean of g^2 + `prior`. If it `descends`, the step is
    Adam's (Kingma and Ba, 2015) with learning rate `pace`, and the velocity is the running mean of
    g. Otherwise it is BAOAB with `lr = pace^2 * temperature / (2 * curvature)`, and the velocity
    has unit variance.
    """

    pace: float  # the step size, in preconditioned units
    descends: bool  # Adam if true, and else BAOAB
    rate: float  # weight of the newest value in the running mean; 0 freezes the mean
    prior: Step  # the prior's contribution to the curvature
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
        """`scale * weight`, shaped to broadcast against `differences`."""
        return (
            self.scale if self.weight is None else self.scale * self.weight.to(dtype)[:, None, None]
        )

    def differences(self, x: Tensor) -> Tensor:
        return x.index_select(0, self.source) - x.index_select(0, self.target)

    def add_flows_(self, out: Tensor, at_source: Tensor, at_target: Tensor) -> Tensor:
        """Add `at_source` to each edge's source, and subtract `at_target` from its target."""
        return out.index_add_(0, self.source, at_source).index_add_(0, self.target, -at_target)


class NeighbourLists(NamedTuple):
    """`cpu.topology.Neighbours` on a device, with the bounds of its pieces of work and degrees."""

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
        if len(self.features) == 1:
            return x @ self.features[0].T - self.target
        return (x[:, None] @ self.features.mT)[:, 0] - self.target
