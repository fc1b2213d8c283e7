"""The constant C of Theorem 1."""

import torch

from .. import arguments
from ..sampler import SPLASampler
from .scope import algorithm_1


def term_constant(sampler: SPLASampler) -> float:
    """C = n * (L_1^2 + ... + L_n^2) over the n independent parts of the registered terms.

    Each term gives its parts by `second_moments`. Raises ValueError, with the reason, if a term
    is not Lipschitz or not independent, or if the sampler is not the paper's Algorithm 1.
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
