"""A target's potential and the force of its prox chain, on chains `[elements, chains]`."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels.updates import Step
from ..terms.base import map_chains
from ..terms.boundary import Boundary
from .layout import Layout
from .prox_steps import fit_step
from .target import Target, dense


class Point(NamedTuple):
    """Where the chains are. `gradient` is the loss's alone, and `value` includes the terms."""

    x: Tensor
    gradient: Tensor
    value: Tensor

    def where(self, chosen: Tensor, other: "Point") -> "Point":
        return Point(*(torch.where(chosen, *pair) for pair in zip(self, other, strict=True)))

    def of_chains(self, index: Tensor) -> "Point":
        return Point(*(field[..., index].contiguous() for field in self))


class Potential:
    def __init__(self, target: Target, layout: Layout) -> None:
        self.target, self.layout = target, layout
        soft = {n: [t for t in terms if not t.constraint] for n, terms in target.terms.items()}
        hard = {n: [t for t in terms if t.constraint] for n, terms in target.terms.items()}
        self.proxes = {name: terms for name, terms in soft.items() if terms}
        self.walls = {name: Boundary(terms) for name, terms in hard.items() if terms}
        self.compiled = None if target.shortcut is None else target.shortcut.compiled
        self._steps: dict[str, Step] = {}

    def loss(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The smooth part and its gradient."""
        if self.compiled is not None:
            return self.compiled(x)
        sites = self.layout.split(x)
        values, grads = self.target.evaluate(sites)
        return values, self.layout.join(dense(grads, sites))

    def with_terms(self, x: Tensor, loss: Tensor) -> Tensor:
        """The whole potential, inside the walls."""
        for name, terms in self.proxes.items():
            site = self.layout.view(x, name).to(self.layout.dtypes[name])
            for term in terms:
                loss = loss + map_chains(term, site).detach().reshape(-1)
        return loss

    def at(self, x: Tensor) -> Point:
        loss, gradient = self.loss(x)
        return Point(x, gradient, self.with_terms(x, loss))

    def set_prox_steps(self, steps: Tensor) -> None:
        """One for each element. A prox that needs fewer takes the smallest."""
        for name, terms in self.proxes.items():
            step = self.layout.element(steps, name).to(self.layout.dtypes[name])
            self._steps[name] = fit_step(step, terms)

    def turn_sweeps(self) -> None:
        """Between trajectories, so that no one order of the edges or rows prevails."""
        self.proxes = {n: [term.reversed() for term in terms] for n, terms in self.proxes.items()}

    def force(self, x: Tensor, gradient: Tensor) -> Tensor:
        """(x - prox chain(x - step * gradient)) / step, and 0 where that is not finite.

        Any function of the position alone keeps a trajectory reversible.
        """
        force = gradient.nan_to_num(0, 0, 0)
        for name, terms in self.proxes.items():
            step, site = self._steps[name], self.layout.view(force, name)
            before = (self.layout.view(x, name) - step * site).to(self.layout.dtypes[name])
            after = before.nan_to_num_(0, 0, 0).clone()
            for term in terms:
                term.prox_chains_(after, step)
            site.add_(before.sub_(after).div_(step).nan_to_num_(0, 0, 0))
        return force
