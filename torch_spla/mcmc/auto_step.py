"""One step under an `AutoRule`: a kernel where one fits, and else `integrators.step_`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels.backend import backend_for
from ..kernels.layouts import is_dense, laid_out_like
from ..kernels.operands import ADAM_MOMENTUM, CLIP, NO_SHRINKAGE, AutoRule, Rule, Step
from ..kernels.randomness import Key
from ..terms.base import ProxTerm
from .integrators import step_

# The sums of a step: of x^2; of the squared velocity, or in a descent of the move over the pace;
# and of g^2 over the curvature.
SIZE, SPEED, SLOPE = range(3)
_TINY = 1e-30


def auto_step_(
    x: Tensor,
    grad: Tensor | None,
    state: tuple[Tensor, Tensor],
    terms: Sequence[ProxTerm],
    rule: AutoRule,
    key: Key,
    measures: bool,
) -> Tensor | None:
    """Move the chains `x` in place. Returns the sums if asked, or if they are seen not finite."""
    grad = None if grad is None else grad.to_dense()
    kernel = backend_for(x).auto_update_
    prior = NO_SHRINKAGE if not terms else terms[0].shrinkage(x) if len(terms) == 1 else None
    is_alike = is_dense(x) and all(laid_out_like(x, part) is part for part in state)
    if kernel is not None and prior is not None and is_alike:
        return kernel(x, key, rule, grad, prior, state, measures)

    velocity, curvature = state
    g = torch.zeros_like(x) if grad is None else grad * rule.grad_scale
    if rule.rate:
        curvature.lerp_(g.square().add_(rule.prior), rule.rate)
    unit = (curvature + _TINY).rsqrt_()
    if rule.descends:
        before = x.clone() if measures else x
        velocity.lerp_(g, 1 - ADAM_MOMENTUM)
        _each_chain(x, velocity, None, terms, unit * rule.pace, Rule(0, None, 0), key)
        speed = (x - before) / rule.pace if measures else x
    else:
        steps = unit.square().mul_(rule.pace**2 * rule.temperature / 2)
        clipped = (g * unit).clamp_(-CLIP, CLIP).div_(unit)
        inner = Rule(0, rule.momentum, rule.temperature)
        _each_chain(x, clipped, velocity, terms, steps, inner, key)
        speed = velocity
    if not measures and (not x.is_cpu or x.sum().isfinite()):
        return None
    return torch.stack([part.square().sum() for part in (x, speed, g * unit)])


def _each_chain(
    x: Tensor,
    grad: Tensor,
    velocity: Tensor | None,
    terms: Sequence[ProxTerm],
    steps: Tensor,
    rule: Rule,
    key: Key,
) -> None:
    """A term takes one set of step sizes for all chains, and here each has its own."""
    for chain, wanted in enumerate(steps):
        lr, one = _usable(wanted, terms), slice(chain, chain + 1)
        own = None if velocity is None else velocity[one]
        thermal = (lr * (rule.temperature / 2)) ** 0.5
        if own is not None:
            own.mul_(thermal)
        at = key._replace(offset=key.offset + chain * wanted.numel())
        step_(x[one], grad[one], own, terms, rule._replace(lr=lr), at)
        if own is not None:
            own.div_(thermal)


def _usable(wanted: Tensor, terms: Sequence[ProxTerm]) -> Step:
    """Step sizes under `wanted` that every term can take."""
    steps, narrowed = wanted, 0
    for term in terms:
        found = term.usable_step(steps.expand(wanted.shape))
        if not isinstance(found, Tensor):
            return found
        narrowed += found.shape != wanted.shape or found.data_ptr() != steps.data_ptr()
        steps = found
    # Two terms that each want equal steps on groups of their own get one step for all.
    return float(steps.min()) if narrowed > 1 else steps.expand(wanted.shape)
