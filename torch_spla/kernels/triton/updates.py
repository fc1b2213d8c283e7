"""The elementwise part of a step in one Triton launch."""

import torch
from torch import Tensor

from ..layouts import is_dense, laid_out_like, mark_modified, numbers
from ..operands import NO_SHRINKAGE, AutoRule, Rule, Shrinkage, Step
from ..randomness import Key
from ..torch.updates import update_with_noise_
from .launcher import launch, words

BLOCK = 512


def _alike(x: Tensor, *others: Step | None) -> list[Tensor | None]:
    """Each of `others` with the layout of `x`, or None if it is not a tensor."""
    tensors = (other if isinstance(other, Tensor) else None for other in others)
    return [None if t is None else laid_out_like(x, t.to_dense().expand(x.shape)) for t in tensors]


def _grid(x: Tensor) -> tuple[int]:
    return (-(-x.numel() // BLOCK),)


def update_(
    x: Tensor,
    key: Key,
    rule: Rule,
    grad: Tensor | None,
    prior: Shrinkage,
    velocity: Tensor | None,
    proposal: Tensor | None,
) -> bool:
    if not x.numel():
        return True
    if isinstance(rule.momentum, Tensor) or not is_dense(x):
        update_with_noise_(x, normal_like(x, key), rule, grad, prior, velocity, proposal)
        return True
    aligned = None if velocity is None else laid_out_like(x, velocity)
    source, steps, centers = _alike(
        x, grad if proposal is None else proposal, rule.lr, prior.center
    )
    arguments = numbers(rule.lr, rule.grad_scale, rule.temperature, rule.momentum, *prior)
    position = (x.numel(), key.offset, *words(key))
    constants = {"IS_PROPOSAL": proposal is not None, "BLOCK": BLOCK}
    launch(
        "updates.update",
        _grid(x),
        x,
        x,
        source,
        aligned,
        steps,
        centers,
        *arguments,
        *position,
        **constants,
    )
    if velocity is not None and aligned is not None and aligned is not velocity:
        velocity.copy_(aligned)
    mark_modified(x)
    return True


def auto_update_(
    x: Tensor,
    key: Key,
    rule: AutoRule,
    grad: Tensor | None,
    prior: Shrinkage,
    state: tuple[Tensor, Tensor],
    measures: bool,
) -> Tensor | None:
    sums = x.new_empty(*_grid(x), 3) if measures else None
    grad, priors, centers = _alike(x, grad, rule.prior, prior.center)
    arguments = (x, grad, *state, priors, centers, sums, *numbers(rule.pace, *rule[2:], *prior))
    position = (x.numel(), key.offset, *words(key))
    launch(
        "updates.auto_update",
        _grid(x),
        x,
        *arguments,
        *position,
        DESCENDS=rule.descends,
        BLOCK=BLOCK,
    )
    mark_modified(x)
    return None if sums is None else sums.sum(0)


def normal_like(x: Tensor, key: Key) -> Tensor:
    noise = torch.zeros_like(x)
    update_(noise, key, Rule(0.5, None, 1.0), None, NO_SHRINKAGE, None, None)
    return noise
