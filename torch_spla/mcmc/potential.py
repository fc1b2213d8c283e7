"""A target's potential energy and force, for chains laid out as `[elements, chains]`."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.updates import Step
from ..terms.base import map_chains
from ..terms.boundary import Boundary
from .layout import Layout
from .prox_steps import fit_step
from .target import Target, dense


class State(NamedTuple):
    """`gradient` is that of the loss alone. `energy` is the potential, with the terms."""

    x: Tensor
    gradient: Tensor
    energy: Tensor

    def where(self, chosen: Tensor, other: "State") -> "State":
        return State(*(torch.where(chosen, *pair) for pair in zip(self, other, strict=True)))

    def of_chains(self, index: Tensor) -> "State":
        return State(*(field[..., index].contiguous() for field in self))


class Potential:
    def __init__(self, target: Target, layout: Layout) -> None:
        self.target, self.layout = target, layout
        soft = {n: [t for t in terms if not t.constraint] for n, terms in target.terms.items()}
        hard = {n: [t for t in terms if t.constraint] for n, terms in target.terms.items()}
        self.penalties = {name: terms for name, terms in soft.items() if terms}
        self.boundaries = {name: Boundary(terms) for name, terms in hard.items() if terms}
        self.compiled = None if target.traced is None else target.traced.compiled

    def loss(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The smooth part and its gradient."""
        if self.compiled is not None:
            return self.compiled(x)
        sites = self.layout.split(x)
        values, grads = self.target.evaluate(sites)
        return values, self.layout.join(dense(grads, sites))

    def with_terms(self, x: Tensor, loss: Tensor) -> Tensor:
        """The whole potential, for chains that satisfy the constraints."""
        for name, terms in self.penalties.items():
            site = self.layout.view(x, name).to(self.layout.dtypes[name])
            for term in terms:
                loss = loss + map_chains(term, site).detach().reshape(-1)
        return loss

    def state_at(self, x: Tensor) -> State:
        loss, gradient = self.loss(x)
        return State(x, gradient, self.with_terms(x, loss))

    def usable_prox_steps(self, steps: Tensor) -> dict[str, Step]:
        """From one step for each element. A prox that takes fewer gets the smallest."""
        layout = self.layout
        return {
            name: fit_step(layout.element(steps, name).to(layout.dtypes[name]), terms)
            for name, terms in self.penalties.items()
        }

    def reverse_sweeps(self) -> None:
        """Called between trajectories, so that no one order of the edges or rows prevails."""
        self.penalties = {n: [t.reversed() for t in terms] for n, terms in self.penalties.items()}

    def force(self, x: Tensor, gradient: Tensor, prox_steps: Mapping[str, Step]) -> Tensor:
        """The gradient mapping (x - prox(x - step * gradient)) / step; 0 where it is not finite."""
        force = gradient.nan_to_num(0, 0, 0)
        for name, terms in self.penalties.items():
            step, site = prox_steps[name], self.layout.view(force, name)
            before = (self.layout.view(x, name) - step * site).to(self.layout.dtypes[name])
            after = before.nan_to_num_(0, 0, 0).clone()
            for term in terms:
                term.prox_chains_(after, step)
            site.add_(before.sub_(after).div_(step).nan_to_num_(0, 0, 0))
        return force
