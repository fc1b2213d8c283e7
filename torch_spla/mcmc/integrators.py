"""The unadjusted Langevin step: both update rules, with P = prox_n o ... o prox_1.

Without momentum, SPLA (Algorithm 1 of Salim, Kovalev and Richtárik 2019):

    x <- P(x - lr * grad + sqrt(2 * lr * T) * noise)

With momentum b, a BAOAB step (Leimkuhler and Matthews 2013) whose force comes from P:

    a <- w + P(x - lr * grad) - x
    w <- b * a + sqrt((1 - b^2) * lr * T / 2) * noise
    x <- x + a + w

Constraints are left out of P and act last, by reflection; at temperature 0, by projection.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from ..kernels.backend import uses_numba
from ..kernels.cpu.updates import BoundUpdate
from ..kernels.randomness import Key, seeded
from ..kernels.updates import NO_SHRINKAGE, Rule, Step, descended, update_
from ..terms.base import ProxTerm, map_chains
from ..terms.edge_tv import EdgeTV
from ..terms.stein import PotentialGradient, field_inside


def step_(
    x: Tensor,
    grad: Tensor | None,
    velocity: Tensor | None,
    terms: Sequence[ProxTerm],
    rule: Rule,
    key: Key,
    noise: Tensor | None = None,
) -> bool:
    """Move the chains `x[chains, ...]` one step, in place. False if they were seen to diverge.

    `velocity` is None exactly when `rule.momentum` is. `torch.compile` cannot seed a generator,
    so a caller that compiles this function draws the `noise` of `key` ahead.
    """
    source = key if noise is None else noise
    proxes = [term for term in terms if not term.constraint]
    constraints = [term for term in terms if term.constraint]
    several = len(constraints) > 1 and rule.temperature > 0
    before = (x.clone(), None if velocity is None else velocity.clone()) if several else None
    prior = NO_SHRINKAGE
    # Under momentum the fused pass comes after the other terms, and without it before them.
    fusable = 0 if velocity is None else -1
    if proxes and (fused := proxes[fusable].shrinkage(x)) is not None:
        prior = fused
        proxes = proxes[:-1] if fusable else proxes[1:]

    if velocity is None:
        finite = update_(x, source, rule, grad, prior)
        prox_chain_(x, proxes, rule.lr, key)
    elif proxes:
        proposal = _prox_chain(descended(x, grad, rule), proxes, rule.lr, key)
        finite = update_(x, source, rule, None, prior, velocity, proposal)
    else:
        finite = update_(x, source, rule, grad, prior, velocity)

    for index, term in enumerate(constraints, start=len(proxes)):
        with _stream_of(term, key, index, x.device):
            if rule.temperature:  # a projection would pile mass on the boundary
                term.reflect_chains_(x, velocity, rule.lr)
            else:
                term.prox_chains_(x, rule.lr)
    if before is not None:
        _turn_back_outside_(x, velocity, *before, constraints)
    return finite


class BoundStep:
    """`step_` with momentum on the CPU, for fixed tensors, terms and rule, and clipped forces.

    Handing tensors to the kernels costs more than a step of thousands of elements, so it is done
    once. The chains are innermost in `x` and in `velocity`.
    """

    def __init__(
        self, x: Tensor, velocity: Tensor, terms: Sequence[ProxTerm], rule: Rule, limit: Step
    ) -> None:
        prior = terms[-1].shrinkage(x) if terms else None
        self._update, self._lr = (
            BoundUpdate(x, velocity, rule, limit, prior or NO_SHRINKAGE),
            rule.lr,
        )
        proposal = self._update.proposal
        self._proxes = [
            (term, term.bind_sweep(proposal, rule.lr) if isinstance(term, EdgeTV) else None)
            for term in (terms if prior is None else terms[:-1])
        ]

    @staticmethod
    def suits(x: Tensor, terms: Sequence[ProxTerm], rule: Rule) -> bool:
        plain = isinstance(rule.momentum, float) and rule.grad_scale == 1
        return plain and uses_numba(x) and not any(term.constraint for term in terms)

    def __call__(self, grad: Tensor | None, key: Key, reverse: bool) -> bool:
        proposal = self._update.proposal
        self._update.propose(grad)
        for index, (term, sweep) in enumerate(self._proxes):
            if sweep is not None:
                sweep(reverse)
                continue
            with _stream_of(term, key, index, proposal.device):
                (term.reversed() if reverse else term).prox_chains_(proposal, self._lr)
        return self._update.finish(key)


def before_prox(x: Tensor, grad: Tensor | None, rule: Rule, key: Key) -> Tensor:
    """The paper's y_0 in the step without momentum that `step_` is about to take at `key`.

    The noise is a function of the key, so a copy can replay it. The step keeps its fused pass.
    """
    moved = x.clone()
    update_(moved, key, rule, grad)
    return moved


def _turn_back_outside_(
    x: Tensor,
    velocity: Tensor | None,
    before: Tensor,
    velocity_before: Tensor | None,
    constraints: Sequence[ProxTerm],
) -> None:
    """Reflecting into one set can leave another. Such a chain stays, and reverses its velocity."""

    def feasible(point: Tensor) -> Tensor:
        return torch.stack([map_chains(term, point) for term in constraints]).isfinite().all(0)

    back = (feasible(before) & ~feasible(x)).view(-1, *[1] * (x.dim() - 1))
    x.copy_(torch.where(back, before, x))
    if velocity is not None and velocity_before is not None:
        velocity.copy_(torch.where(back, -velocity_before, velocity))


def potential_gradient(
    x: Tensor, grad: Tensor | None, terms: Sequence[ProxTerm], key: Key
) -> PotentialGradient:
    """A subgradient of the whole potential at each chain, given the gradient of its smooth part."""
    total = torch.zeros_like(x) if grad is None else grad.to_dense().to(x.dtype)
    unknown: Tensor | float = 0.0
    constrained: Tensor | float = 0.0
    constraints = [term for term in terms if term.constraint]
    for index, term in enumerate(terms):
        with _stream_of(term, key, -2 - index, x.device):
            part = term.subgradient_chains(x)
        if not constraints and uses_numba(part) and math.isfinite(part.detach().sum()):
            total = part + total  # the first operand sets the layout, and this one has that of x
            continue
        total = total + part.nan_to_num()
        if term.constraint:
            constrained = constrained + part * 0
        else:
            unknown = unknown + part * 0
    if not constraints:
        return PotentialGradient(total, unknown)
    field = field_inside(constraints, x, total)
    return PotentialGradient(total, unknown + constrained if field is None else unknown, field)


def prox_chain_(x: Tensor, terms: Sequence[ProxTerm], lr: Step, key: Key) -> None:
    if (moved := _prox_chain(x, terms, lr, key)) is not x:
        x.copy_(moved)


def _prox_chain(x: Tensor, terms: Sequence[ProxTerm], lr: Step, key: Key) -> Tensor:
    """It may overwrite `x`."""
    for index, term in enumerate(terms):
        with _stream_of(term, key, index, x.device):
            gathered = term.gathered(x, lr) if type(term) is EdgeTV else None
            if gathered is None:
                term.prox_chains_(x, lr)
        x = x if gathered is None else gathered
    return x


def _stream_of(
    term: ProxTerm, key: Key, purpose: int, device: torch.device
) -> AbstractContextManager[None]:
    return seeded(key.derive(purpose), device) if term.stochastic else nullcontext()
