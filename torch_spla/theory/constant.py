"""The constant C of Theorem 1."""

import torch

from .. import arguments
from ..sampler import SPLASampler
from .scope import algorithm_1


def term_constant(sampler: SPLASampler) -> float:
    """The constant C of Theorem 1 for a sampler's terms.

    Args:
        sampler: the sampler. Each of its terms gives its independent parts by `second_moments`.

    Returns:
        C = n * (L_1^2 + ... + L_n^2) over the n parts, where L_i^2 bounds the second moment of a
        part's subgradient.

    Raises:
        TypeError: if `sampler` is not an `SPLASampler`.
        ValueError: if the sampler does not run the paper's Algorithm 1, or a term is not Lipschitz
            or not independent. The message gives the reason.

    Example:
        >>> import torch
        >>> from torch_spla import L1, SPLASampler, theory
        >>> x = torch.zeros(2, requires_grad=True)
        >>> sampler = SPLASampler({"x": x}, lr=0.1, terms=[L1(1.0)], seed=0)
        >>> theory.term_constant(sampler)
        2.0
    """
    count, total = 0, 0.0
    for name, p, terms in algorithm_1(sampler)[1]:
        for term in terms:
            try:
                with torch.no_grad():
                    parts = arguments.weights("second_moments", term.second_moments(p.detach()))
            except ValueError as reason:
                raise ValueError(f"no C for {type(term).__name__} on {name!r}: {reason}") from None
            count, total = count + parts.numel(), total + float(parts.cpu().double().sum())
    return count * total
