"""The chains of `sample_module`: one module, with its tensors stacked `[chains, ...]`."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from ..adaptation.auto_lr import AdapterState, AutoLRAdapter
from ..errors import DivergenceError
from ..kernels.operands import Rule
from ..kernels.randomness import Key
from ..mcmc.chains import Sites, Sums
from ..posterior.result import Posterior
from ..terms.base import ProxTerm
from .adaptive_step import adaptive_step_, draw_velocity_
from .batches import ChainBatches
from .collector import DrawCollector
from .module_gradients import BatchLoss, Gradients, ModuleGradients
from .padding import PaddingRows
from .parameter_chains import ParameterChains
from .state import as_real


def _scalar_settings(term: ProxTerm) -> list[float]:
    return [value for value in vars(term).values() if isinstance(value, float)]


def _set_modes(module: nn.Module) -> bool:
    """Turn dropout off, but leave norm layers training. Returns whether any of them is."""
    training_norms = [layer for layer in _norm_layers(module) if layer.training]
    module.eval()
    for norm in training_norms:
        norm.train()
    for layer in module.modules():
        if isinstance(layer, nn.RNNBase):  # cuDNN has no backward pass in evaluation mode
            layer.dropout, layer.training = 0.0, True
    return bool(training_norms)


def _norm_layers(module: nn.Module) -> list[nn.Module]:
    """The layers that may keep running statistics: batch norm and instance norm."""
    return [m for m in module.modules() if isinstance(m, nn.modules.batchnorm._NormBase)]


class ModuleChains(ParameterChains):
    """Chains under lr="auto" that step together. Call `collect` before the first step.

    Args:
        module: a private copy, whose training modes this changes.
        starts: each chain's initial parameters and buffers.
        terms: for each parameter that is sampled.
    """

    module: nn.Module
    is_auto = True

    def __init__(
        self,
        module: nn.Module,
        starts: Sites,
        loss: BatchLoss,
        batches: Iterator[ChainBatches],
        terms: Mapping[str, Sequence[ProxTerm]],
        rule: Rule,
        seed: int,
        warmup_steps: int,
    ) -> None:
        self.module, self.seed, self.adapter = module, seed, AutoLRAdapter(warmup_steps)
        self._batches, self._terms, self._rule = batches, terms, rule
        self._params = {name: p for name, p in module.named_parameters() if name in terms}
        self.streams = {name: stream for stream, name in enumerate(self._params)}
        real = {name: as_real(starts[name]) for name in self._params}
        self._x = {n: x.to(torch.promote_types(x.dtype, torch.float32)) for n, x in real.items()}
        self._unsampled = {name: value for name, value in starts.items() if name not in self._x}
        # Each site's velocity and curvature.
        self._state = {n: (torch.zeros_like(x), torch.zeros_like(x)) for n, x in self._x.items()}
        self.num_chains = len(next(iter(self._x.values())))
        self._gradients = ModuleGradients(module, loss, self._x)
        self._grads: Gradients = ()
        self._padding = PaddingRows()
        self._padding.add_modules(module.modules())
        self._norms_are_training = _set_modes(module)
        self._collector: DrawCollector | None = None

    def positions(self) -> Sites:
        return self._x

    def report(self, positions: Sites) -> Sites:
        return {name: x.to(self._params[name].dtype.to_real()) for name, x in positions.items()}

    def buffers(self) -> Sites:
        return {name: value for name, value in self._unsampled.items() if value.is_floating_point()}

    def temperatures(self) -> dict[str, float]:
        return dict.fromkeys(self._x, self._rule.temperature)

    def describe(self) -> dict[str, Any]:
        gradient = "mapped" if self._gradients.uses_vmap else "in turn"
        return super().describe() | {"gradient": gradient}

    def step(self, sums: Sums | None) -> None:
        # Frozen statistics make the likelihood independent of how the rows are batched.
        if self._norms_are_training and self.steps >= self.adapter.descent_steps:
            self._norms_are_training = False
            for norm in _norm_layers(self.module):
                norm.eval()
        data = next(self._batches)
        self._grads = ()  # frees the last step's gradients before the new ones are allocated
        self._grads = self._gradients(self._x, self._unsampled, data)
        assert self._collector is not None
        with torch.no_grad():
            self._collector.before_step()
            for (name, x), grad in zip(self._x.items(), self._grads, strict=True):
                state, terms, key = self._state[name], self._terms[name], self._key(name)
                with self._padding.preserved(self._params[name], x, grad):
                    if x.numel() and not adaptive_step_(
                        self.adapter, x, grad, state, terms, self._rule, key
                    ):
                        raise DivergenceError(
                            f"the chain diverged at step {self.steps + 1}: parameter {name!r} is "
                            "no longer finite. Check that the loss and its gradient are finite."
                        )
            self.adapter.end_step()
            self.steps += 1
            self._collector.after_step()

    def _key(self, name: str) -> Key:
        return Key(self.seed, self.steps, self.streams[name])

    def collect(self, thin: int, max_bytes: int, folder: str | os.PathLike[str] | None) -> None:
        """Keep every `thin`-th step after warm-up as a draw."""
        self._collector = DrawCollector(self, 0, thin, max_bytes, folder)

    def finish(self) -> Posterior | None:
        """Stop collecting, and return the draws if there are any."""
        assert self._collector is not None
        self._collector.stop()
        return self._collector.so_far()

    def sites(self) -> Sites:
        """All that differs between the chains' modules, sampled or not. Not a copy."""
        return self._x | self._unsampled

    def curvatures(self) -> Sites:
        return {name: curvature for name, (_, curvature) in self._state.items()}

    def settings(self) -> dict[str, object]:
        """What must match for a run to be resumed. The keys appear in the error message."""
        return {
            "seed": self.seed,
            "temperature or num_data": [self._rule.temperature, self._rule.grad_scale],
            "chains or shapes": {name: list(x.shape) for name, x in self.sites().items()},
            "terms": {
                name: [[type(term).__name__, *_scalar_settings(term)] for term in terms]
                for name, terms in self._terms.items()
            },
        }

    def restore(
        self, adapter: AdapterState, sites: Sites, curvatures: Sites, steps: int | None
    ) -> None:
        """Continue from step `steps`, or for None from the end of warm-up, with new velocities."""
        self.adapter = AutoLRAdapter.from_state(adapter)
        self.steps = self.adapter.warmup_steps if steps is None else steps
        for name, value in self.sites().items():
            value.copy_(sites[name])
        for name, (velocity, curvature) in self._state.items():
            curvature.copy_(curvatures[name])
            draw_velocity_(velocity, velocity, self._key(name))
