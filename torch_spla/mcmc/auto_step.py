"""One step of `lr="auto"`: a fused kernel where one applies, and otherwise `integrators.step_`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels.backend import backend_for
from ..kernels.layouts import is_dense, laid_out_like
from ..kernels.operands import AUTO, NO_SHRINKAGE, AutoRule, Rule, Step
from ..kernels.randomness import Key
from ..terms.base import ProxTerm
from .integrators import step_

# Indices into the sums that `auto_step_` returns.
SUM_X2, SUM_V2, SUM_G2 = range(3)


def auto_step_(
    x: Tensor,
    grad: Tensor | None,
    state: tuple[Tensor, Tensor],
    terms: Sequence[ProxTerm],
    rule: AutoRule,
    key: Key,
    measures: bool,
) -> Tensor | None:
    """Move the chains in place by one step of Adam or of preconditioned BAOAB.

    Args:
        x: The positions, `[chains, ...]`.
        grad: The gradient of the loss, or None for zero.
        state: The velocity and the curvature, which are updated in place.
        terms: The nonsmooth terms, whose proxes are applied in turn.
        rule: The step's parameters. `AutoRule` gives the equations.
        key: The key of the noise.
        measures: Whether the sums are wanted.

    Returns:
        Three sums over the elements: of x^2, of the squared velocity (for Adam, the squared move
        over `rule.pace`), and of g^2 over the curvature. They are returned if `measures`, or if
        `x` is on the CPU and no longer finite. Otherwise None.
    """
    grad = None if grad is None else grad.to_dense()
    kernel = backend_for(x).auto_update_
    prior = NO_SHRINKAGE if not terms else terms[0].shrinkage(x) if len(terms) == 1 else None
    same_layout = is_dense(x) and all(laid_out_like(x, part) is part for part in state)
    if kernel is not None and prior is not None and same_layout:
        return kernel(x, key, rule, grad, prior, state, measures)

    velocity, curvature = state
    g = torch.zeros_like(x) if grad is None else grad * rule.grad_scale
    if rule.rate:
        curvature.lerp_(g.square().add_(rule.prior), rule.rate)
    inverse_rms = (curvature + AUTO.epsilon).rsqrt_()
    if rule.descends:
        before = x.clone() if measures else x
        velocity.lerp_(g, 1 - AUTO.adam_momentum)
        _step_each_chain(x, velocity, None, terms, inverse_rms * rule.pace, Rule(0, None, 0), key)
        speed = (x - before) / rule.pace if measures else x
    else:
        steps = inverse_rms.square().mul_(rule.pace**2 * rule.temperature / 2)
        clipped = (g * inverse_rms).clamp_(-AUTO.clip, AUTO.clip).div_(inverse_rms)
        inner = Rule(0, rule.momentum, rule.temperature)
        _step_each_chain(x, clipped, velocity, terms, steps, inner, key)
        speed = velocity
    if not measures and (not x.is_cpu or x.sum().isfinite()):
        return None
    return torch.stack([part.square().sum() for part in (x, speed, g * inverse_rms)])


def _step_each_chain(
    x: Tensor,
    grad: Tensor,
    velocity: Tensor | None,
    terms: Sequence[ProxTerm],
    steps: Tensor,
    rule: Rule,
    key: Key,
) -> None:
    """Step the chains one by one: each has its own step sizes, and a term takes only one set."""
    for chain, desired in enumerate(steps):
        lr, one = _usable_steps(desired, terms), slice(chain, chain + 1)
        own = None if velocity is None else velocity[one]
        velocity_sd = (lr * (rule.temperature / 2)) ** 0.5
        if own is not None:
            own.mul_(velocity_sd)
        chain_key = key._replace(offset=key.offset + chain * desired.numel())
        step_(x[one], grad[one], own, terms, rule._replace(lr=lr), chain_key)
        if own is not None:
            own.div_(velocity_sd)


def _usable_steps(desired: Tensor, terms: Sequence[ProxTerm]) -> Step:
    """Step sizes of at most `desired` that every term supports."""
    steps, narrowed = desired, 0
    for term in terms:
        usable = term.usable_step(steps.expand(desired.shape))
        if not isinstance(usable, Tensor):
            return usable
        narrowed += usable.shape != desired.shape or usable.data_ptr() != steps.data_ptr()
        steps = usable
    # If several terms need equal steps within their own groups, only a single step suits them all.
    return float(steps.min()) if narrowed > 1 else steps.expand(desired.shape)
