"""The elementwise part of both update rules, in one pass that also draws the noise."""

import numpy as np
import torch
from torch import Tensor

from ..operands import Rule
from ..randomness import Key
from ..threads import split_range
from ..torch.updates import descend_, update_with_noise_
from . import loops
from .memory import laid_out_like, mark_modified, memory


def update_(
    x: Tensor,
    key: Key,
    rule: Rule,
    grad: Tensor | None,
    l1: float,
    velocity: Tensor | None,
    proposal: Tensor | None,
) -> bool:
    flat = None if isinstance(rule.momentum, Tensor) else memory(x)
    if flat is None:
        update_with_noise_(x, normal_like(x, key), rule, grad, l1, velocity, proposal)
        return True
    if grad is not None and grad.is_sparse:
        if velocity is None:
            descend_(x, grad, rule)
        else:
            proposal = descend_(x.clone(), grad, rule)
        grad = None

    absent = flat[:0]

    def alike(tensor: Tensor | None) -> np.ndarray:
        array = absent if tensor is None else memory(laid_out_like(x, tensor))
        assert array is not None  # it is laid out like x, which has no gaps
        return array

    source = grad if proposal is None else proposal
    steps, lr = (rule.lr, 0.0) if isinstance(rule.lr, Tensor) else (None, rule.lr)
    own_velocity = None if velocity is None else laid_out_like(x, velocity)
    arrays = (flat, alike(source), alike(own_velocity), alike(steps))
    numbers = map(float, (lr, rule.grad_scale, l1, rule.temperature, rule.momentum or 0.0))
    given = (*arrays, *numbers, proposal is not None, *key)
    size, block = flat.size, loops.philox.BLOCK
    finite = split_range(loops.updates.update, size, *given, work=size, multiple=block)
    if velocity is not None and own_velocity is not None and own_velocity is not velocity:
        velocity.copy_(own_velocity)
    mark_modified(x)
    return all(finite)


def normal_like(x: Tensor, key: Key) -> Tensor:
    noise = torch.zeros_like(x)
    update_(noise, key, Rule(0.5, None, 1.0), None, 0.0, None, None)
    return noise
