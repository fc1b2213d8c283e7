"""The elementwise part of both update rules."""

from torch import Tensor

from .backend import backend_for
from .operands import NO_SHRINKAGE, AutoRule, Rule, Shrinkage, Step
from .randomness import Key
from .torch.updates import NOISE, descended, shrink_, update_with_noise_

__all__ = [
    "NOISE",
    "NO_SHRINKAGE",
    "AutoRule",
    "Rule",
    "Shrinkage",
    "Step",
    "descended",
    "normal_like",
    "shrink_",
    "update_",
    "update_with_noise_",
]


def update_(
    x: Tensor,
    key: Key | Tensor,
    rule: Rule,
    grad: Tensor | None = None,
    prior: Shrinkage = NO_SHRINKAGE,
    velocity: Tensor | None = None,
    proposal: Tensor | None = None,
) -> bool:
    """Move `x` by its gradient, noise and the prox of `prior`, through `velocity` if given.

    `key` may be the noise itself, and `proposal` stands in for the gradient move. Returns False if
    `x` was seen not to be finite; only the CPU kernel looks, as another device would have to wait.
    """
    if isinstance(key, Tensor):
        update_with_noise_(x, key, rule, grad, prior, velocity, proposal)
        return True
    return backend_for(x).updates.update_(x, key, rule, grad, prior, velocity, proposal)


def normal_like(x: Tensor, key: Key) -> Tensor:
    """The standard normal noise that `update_` uses for `x` at `key`."""
    return backend_for(x).updates.normal_like(x, key)
