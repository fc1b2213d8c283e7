"""Which terms act on which parameter."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..terms.base import ProxTerm, require_fit, require_term
from .groups import Group, as_named_pairs, each_parameter
from .shards import require_elementwise, require_row_sharding
from .state import as_real

Layout = Sequence[tuple[str, Tensor, Sequence[ProxTerm]]]  # each parameter's name, tensor and terms
ParameterRef = Tensor | str | tuple[str, Tensor]
ParameterSelection = Tensor | str | Iterable[ParameterRef] | Mapping[str, Tensor] | None


@dataclass
class TermRegistry:
    """Each parameter's terms, in the order in which they apply.

    The methods take the optimizer's groups, since that list is replaced whenever a state is loaded.
    """

    default: list[ProxTerm]  # for a group that has no `terms`
    # Registered on all parameters, which includes those of groups that are added later.
    universal: list[ProxTerm] = field(default_factory=list)
    terms: dict[Tensor, list[ProxTerm]] = field(default_factory=dict)

    def layout(self, groups: Sequence[Group]) -> Layout:
        return [(name, p, self.terms[p]) for name, p, _ in each_parameter(groups)]

    def add_last_group(self, groups: Sequence[Group], own_terms: list[ProxTerm]) -> None:
        """Give the last group's parameters their terms, or raise and change nothing."""
        terms, held = own_terms + self.universal, list(each_parameter(groups))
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

    def register(self, groups: Sequence[Group], term: ProxTerm, params: ParameterSelection) -> None:
        """Append `term` to the terms of each of `params`, or raise and change nothing."""
        held = {name: p for name, p, _ in each_parameter(groups)}
        require_term(term)
        if params is None:
            chosen = list(held.values())
        else:
            given = [params] if isinstance(params, Tensor | str) else as_named_pairs(params)
            chosen = [self._resolve(item, held) for item in given]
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
            self.universal.append(term)

    def _resolve(self, item: ParameterRef, held: Mapping[str, Tensor]) -> Tensor:
        item = item[1] if isinstance(item, tuple) else item
        p = held.get(item) if isinstance(item, str) else item
        if not isinstance(p, Tensor) or p not in self.terms:
            what = f"a tensor of shape {list(p.shape)}" if isinstance(p, Tensor) else repr(item)
            raise ValueError(f"params has {what}, which is not a parameter that the sampler holds")
        return p


def _require_samplable(name: str, p: Tensor) -> None:
    require_row_sharding(name, p)
    if p.layout != torch.strided:
        raise TypeError(f"parameter {name!r} must be a dense tensor, got {p.layout}")
