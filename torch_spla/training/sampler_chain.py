"""A sampler and its loss, as one chain for the driver."""

from collections.abc import Callable, Iterator
from typing import Protocol

import torch
from torch import Tensor, nn

from ..adaptation.auto_lr import AutoLRAdapter
from ..kernels.randomness import Key
from ..mcmc.chains import Sites, Sums, require_scalar
from ..mcmc.integrators import potential_gradient
from ..terms.stein import PotentialGradient
from .groups import Group, each_parameter, rule_of
from .observers import StepObservers
from .parameter_chains import ParameterChains
from .registry import TermRegistry
from .shards import is_sharded, whole
from .state import ParameterStates, as_real, gradient

Loss = Callable[[], Tensor] | None
NOTHING_TRAINABLE = "no parameter has requires_grad=True, so all are frozen and none is sampled"


class Sampler(Protocol):
    """What a chain uses of `SPLASampler`."""

    param_groups: list[Group]
    seed: int
    steps: int
    adapter: AutoLRAdapter
    observers: StepObservers
    term_registry: TermRegistry

    @property
    def parameter_states(self) -> ParameterStates: ...

    def zero_grad(self) -> None: ...

    def step(self, closure: Callable[[], Tensor | None]) -> object: ...


class SamplerChain(ParameterChains):
    """The trainable parameters of `sampler` as sites. With a `module`, they take its names."""

    def __init__(self, sampler: Sampler, loss: Loss, module: nn.Module | None = None) -> None:
        if loss is not None and not callable(loss):
            raise TypeError(f"loss must be a function of no arguments or None, got {loss!r}")
        if module is not None and not isinstance(module, nn.Module):
            raise TypeError(f"module must be an nn.Module or None, got {type(module).__name__}")
        self.sampler, self.loss, self.module = sampler, loss, module
        names: dict[Tensor, str] = {}
        if module is not None:
            names = {p: name for name, p in module.named_parameters()}
        indexed = enumerate(each_parameter(sampler.param_groups))
        trainable = [(i, names.get(p, name), p) for i, (name, p, _) in indexed if p.requires_grad]
        self.streams = {name: stream for stream, name, _ in trainable}
        self.params = {name: p for _, name, p in trainable}
        if not trainable:
            raise ValueError(NOTHING_TRAINABLE)
        if module is not None and not any(p in names for p in self.params.values()):
            raise ValueError("module has none of the sampler's trainable parameters")

    # Read from the sampler each time, since loading a state dict replaces them.
    steps = property(lambda self: self.sampler.steps)
    seed = property(lambda self: self.sampler.seed)
    adapter = property(lambda self: self.sampler.adapter)

    def _groups(self) -> dict[str, Group]:
        groups = [group for _, _, group in each_parameter(self.sampler.param_groups)]
        return {name: groups[stream] for name, stream in self.streams.items()}

    @property
    def is_auto(self) -> bool:
        return all(group.get("auto") for group in self._groups().values())

    def temperatures(self) -> dict[str, float]:
        return {name: group["temperature"] for name, group in self._groups().items()}

    def buffers(self) -> Sites:
        named = () if self.module is None else self.module.named_buffers()
        return {name: value.detach()[None] for name, value in named if value.is_floating_point()}

    def problems(self) -> list[str]:
        return [*self.sampler.observers.problems(), *super().problems()]

    def positions(self) -> Sites:
        states = self.sampler.parameter_states
        return {
            name: as_real(whole(p))[None] if is_sharded(p) else states.position(p)
            for name, p in self.params.items()
        }

    def report(self, positions: Sites) -> Sites:
        return {name: x.to(self.params[name].dtype.to_real()) for name, x in positions.items()}

    def potential_gradients(self) -> Iterator[tuple[str, Tensor, PotentialGradient]]:
        sampler, groups = self.sampler, self._groups()
        for stream, (name, p) in enumerate(self.params.items()):
            if is_sharded(p):  # a sharded parameter has no bias check
                continue
            group = groups[name]
            with torch.no_grad():
                x = sampler.parameter_states.position(p)
                grad = gradient(p, x)
                scaled = None if grad is None else grad * rule_of(group).grad_scale
                key = Key(sampler.seed, sampler.steps, stream)
                potential_grad = potential_gradient(x, scaled, sampler.term_registry.terms[p], key)
            yield name, x, potential_grad

    def step(self, sums: Sums | None) -> None:
        def closure() -> Tensor | None:
            self.sampler.zero_grad()
            value = None if self.loss is None else require_scalar(self.loss())
            if value is not None and value.requires_grad:
                value.backward()
            if sums is not None and not self.is_auto:
                for name, x, potential_grad in self.potential_gradients():
                    sums[name].add_gradient(x, potential_grad)
            return value

        self.sampler.step(closure)
