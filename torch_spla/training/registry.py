"""Which terms act on which parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..terms.base import ProxTerm, require_fit, require_term
from .checkpoint import Layout
from .groups import Group, each_parameter, named
from .shards import require_elementwise, require_rows
from .state import as_real


@dataclass
class TermRegistry:
    """Methods take the groups, since torch replaces that list whenever it loads a state."""

    default: list[ProxTerm]  # for a group that has no `terms`
    later: list[ProxTerm] = field(default_factory=list)  # registered on all, so on later groups too
    terms: dict[Tensor, list[ProxTerm]] = field(default_factory=dict)

    def layout(self, groups: Sequence[Group]) -> Layout:
        return [(name, p, self.terms[p]) for name, p, _ in each_parameter(groups)]

    def admit_last(self, groups: Sequence[Group], own_terms: list[ProxTerm]) -> None:
        """Give the last group's parameters their terms, or raise and change nothing."""
        terms, held = own_terms + self.later, list(each_parameter(groups))
        added = [(name, p) for name, p, group in held if group is groups[-1]]
        for name, p in added:
            _require_samplable(name, p)
            for term in terms if p.requires_grad else ():
                require_elementwise(term, name, p)
                require_fit(term, name, as_real(p).shape)
        names = {name for name, _, _ in held}
        if len(names) < len(held) or len({p for _, p in added}) < len(added):
            raise ValueError("params lists a tensor or a name twice")
        for _, p in added:
            self.terms[p] = list(terms)
            for term in terms:
                term.follow(p)

    def register(self, groups: Sequence[Group], term: ProxTerm, params: Any) -> None:
        held = {name: p for name, p, _ in each_parameter(groups)}
        require_term(term)
        if params is None:
            chosen = list(held.values())
        else:
            given = [params] if isinstance(params, Tensor | str) else named(params)
            chosen = [self._own(item, held) for item in given]
            if not chosen:
                raise ValueError("params is empty, so the term would act on nothing")
        names = {p: name for name, p in held.items()}
        for p in chosen:
            if p.requires_grad or params is not None:
                require_elementwise(term, names[p], p)
                require_fit(term, names[p], as_real(p).shape)
        for p in dict.fromkeys(chosen):
            self.terms[p].append(term)
            term.follow(p)
        if params is None:
            self.later.append(term)

    def _own(self, item: Any, held: Mapping[str, Tensor]) -> Tensor:
        item = item[1] if isinstance(item, tuple) else item
        p = held.get(item) if isinstance(item, str) else item
        if not isinstance(p, Tensor) or p not in self.terms:
            what = f"a tensor of shape {list(p.shape)}" if isinstance(p, Tensor) else repr(item)
            raise ValueError(f"params has {what}, which is not a parameter that the sampler holds")
        return p


def _require_samplable(name: str, p: Tensor) -> None:
    require_rows(name, p)
    if p.layout != torch.strided:
        raise TypeError(f"parameter {name!r} must be a dense tensor, got {p.layout}")
