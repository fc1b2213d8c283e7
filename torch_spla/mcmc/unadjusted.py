"""Unadjusted Langevin chains under a mass matrix: BAOAB (Leimkuhler and Matthews 2013).

With step size h, momentum b, the whitened force F and x = R z, one step is

    v <- v - h F(x);   x <- x + R v h / 2;   v <- b v + sqrt(1 - b^2) noise;   x <- x + R v h / 2

Each move of x reflects at constraints. This differs from HMC in two things: there is no accept
step, and the velocity is refreshed a little at every step.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..kernels.randomness import Key
from ..kernels.updates import Rule, update_
from .chains import Sites, Spacing, Sums
from .hamiltonian import Hamiltonian
from .target import Target
from .target_chains import FlatChains

# Over the step size, in sds of the force. Clipping keeps a rare visit to a steep place from making
# a chain diverge. The bias check sees unclipped gradients, so it tells if that changed the result.
_LARGEST_FORCE = 5.7


class UnadjustedParameters(NamedTuple):
    step_size: float
    momentum: float
    hamiltonian: Hamiltonian


def baoab_(
    x: Tensor, half_move: Tensor, force: Tensor, parameters: UnadjustedParameters, key: Key
) -> bool:
    """The kernel, in place. `half_move` is v h / 2. False if the step was seen to overflow."""
    step_size, momentum, hamiltonian = parameters
    rule, reflector = Rule(step_size**2 / 2, momentum, 1.0), hamiltonian.reflector
    whitened, move = hamiltonian.whitened(force, _LARGEST_FORCE / step_size), torch.zeros_like(x)
    if not update_(move.T, key, rule, whitened.T, velocity=half_move.T):
        return False
    if not hamiltonian.potential.constraints:
        reflector.drift_(x, move)
        return True
    # The second half of the move has to inherit the reflections of the first.
    first = move.sub_(half_move)
    half_move.sub_(first, alpha=momentum)
    reflector.drift_(x, first)
    reflector.tangent_(half_move.add_(first, alpha=momentum))
    reflector.drift_(x, half_move)
    return True


class UnadjustedChains(FlatChains):
    """Call `set_parameters` before the first step."""

    parameters: UnadjustedParameters

    def __init__(self, target: Target, x: Sites, seed: int) -> None:
        super().__init__(target, x, seed)
        self._half_move = torch.zeros_like(self.x)
        self._observe: Callable[[Tensor, Tensor], None] | None = None
        self._is_at_draw = False

    def set_parameters(
        self,
        parameters: UnadjustedParameters,
        observe: Callable[[Tensor, Tensor], None] | None = None,
    ) -> None:
        """`observe`, if given, is shown the positions and their forces once for each draw."""
        self.parameters, self._observe = parameters, observe
        self._refresh_velocity()

    def _refresh_velocity(self) -> None:
        step_size, _, hamiltonian = self.parameters
        self._half_move = hamiltonian.draw_velocity(self.x).mul_(step_size / 2)

    def place(self, x: Tensor) -> None:
        has_fewer_chains = x.shape != self.x.shape
        super().place(x.clone(memory_format=torch.contiguous_format))
        if has_fewer_chains:
            self._refresh_velocity()

    def draw(self, spacing: Spacing, sums: Sums | None) -> None:
        for step in range(spacing.thin):
            self._is_at_draw = step == spacing.thin - 1
            self.step(sums if self._is_at_draw else None)

    def step(self, sums: Sums | None) -> None:
        force = self.potential.sampled_gradient(self.x)
        if sums is not None:
            self.add_gradient(sums, self.x, force)
        self.parameters.hamiltonian.add_terms_(force, self.x)
        if self._is_at_draw and self._observe is not None:
            self._observe(self.x.clone(), force)
        key = Key(self.seed, self.steps, 0)
        if not baoab_(self.x, self._half_move, force, self.parameters, key):
            row = int(force.isfinite().all(1).int().argmin())
            raise DivergenceError.at(self.steps + 1, self.layout.site_of(row))
        self.steps += 1
