"""The elementwise part of both update rules, in one pass that also draws the noise."""

import numpy as np
import torch
from torch import Tensor

from ..operands import Rule, Step
from ..randomness import Key
from ..threads import split_range
from ..torch.updates import descend_, update_with_noise_
from . import loops
from .memory import flat_like, laid_out_like, mark_modified, memory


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
        return absent if tensor is None else flat_like(x, tensor)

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


class BoundUpdate:
    """The two elementwise passes of a step with momentum, for fixed tensors and a fixed rule.

    The chains are innermost in `x` and in `velocity`. Forces are clipped to `limit`.
    """

    def __init__(self, x: Tensor, velocity: Tensor, rule: Rule, limit: Step, l1: float) -> None:
        def by_element(value: Step) -> np.ndarray:
            values = torch.as_tensor(value, dtype=x.dtype, device=x.device)
            return values.expand(x.shape[1:]).contiguous().view(-1).numpy()

        self.x, self.proposal = x, torch.empty_like(x)
        flat, proposed = flat_like(x, x), flat_like(x, self.proposal)
        self._size, self._elements = flat.size, flat.size // len(x)
        self._of_propose = (proposed, flat, by_element(rule.lr), by_element(limit))
        steps, lr = (
            (flat_like(x, rule.lr), 0) if isinstance(rule.lr, Tensor) else (flat[:0], rule.lr)
        )
        numbers = map(float, (lr, 1.0, l1, rule.temperature, rule.momentum or 0.0))
        self._of_update = (flat, proposed, flat_like(x, velocity), steps, *numbers, True)

    def propose(self, grad: Tensor | None) -> None:
        """Set `proposal` to the gradient move."""
        if grad is None:
            self.proposal.copy_(self.x)
            return
        self.proposal.copy_(grad.to_dense())  # autograd chooses the gradient's layout
        split_range(loops.updates.propose, self._elements, *self._of_propose, work=self._size)

    def finish(self, key: Key) -> bool:
        """`update_` from `proposal`."""
        size, block = self._size, loops.philox.BLOCK
        given = (*self._of_update, *key)
        finite = split_range(loops.updates.update, size, *given, work=size, multiple=block)
        mark_modified(self.x)
        return all(finite)
