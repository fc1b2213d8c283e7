"""The unadjusted chains of a `Target`."""

import math
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..errors import DivergenceError
from ..kernels.backend import is_large_on_cpu
from ..kernels.updates import Step
from ..posterior.sums import KernelSums, RunningSums, TensorSums
from .chains import GradientChains, Sites, chains_innermost
from .integrators import BoundStep
from .target import Target
from .target_chains import TargetChains

# Over the square root of the step. At the tuned step this is 8 sds of the force or more.
_LARGEST_FORCE = 4.0


class LangevinChains(TargetChains, GradientChains):
    def __init__(self, target: Target, x: Sites, seed: int) -> None:
        super().__init__(x, target.gradient, target.terms, seed)
        self.target = target
        self._limits: dict[str, Any] = {}
        self._bound: dict[str, tuple[int, BoundStep]] = {}  # with the address of `x`

    def keep_one(self) -> None:
        for state in (self.x, self.velocity):
            state.update({name: chains_innermost(value[:1]) for name, value in state.items()})
        self.num_chains = 1
        self._bound.clear()

    def move_to(self, x: Sites) -> None:
        for name, value in x.items():
            self.x[name].copy_(value)

    def clip_forces(self, clip: bool) -> None:
        """Keep a rare visit to a steep place from throwing a chain away.

        The bias check sees the forces unclipped, so it tells if this has changed the result.
        """
        limits = {name: _LARGEST_FORCE * rule.lr**-0.5 for name, rule in self.rules.items()}
        self._limits = limits if clip else {}
        self._bound.clear()

    def set_rule(self, name: str, lr: Step, momentum: Step | None) -> None:
        """Also to be called after a change of the site's terms."""
        super().set_rule(name, lr, momentum)
        self._bound.pop(name, None)

    def new_sums(self) -> Mapping[str, RunningSums]:
        return {
            name: KernelSums(x) if is_large_on_cpu(x) else TensorSums(x)
            for name, x in self.summed(self.positions()).items()
        }

    def move(self, grads: Mapping[str, Tensor | None]) -> None:
        if not all(BoundStep.suits(x, self.terms[n], self.rules[n]) for n, x in self.x.items()):
            super().move({name: self._clipped(name, grad) for name, grad in grads.items()})
            return
        for name in self.x:
            if not self._bound_step(name)(grads[name], self.key(name), bool(self.steps % 2)):
                raise DivergenceError.at(self.steps + 1, name)
        self.steps += 1

    def _clipped(self, name: str, grad: Tensor | None) -> Tensor | None:
        limit = self._limits.get(name)
        return grad if grad is None or limit is None else grad.clamp(-limit, limit)

    def _bound_step(self, name: str) -> BoundStep:
        x = self.x[name]
        # A tensor that is sent to another process moves to shared memory.
        if name not in self._bound or self._bound[name][0] != x.data_ptr():
            limit = self._limits.get(name, math.inf)
            step = BoundStep(x, self.velocity[name], self.terms[name], self.rules[name], limit)
            self._bound[name] = x.data_ptr(), step
        return self._bound[name][1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_bound": {}}  # a copy's arrays would not be views of its tensors
