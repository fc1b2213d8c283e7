"""A term's subgradient in place of its prox."""

import torch
from torch import Tensor

from ..kernels.updates import Step
from .base import ChainTerm, ProxTerm, require_term


class Subgradient(ChainTerm):
    """The same G as `term`, with a subgradient step in place of the prox:

        x <- x - step * (a subgradient of g(., xi) at x)

    This makes the sampler SSLA, the Stochastic Subgradient Langevin Algorithm (Durmus, Majewski
    and Miasojedow, 2019). A stochastic term draws the same xi as it would for its prox.

    Args:
        term: the term to wrap.

    Raises:
        TypeError: if `term` is not a `ProxTerm`.
        ValueError: if `term` is a constraint.

    Example:
        >>> import torch
        >>> from torch_spla import L1, Subgradient
        >>> Subgradient(L1(1.0)).prox(torch.tensor([2.0, 0.25]), 0.5).tolist()
        [1.5, -0.25]
    """

    def __init__(self, term: ProxTerm) -> None:
        super().__init__()
        if require_term(term).constraint:
            raise ValueError(f"term is a constraint ({type(term).__name__}): it has no subgradient")
        self.term, self.stochastic = term, term.stochastic

    def forward(self, x: Tensor) -> Tensor:
        return self.term(x)

    def log_normaliser(self, x: Tensor) -> Tensor:
        return self.term.log_normaliser(x)

    def check_shape(self, shape: torch.Size) -> None:
        self.term.check_shape(shape)

    def second_moments(self, x: Tensor) -> Tensor:
        raise ValueError("the theorem is about proxes, and this steps along a subgradient")

    def usable_step(self, step: Tensor) -> Step:
        return step

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        x.sub_(self.term.sampled_subgradient_chains(x) * step)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        return self.term.subgradient_chains(x)
