"""The unadjusted chains of a `Target`."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..chains import GradientChains, Sites, chains_innermost
from ..target import Target
from ..target_chains import TargetChains

# Over the square root of the step. At the tuned step this is 8 sds of the force or more.
_LARGEST_FORCE = 4.0


class LangevinChains(TargetChains, GradientChains):
    def __init__(self, target: Target, x: Sites, seed: int) -> None:
        super().__init__(x, target.gradient, target.terms, seed)
        self.target = target
        self._limits: dict[str, Any] = {}

    def keep_one(self) -> None:
        for state in (self.x, self.velocity):
            state.update({name: chains_innermost(value[:1]) for name, value in state.items()})
        self.num_chains = 1

    def move_to(self, x: Sites) -> None:
        for name, value in x.items():
            self.x[name].copy_(value)

    def clip_forces(self, clip: bool) -> None:
        """Keep a rare visit to a steep place from throwing a chain away.

        The bias check sees the forces unclipped, so it tells if this has changed the result.
        """
        limits = {name: _LARGEST_FORCE * rule.lr**-0.5 for name, rule in self.rules.items()}
        self._limits = {name: (-limit, limit) for name, limit in limits.items() if clip}

    def move(self, grads: Mapping[str, Tensor | None]) -> None:
        clipped = dict(grads)
        for name, bounds in self._limits.items():
            if (grad := grads[name]) is not None:
                clipped[name] = grad.clamp(*bounds)
        super().move(clipped)
