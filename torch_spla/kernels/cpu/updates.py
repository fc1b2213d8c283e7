"""The elementwise part of a Langevin step, in one pass that also draws the noise."""

import math

import numpy as np
import torch
from torch import Tensor

from ..layouts import laid_out_like, mark_modified, numbers
from ..operands import NO_SHRINKAGE, AutoRule, Rule, Shrinkage, Step
from ..randomness import Key
from ..threads import split_range
from ..torch.updates import descend_, update_with_noise_
from . import loops
from .memory import flat_like, memory


def _arrays(x: Tensor, flat: np.ndarray, *others: Step | None) -> tuple[np.ndarray, ...]:
    """`flat`, then each of `others` in the same memory order, or empty if it is not a tensor."""
    return flat, *(
        flat_like(x, other if other.dim() == x.dim() else other.expand(x.shape))
        if isinstance(other, Tensor)
        else flat[:0]
        for other in others
    )


def _numbers(rule: Rule, prior: Shrinkage) -> tuple[float, ...]:
    return numbers(rule.lr, rule.grad_scale, rule.temperature, rule.momentum, *prior)


def update_(
    x: Tensor,
    key: Key,
    rule: Rule,
    grad: Tensor | None,
    prior: Shrinkage,
    velocity: Tensor | None,
    proposal: Tensor | None,
) -> bool:
    flat = None if isinstance(rule.momentum, Tensor) else memory(x)
    if flat is None:
        update_with_noise_(x, normal_like(x, key), rule, grad, prior, velocity, proposal)
        return True
    if grad is not None and grad.is_sparse:
        if velocity is None:
            descend_(x, grad, rule)
        else:
            proposal = descend_(x.clone(), grad, rule)
        grad = None

    source = grad if proposal is None else proposal
    aligned_velocity = None if velocity is None else laid_out_like(x, velocity)
    arrays = _arrays(x, flat, source, aligned_velocity, rule.lr, prior.center)
    arguments = (arrays, _numbers(rule, prior), proposal is not None, tuple(key))
    size, block = flat.size, loops.philox.BLOCK
    finite = split_range(loops.updates.update, size, *arguments, work=size, multiple=block)
    if velocity is not None and aligned_velocity is not None and aligned_velocity is not velocity:
        velocity.copy_(aligned_velocity)
    mark_modified(x)
    return all(finite)


def auto_update_(
    x: Tensor,
    key: Key,
    rule: AutoRule,
    grad: Tensor | None,
    prior: Shrinkage,
    state: tuple[Tensor, Tensor],
    measures: bool,
) -> Tensor | None:
    flat = memory(x)
    assert flat is not None
    arrays = _arrays(x, flat, grad, *state, rule.prior, prior.center)
    arguments = (arrays, numbers(rule.pace, *rule[2:], *prior), rule.descends, measures, tuple(key))
    size, block = flat.size, 4 * loops.philox.BLOCK
    parts = split_range(loops.updates.auto_update, size, *arguments, work=size, multiple=block)
    mark_modified(x)
    sums = [sum(column) for column in zip(*parts, strict=True)]
    is_wanted = measures or not math.isfinite(sums[0])
    return torch.tensor(sums, dtype=torch.float64, device="cpu") if is_wanted else None


def normal_like(x: Tensor, key: Key) -> Tensor:
    noise = torch.zeros_like(x)
    update_(noise, key, Rule(0.5, None, 1.0), None, NO_SHRINKAGE, None, None)
    return noise


class BoundUpdate:
    """The two elementwise passes of a BAOAB step, with their arguments converted only once.

    The tensors and the rule are fixed, and the chains are innermost in `x` and `velocity`. The
    gradient is clipped to `limit`.
    """

    def __init__(
        self, x: Tensor, velocity: Tensor, rule: Rule, limit: Step, prior: Shrinkage
    ) -> None:
        def by_element(value: Step) -> np.ndarray:
            values = torch.as_tensor(value, dtype=x.dtype, device=x.device)
            return values.expand(x.shape[1:]).contiguous().view(-1).numpy()

        self.x, self.proposal = x, torch.empty_like(x)
        flat, proposed = flat_like(x, x), flat_like(x, self.proposal)
        self._size, self._elements = flat.size, flat.size // len(x)
        self._propose_arguments = (proposed, flat, by_element(rule.lr), by_element(limit))
        arrays = _arrays(x, flat, self.proposal, velocity, rule.lr, prior.center)
        self._update_arguments = (arrays, _numbers(rule, prior), True)

    def propose(self, grad: Tensor | None) -> None:
        """Set `proposal` to `x` minus the step size times the clipped gradient."""
        if grad is None:
            self.proposal.copy_(self.x)
            return
        self.proposal.copy_(grad.to_dense())  # autograd chooses the gradient's layout
        split_range(
            loops.updates.propose, self._elements, *self._propose_arguments, work=self._size
        )

    def finish(self, key: Key) -> bool:
        """Complete the step from `proposal`, and return whether `x` is still finite."""
        size, block = self._size, loops.philox.BLOCK
        arguments = (*self._update_arguments, tuple(key))
        finite = split_range(loops.updates.update, size, *arguments, work=size, multiple=block)
        mark_modified(self.x)
        return all(finite)
