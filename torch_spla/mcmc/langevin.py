"""The paper's chains, whose proxes act in place: SPLA (Salim, Kovalev and Richtárik 2019) or BAOAB.

They run when the user gives `lr`, `momentum` or `preconditioner`.
The step itself is `integrators.step_`, which works in place because the state may be large.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import DivergenceError
from ..kernels.randomness import Key
from ..kernels.updates import Rule, Step
from ..terms.base import ProxTerm
from . import integrators
from .chains import Sites, Sums, chains_innermost
from .integrators import BoundStep
from .target import Target
from .target_chains import TargetChains

# Over the square root of the step size. At the adapted step this is 8 sds of the force or more.
_LARGEST_FORCE = 4.0


class LangevinParameters(NamedTuple):
    step_sizes: Mapping[str, Step]  # by site: `lr` times the diagonal inverse mass matrix
    momentum: float | None
    terms: Mapping[str, Sequence[ProxTerm]]  # as they are applied at these step sizes
    # Clipping keeps a rare visit to a steep place from making a chain diverge. The bias check sees
    # the gradients unclipped, so it tells if clipping has changed the result.
    clips_gradients: bool = False


class LangevinChains(TargetChains):
    """Call `set_parameters` before the first step."""

    def __init__(self, target: Target, x: Sites, seed: int) -> None:
        self.target, self.seed = target, seed
        self.x = {name: chains_innermost(value) for name, value in x.items()}
        self.velocity = {name: torch.zeros_like(value) for name, value in self.x.items()}
        self.num_chains = len(next(iter(x.values())))
        self.parameters = LangevinParameters({}, None, dict(target.terms))
        self._rules: dict[str, Rule] = {}
        self._limits: dict[str, Step] = {}
        self._bound: dict[str, tuple[int, BoundStep]] = {}  # with the address of `x`

    def set_parameters(self, parameters: LangevinParameters) -> None:
        steps = parameters.step_sizes
        for name, old in self.parameters.step_sizes.items():
            self.velocity[name].mul_((steps[name] / old) ** 0.5)  # its sd follows the step size
        self.parameters = parameters
        self._rules = {name: Rule(step, parameters.momentum, 1.0) for name, step in steps.items()}
        limits = {name: _LARGEST_FORCE * step**-0.5 for name, step in steps.items()}
        self._limits = limits if parameters.clips_gradients else {}
        self._bound.clear()

    def positions(self) -> Sites:
        return self.x

    def keep_one(self) -> None:
        for state in (self.x, self.velocity):
            state.update({name: chains_innermost(value[:1]) for name, value in state.items()})
        self.num_chains = 1
        self._bound.clear()

    def move_to(self, x: Sites) -> None:
        for name, value in x.items():
            self.x[name].copy_(value)

    def restart_from(self, x: Sites) -> None:
        self.move_to(x)
        for velocity in self.velocity.values():
            velocity.zero_()

    def key(self, name: str) -> Key:
        return Key(self.seed, self.steps, list(self.x).index(name))

    def step(self, sums: Sums | None) -> None:
        grads, terms = self.target.gradient(self.x), self.parameters.terms
        if sums is not None:
            for name, x in self.x.items():
                whole = integrators.potential_gradient(x, grads[name], terms[name], self.key(name))
                sums[name].add_gradient(x, whole)
        is_bound = all(BoundStep.suits(x, terms[n], self._rules[n]) for n, x in self.x.items())
        reverse = bool(self.steps % 2)  # alternating the sweeps cancels the bias of any one order
        for name in self.x:
            if is_bound:
                is_finite = self._bound_step(name)(grads[name], self.key(name), reverse)
            else:
                is_finite = self._general_step(name, grads[name], reverse)
            if not is_finite:
                raise DivergenceError.at(self.steps + 1, name)
        self.steps += 1

    def _general_step(self, name: str, grad: Tensor | None, reverse: bool) -> bool:
        rule, limit, terms = self._rules[name], self._limits.get(name), self.parameters.terms[name]
        if grad is not None and limit is not None:
            grad = grad.clamp(-limit, limit)  # type: ignore[arg-type]
        terms = [term.reversed() for term in terms] if reverse else terms
        velocity = None if rule.momentum is None else self.velocity[name]
        return integrators.step_(self.x[name], grad, velocity, terms, rule, self.key(name))

    def _bound_step(self, name: str) -> BoundStep:
        x = self.x[name]
        # A tensor that is sent to another process moves to shared memory.
        if name not in self._bound or self._bound[name][0] != x.data_ptr():
            terms, limit = self.parameters.terms[name], self._limits.get(name, math.inf)
            step = BoundStep(x, self.velocity[name], terms, self._rules[name], limit)
            self._bound[name] = x.data_ptr(), step
        return self._bound[name][1]

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_bound": {}}  # a copy's arrays would not be views of its tensors
