"""Step sizes for proxes that are applied in place, and so share a diagonal mass matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels.updates import Step
from ..terms.base import ProxTerm
from ..terms.subgradient import Subgradient

_MAX_WASTE = 30.0  # how much smaller than it could be an element's step may get for a prox's sake
_INEXACT_REFLECTION_SHARE = 0.04  # small, as the bias check may not cover such a constraint


class _Projection(ProxTerm):
    """A user's term that turned out to be a constraint."""

    constraint = True

    def __init__(self, term: ProxTerm) -> None:
        super().__init__()
        self.term = term

    def forward(self, x: Tensor) -> Tensor:
        return self.term(x)

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self.term.prox(x, step)


def recognise_constraint(term: ProxTerm, x: Tensor) -> ProxTerm:
    """Mark a two-method term as a constraint if its prox moves points, whatever the step."""
    if term.constraint or type(term).prox_chains_ is not ProxTerm.prox_chains_:
        return term
    direction = torch.randn_like(x) * (1 + x.abs())
    moves = False
    for point in (x + size * direction for size in (1.0, -1.0, 1e4, -1e4)):
        short, long = (term.prox(point.clone(), step) for step in (1e-20, 1e3))
        if not torch.equal(short, long):
            return term
        moves = moves or not torch.equal(short, point)
    return _Projection(term) if moves else term


def step_share(terms: Sequence[ProxTerm], kinked: bool) -> float:
    """The part of a smooth potential's step that an unadjusted chain can take on this site."""
    constraints = [term for term in terms if term.constraint]
    generic = any(type(term).reflect_chains_ is ProxTerm.reflect_chains_ for term in constraints)
    most = ProxTerm.step_share if kinked else 1.0
    most = _INEXACT_REFLECTION_SHARE if generic or len(constraints) > 1 else most
    return min([most, *(term.step_share for term in terms)])


def fit_step(step: Tensor, terms: Sequence[ProxTerm]) -> Step:
    """The largest step sizes under `step` that all the terms can take."""
    fitted: Step = step
    for term in [*terms, *terms]:  # one term's narrowing can undo another's pattern
        if isinstance(fitted, Tensor):
            fitted = term.usable_step(fitted.expand_as(step))
    return fitted


def usable_steps_and_terms(
    step: Tensor, terms: Sequence[ProxTerm], x: Tensor
) -> tuple[Step, list[ProxTerm]]:
    """A step no larger than `step` for the chains `x`, and the terms as they are to be applied.

    A prox that takes one number shares it over the whole site. Where that would waste too much,
    and autograd can differentiate the term, its subgradient is used instead.
    """
    chosen = []
    for term in terms:
        wasteful = (step / term.usable_step(step)).max() > _MAX_WASTE
        differentiable = wasteful and not term.constraint
        differentiable = differentiable and term.subgradient_chains(x).isfinite().all()
        chosen.append(Subgradient(term) if differentiable else term)
    return fit_step(step, chosen), chosen
