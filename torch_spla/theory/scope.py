"""The check that a sampler runs the paper's Algorithm 1, which the theorem is about."""

from torch import Tensor

from ..sampler import SPLASampler
from ..terms.base import ProxTerm
from ..training.groups import each_parameter
from ..training.sampler_chain import NOTHING_TRAINABLE

Site = tuple[str, Tensor, list[ProxTerm]]


def algorithm_1(sampler: SPLASampler) -> tuple[float, list[Site]]:
    """The step size, and each trainable parameter with its name and terms.

    Raises:
        ValueError: with the reason, if the theorem does not cover the sampler.
    """
    if not isinstance(sampler, SPLASampler):
        raise TypeError(f"sampler must be an SPLASampler, got {type(sampler).__name__}")
    sites, sizes = [], set()
    for name, p, group in each_parameter(sampler.param_groups):
        if not p.requires_grad:
            continue
        if group.get("auto"):
            raise ValueError("the theorem does not cover lr='auto': give lr a number")
        if group["momentum"] is not None:
            raise ValueError("the theorem does not cover momentum: use momentum=None")
        if group["temperature"] != 1:
            raise ValueError(
                "the theorem is stated at temperature=1: divide the loss and the terms by it"
            )
        for term in sampler.term_registry.terms[p]:
            if term.constraint:
                raise ValueError(
                    f"{type(term).__name__} on {name!r} is a constraint, which the theorem does "
                    "not cover: it is not Lipschitz, and the sampler reflects in place of its prox"
                )
        sites.append((name, p, sampler.term_registry.terms[p]))
        sizes.add(float(group["lr"]))
    if not sites:
        raise ValueError(NOTHING_TRAINABLE)
    if len(sizes) > 1 or min(sizes) <= 0:
        raise ValueError(f"the theorem needs one lr > 0 for all groups, got {sorted(sizes)}")
    return sizes.pop(), sites
