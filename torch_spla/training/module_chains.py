"""Several chains of one module, whose tensors are stacked `[chains, ...]`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from ..adaptation.auto_lr import AutoLRAdapter
from ..errors import DivergenceError
from ..kernels.randomness import Key
from ..kernels.updates import Rule
from ..mcmc.chains import Sites, Sums, require_scalar
from ..terms.base import ProxTerm
from .collector import DrawCollector
from .parameter_chains import ParameterChains
from .pitfalls import PaddingRows
from .slots import Slots
from .state import as_real

Loss = Callable[[Any, Any], Tensor]
# Parameters of one chain. Above these its own operations keep the device busy.
_MOST_MAPPED_ON_CPU, _MOST_MAPPED = 2**17, 2**24
_RUNNING_STATISTICS = nn.modules.batchnorm._NormBase


def _numbers(term: ProxTerm) -> list[float]:
    return [value for value in vars(term).values() if isinstance(value, float)]


class ModuleChains(ParameterChains):
    """`module` is ours to change. `starts` has each chain's parameters and buffers."""

    def __init__(
        self,
        module: nn.Module,
        starts: Sites,
        loss: Loss,
        batches: Iterator[tuple[list[Any], float]],
        terms: Mapping[str, Sequence[ProxTerm]],
        rule: Rule,
        seed: int,
        warmup_steps: int,
    ) -> None:
        self.module, self._of_batch, self._slots = module, loss, Slots(module)
        self._params = {n: p for n, p in module.named_parameters() if n in terms}
        self._batches, self._terms, self._rule, self.seed = batches, terms, rule, seed
        self.adapter, self.streams = (
            AutoLRAdapter(warmup_steps),
            {n: i for i, n in enumerate(self._params)},
        )
        real = {name: as_real(starts[name]) for name in self._params}
        self.x = {n: x.to(torch.promote_types(x.dtype, torch.float32)) for n, x in real.items()}
        self.state = {n: (torch.zeros_like(x), torch.zeros_like(x)) for n, x in self.x.items()}
        self.others = {name: value for name, value in starts.items() if name not in self.x}
        first = next(iter(self.x.values()))
        self.num_chains, self.collector = len(first), None
        self._grads: dict[str, Tensor | None] = {}
        self._padding = PaddingRows()
        self._padding.note(module.modules())
        self._learning = [
            m for m in module.modules() if isinstance(m, _RUNNING_STATISTICS) and m.training
        ]
        module.eval()
        for layer in self._learning:
            layer.train()
        for part in module.modules():  # cuDNN has no backward in evaluation mode
            if isinstance(part, nn.RNNBase):
                part.dropout, part.training = 0.0, True
        size = sum(x[0].numel() for x in self.x.values())
        has_convolutions = any(isinstance(m, nn.modules.conv._ConvNd) for m in module.modules())
        most = _MOST_MAPPED if not first.is_cpu else 0 if has_convolutions else _MOST_MAPPED_ON_CPU
        self.is_mapped = self.num_chains > 1 and size <= most

    collector: DrawCollector | None
    module: nn.Module
    is_auto = True

    def positions(self) -> Sites:
        return self.x

    def report(self, positions: Sites) -> Sites:
        return {name: x.to(self._params[name].dtype.to_real()) for name, x in positions.items()}

    def buffers(self) -> Sites:
        return {name: value for name, value in self.others.items() if value.is_floating_point()}

    def temperatures(self) -> dict[str, float]:
        return dict.fromkeys(self.x, self._rule.temperature)

    def settings(self) -> dict[str, Any]:
        """What a run must share with the one that it takes up."""
        return {
            "seed": self.seed,
            "temperature or num_data": [self._rule.temperature, self._rule.grad_scale],
            "chains or shapes": {name: list(x.shape) for name, x in (self.x | self.others).items()},
            "terms": {
                name: [[type(term).__name__, *_numbers(term)] for term in terms]
                for name, terms in self._terms.items()
            },
        }

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"gradient": "mapped" if self.is_mapped else "in turn"}

    def _loss(self, leaves: Sites, others: Sites, batch: Any) -> Tensor:
        values = dict(others)
        for name, x in leaves.items():
            p = self._params[name]
            x = x.to(p.dtype.to_real())
            values[name] = torch.view_as_complex(x) if p.is_complex() else x
        with self._slots.filled(values):
            return require_scalar(self._of_batch(self.module, batch))

    def _gradients(self, x: Sites, loss: Callable[[Sites], Tensor]) -> Sequence[Tensor | None]:
        leaves = {name: value.detach().requires_grad_() for name, value in x.items()}
        with torch.enable_grad():
            value = loss(leaves)
            if not value.requires_grad:
                raise ValueError("loss must use the net that it is given, and keep the gradient")
            return torch.autograd.grad(value, list(leaves.values()), allow_unused=True)

    def _mapped(self, batches: list[Any], weight: float) -> Sequence[Tensor | None]:
        leaves, forms = zip(*map(pytree.tree_flatten, batches), strict=True)
        stacked = pytree.tree_unflatten(map(torch.stack, zip(*leaves, strict=True)), forms[0])
        each = torch.func.vmap(self._loss, randomness="different")
        return self._gradients(self.x, lambda x: each(x, self.others, stacked).sum() * weight)

    def _in_turn(self, batches: list[Any], weight: float) -> Sequence[Tensor | None]:
        def of(chain: int) -> Sequence[Tensor | None]:
            x, others = ({n: v[chain] for n, v in part.items()} for part in (self.x, self.others))
            return self._gradients(x, lambda x: self._loss(x, others, batches[chain]) * weight)

        if self.num_chains == 1:
            return [None if grad is None else grad.to_dense()[None] for grad in of(0)]
        grads = [torch.zeros_like(x) for x in self.x.values()]
        for chain in range(self.num_chains):
            for whole, grad in zip(grads, of(chain), strict=True):
                if grad is not None:
                    whole[chain] = grad.to_dense()
        return grads

    def _find_gradients(self) -> None:
        batch, self._grads = next(self._batches), {}
        if self.is_mapped:
            try:
                self._grads = dict(zip(self.x, self._mapped(*batch), strict=True))
                return
            except (RuntimeError, TypeError, ValueError):  # a fault of the loss is raised below
                self.is_mapped = False
        self._grads = dict(zip(self.x, self._in_turn(*batch), strict=True))

    def step(self, sums: Sums | None) -> None:
        if self._learning and self.steps >= self.adapter.descent_steps:
            self._learning = []
            for part in self.module.modules():
                if isinstance(part, _RUNNING_STATISTICS):
                    part.eval()
        self._find_gradients()
        assert self.collector is not None
        with torch.no_grad():
            self.collector.before_step()
            for name, x in self.x.items():
                p, grad = self._params[name], self._grads[name]
                key = Key(self.seed, self.steps, self.streams[name])
                is_held = p in self._padding.rows
                with self._padding.holding(p, x, grad) if is_held else nullcontext():
                    given = (self.state[name], self._terms[name], self._rule, key)
                    if x.numel() and not self.adapter.move(x, grad, *given):
                        raise DivergenceError(
                            f"the chain diverged at step {self.steps + 1}: parameter {name!r} is "
                            "no longer finite. Check that the loss and its gradient are finite."
                        )
            self.adapter.end_step()
            self.steps += 1
            self.collector.after_step()
