"""A sampler and its loss, as one chain for the driver."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from ..engine.chains import Chains, Sites, Sums, require_scalar
from ..integrators import Slope, slope
from ..kernels.randomness import Key
from ..posterior.sums import Estimates, Statistics
from .groups import each_parameter, rule_of
from .state import gradient

Loss = Callable[[], Tensor] | None
NOTHING_TRAINABLE = "no parameter has requires_grad=True, so all are frozen and none is sampled"


class SamplerChain(Chains):
    def __init__(self, sampler: Any, loss: Loss) -> None:
        if loss is not None and not callable(loss):
            raise TypeError(f"loss must be a function of no arguments or None, got {loss!r}")
        self.sampler, self.loss, self.steps = sampler, loss, sampler.steps
        held = each_parameter(sampler.param_groups)
        self.sites = {name: (p, group) for name, p, group in held if p.requires_grad}
        if not self.sites:
            raise ValueError(NOTHING_TRAINABLE)

    def positions(self) -> Sites:
        return {
            name: self.sampler.parameter_states.position(p) for name, (p, _) in self.sites.items()
        }

    def report(self, positions: Sites) -> Sites:
        return {name: x.to(self.sites[name][0].dtype) for name, x in positions.items()}

    def statistics(self, estimates: Mapping[str, Estimates]) -> dict[str, Statistics]:
        return {
            name: Statistics.of(estimates[name], p.dtype, group["temperature"])
            for name, (p, group) in self.sites.items()
        }

    def slopes(self) -> Iterator[tuple[str, Tensor, Slope]]:
        """Each site's name, position and slope, from the gradients that the parameters hold."""
        sampler = self.sampler
        for stream, (name, (p, group)) in enumerate(self.sites.items()):
            with torch.no_grad():
                x = sampler.parameter_states.position(p)
                grad = gradient(p, x)
                scaled = None if grad is None else grad * rule_of(group).grad_scale
                key = Key(sampler.seed, sampler.steps, stream)
                found = slope(x, scaled, sampler.term_registry.terms[p], key)
            yield name, x, found

    def step(self, sums: Sums | None) -> None:
        def closure() -> Tensor | None:
            self.sampler.zero_grad()
            value = None if self.loss is None else require_scalar(self.loss())
            if value is not None and value.requires_grad:
                value.backward()
            if sums is not None:
                for name, x, found in self.slopes():
                    sums[name].add_slope(x, found)
            return value

        self.sampler.step(closure)
        self.steps = self.sampler.steps
