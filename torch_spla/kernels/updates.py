"""The elementwise part of a Langevin step, overdamped or BAOAB."""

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
    """Take one Langevin step in place: gradient, noise and the prox of `prior`.

    Args:
        x: The positions.
        key: The key of the noise, or standard normal noise itself, which is then overwritten.
        rule: The step size, momentum and temperature.
        grad: The gradient of the smooth part, or None for zero.
        prior: An elementwise term whose prox is applied in the same pass.
        velocity: If given, the step is BAOAB, and this is updated in place.
        proposal: For BAOAB, the point after the gradient step and other proxes. It replaces `grad`.

    Returns:
        False if `x` is known not to be finite. Only the CPU kernel checks, because on another
        device that would force a synchronisation.
    """
    if isinstance(key, Tensor):
        update_with_noise_(x, key, rule, grad, prior, velocity, proposal)
        return True
    return backend_for(x).updates.update_(x, key, rule, grad, prior, velocity, proposal)


def normal_like(x: Tensor, key: Key) -> Tensor:
    """The standard normal noise that `update_` uses for `x` at `key`."""
    return backend_for(x).updates.normal_like(x, key)
