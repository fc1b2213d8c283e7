"""The elementwise part of both update rules, in Numba where it can run and in torch elsewhere."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .backend import cpu, laid_out_like, mark_modified, memory, uses_numba
from .randomness import Key, device_normal
from .threads import split_range

Step = float | Tensor  # one step size, or one for each element
NOISE = -1  # the purpose for which a key gives a device generator's seed


class Rule(NamedTuple):
    lr: Step
    momentum: Step | None
    temperature: float
    grad_scale: float = 1.0


def descend_(x: Tensor, grad: Tensor | None, rule: Rule) -> Tensor:
    """x <- x - lr * grad. The gradient may be sparse."""
    if grad is None:
        return x
    if isinstance(rule.lr, Tensor):
        return x.addcmul_(grad, rule.lr, value=-rule.grad_scale)
    return x.add_(grad, alpha=-rule.lr * rule.grad_scale)


def shrink_(x: Tensor, threshold: Step) -> Tensor:
    """The soft threshold."""
    return x.sub_(x.clamp(-threshold, threshold))  # type: ignore[arg-type]


def update_with_noise_(
    x: Tensor,
    noise: Tensor,
    rule: Rule,
    grad: Tensor | None = None,
    l1: float = 0.0,
    velocity: Tensor | None = None,
    proposal: Tensor | None = None,
) -> None:
    """`update_` in plain torch, for given standard normal `noise`, which it overwrites."""
    lr, momentum, temperature, _ = rule
    if velocity is None or momentum is None:
        descend_(x, grad, rule).add_(noise.mul_((2 * temperature * lr) ** 0.5))
        if l1:
            shrink_(x, lr * l1)
        return
    if proposal is None:
        proposal = descend_(x.clone(), grad, rule)
    if l1:
        shrink_(proposal, lr * l1)
    kicked = velocity + (proposal - x)
    noise.mul_(((1 - momentum**2) * (lr * temperature / 2)) ** 0.5)
    velocity.copy_(kicked * momentum + noise)
    x.add_(kicked + velocity)


def update_(
    x: Tensor,
    key: Key | Tensor,
    rule: Rule,
    grad: Tensor | None = None,
    l1: float = 0.0,
    velocity: Tensor | None = None,
    proposal: Tensor | None = None,
) -> bool:
    """Move `x` by its gradient, noise and the prox of `l1 * |x|`, through `velocity` if given.

    `key` may be the noise itself, and `proposal` stands in for the gradient move. Returns False if
    `x` was seen not to be finite; only the CPU kernel looks, as another device would have to wait.
    """
    if isinstance(key, Tensor):
        update_with_noise_(x, key, rule, grad, l1, velocity, proposal)
        return True
    flat = memory(x) if uses_numba(x) and not isinstance(rule.momentum, Tensor) else None
    if flat is None:
        update_with_noise_(x, normal_like(x, key), rule, grad, l1, velocity, proposal)
        return True
    if grad is not None and grad.is_sparse:
        if velocity is None:
            descend_(x, grad, rule)
        else:
            proposal = descend_(x.clone(), grad, rule)
        grad = None

    def alike(tensor: Tensor | None) -> np.ndarray | None:
        return flat[:0] if tensor is None else memory(laid_out_like(x, tensor))

    source = grad if proposal is None else proposal
    steps, lr = (rule.lr, 0.0) if isinstance(rule.lr, Tensor) else (None, rule.lr)
    own_velocity = None if velocity is None else laid_out_like(x, velocity)
    arrays = (flat, alike(source), alike(own_velocity), alike(steps))
    numbers = (lr, rule.grad_scale, l1, rule.temperature, rule.momentum or 0.0)
    scalars = (*map(float, numbers), proposal is not None)
    block = cpu("philox").BLOCK
    finite = split_range(
        cpu("updates").update,
        flat.size,
        arrays,
        scalars,
        tuple(key),
        work=flat.size,
        multiple=block,
    )
    if velocity is not None and own_velocity is not None and own_velocity is not velocity:
        velocity.copy_(own_velocity)
    mark_modified(x)
    return all(finite)


def normal_like(x: Tensor, key: Key) -> Tensor:
    """The standard normal noise that `update_` uses for `x` at `key`."""
    if not uses_numba(x):
        return device_normal(x, key.derive(NOISE))
    noise = torch.zeros_like(x)
    update_(noise, key, Rule(0.5, None, 1.0))
    return noise
