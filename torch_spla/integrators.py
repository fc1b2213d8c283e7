"""The one step function: both update rules, with P = prox_n o ... o prox_1.

Without momentum, the paper's Algorithm 1:

    x <- P(x - lr * grad + sqrt(2 * lr * T) * noise)

With momentum b, a BAOAB step whose force is that same prox chain:

    a <- w + P(x - lr * grad) - x
    w <- b * a + sqrt((1 - b^2) * lr * T / 2) * noise
    x <- x + a + w

Constraints are left out of P and act last.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from .kernels.randomness import Key, seeded
from .kernels.updates import Rule, Step, descend_, update_
from .terms.base import ProxTerm


def step_(
    x: Tensor,
    grad: Tensor | None,
    velocity: Tensor | None,
    terms: Sequence[ProxTerm],
    rule: Rule,
    key: Key,
) -> bool:
    """Move the chains `x[chains, ...]` one step, in place. False if they were seen to diverge.

    `velocity` is None exactly when `rule.momentum` is.
    """
    proxes = [term for term in terms if not term.constraint]
    l1 = 0.0
    # Under momentum the fused pass comes after the other terms, and without it before them.
    fusable = 0 if velocity is None else -1
    if proxes and (lam := proxes[fusable].fused_l1) is not None:
        l1 = lam
        del proxes[fusable]

    if velocity is None:
        finite = update_(x, key, rule, grad, l1)
        _prox_chain_(x, proxes, rule.lr, key)
    elif proxes:
        proposal = descend_(x.clone(), grad, rule)
        _prox_chain_(proposal, proxes, rule.lr, key)
        finite = update_(x, key, rule, None, l1, velocity, proposal)
    else:
        finite = update_(x, key, rule, grad, l1, velocity)
    return finite


def slope(x: Tensor, grad: Tensor | None, terms: Sequence[ProxTerm], key: Key) -> Tensor:
    """A subgradient of the whole potential at each chain, given that of its smooth part."""
    total = torch.zeros_like(x) if grad is None else grad.to_dense().to(x.dtype)
    for index, term in enumerate(terms):
        with _stream_of(term, key, -2 - index, x.device):
            total = total + term.subgradient_chains(x)
    return total


def _prox_chain_(x: Tensor, terms: Sequence[ProxTerm], lr: Step, key: Key) -> None:
    for index, term in enumerate(terms):
        with _stream_of(term, key, index, x.device):
            term.prox_chains_(x, lr)


def _stream_of(
    term: ProxTerm, key: Key, purpose: int, device: torch.device
) -> AbstractContextManager[None]:
    return seeded(key.derive(purpose), device) if term.stochastic else nullcontext()
