"""The dynamics that HMC and the unadjusted sampler share: forces, mass matrix and reflections.

Each term acts as a force, whose kinks are rounded over the distance of a step (`terms.rounding`).
A force depends on the position alone, so it suits any mass matrix. Velocities are whitened.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..terms.rounding import RoundedTerm, rounded
from .mass_matrix import MassMatrix
from .potential import Potential
from .reflection import Reflector

_MOVES = 16  # sampled steps, from which each term measures how far its own coordinates travel


class State(NamedTuple):
    """`gradient` is that of the loss alone. `force` and `energy` include the terms."""

    x: Tensor
    gradient: Tensor
    force: Tensor
    energy: Tensor

    def where(self, chosen: Tensor, other: "State") -> "State":
        return State(*(torch.where(chosen, *pair) for pair in zip(self, other, strict=True)))

    def of_chains(self, index: Tensor) -> "State":
        return State(*(field[..., index].contiguous() for field in self))


class Hamiltonian:
    """A potential with rounded kinks, under one mass matrix. Immutable.

    Args:
        x: the chains, at whose mean a sub-sampling term anchors its control variate.
        step_size: in whitened units. It sets how widely kinks are rounded.
        rows: if given, a sub-sampling term keeps to one subset of so many rows.
        is_reversible: False lets a user's constraint mirror a move that HMC would have to reject.
        mean_force: `[elements, 1]`: the mean force at active constraints. The drift integrates it.
    """

    def __init__(
        self,
        potential: Potential,
        mass_matrix: MassMatrix,
        x: Tensor,
        step_size: float,
        rows: int | None = None,
        is_reversible: bool = True,
        mean_force: Tensor | None = None,
    ) -> None:
        self.potential, self.mass_matrix, self.layout = potential, mass_matrix, potential.layout
        self._is_reversible, self._mean_force = is_reversible, mean_force
        self.terms: list[tuple[str, RoundedTerm]] = []
        if potential.penalties:
            moves = mass_matrix.colour(x.new_empty(len(x), _MOVES).normal_(0, step_size))
            self.terms = [
                (name, rounded(term, self._site(x, name), self._site(moves, name), rows))
                for name, terms in potential.penalties.items()
                for term in terms
            ]

    @functools.cached_property
    def reflector(self) -> Reflector:
        mass_matrix, force = self.mass_matrix, self._mean_force
        gravity = None if force is None else -mass_matrix.whiten_force(force)
        return self.potential.constraints.under(
            mass_matrix, reversible=self._is_reversible, gravity=gravity
        )

    def _site(self, x: Tensor, name: str) -> Tensor:
        return self.layout.view(x, name).to(self.layout.dtypes[name])

    def terms_at(self, x: Tensor) -> Iterator[tuple[str, RoundedTerm, Tensor]]:
        """Each term, with its site's name and chains."""
        return ((name, term, self._site(x, name)) for name, term in self.terms)

    def add_terms_(self, gradient: Tensor, x: Tensor) -> Tensor:
        for name, term, site in self.terms_at(x):
            self.layout.view(gradient, name).add_(term.force(site))
        return gradient

    def force(self, x: Tensor) -> Tensor:
        """0 where it is not finite, so that a trajectory can go on, and be judged at its end."""
        return self.add_terms_(self.potential.loss(x)[1], x).nan_to_num_(0, 0, 0)

    def state_at(self, x: Tensor) -> State:
        """For chains that satisfy the constraints."""
        energy, gradient = self.potential.loss(x)
        force = gradient.clone()
        for name, term, site in self.terms_at(x):
            value, part = term.value_and_force(site)
            energy = energy + value.to(energy.dtype)
            self.layout.view(force, name).add_(part)
        return State(x, gradient, force.nan_to_num_(0, 0, 0), energy)

    def whitened(self, force: Tensor, limit: Tensor | float | None = None) -> Tensor:
        """The force along the feasible whitened directions, with each element clipped."""
        whitened = self.mass_matrix.whiten_force(force)
        self.reflector.tangent_(whitened)
        if limit is not None:
            self.reflector.tangent_(whitened.clamp_(-limit, limit))  # type: ignore[arg-type]
        return whitened

    def kick(self, force: Tensor, limits: tuple[Tensor, Tensor] | None) -> Tensor:
        """As `whitened`, without the part that the drift integrates, and clipped to `limits`."""
        kick, reflector = self.whitened(force), self.reflector
        if reflector.gravity is not None:
            kick.add_(reflector.gravity)
        if limits is not None:
            reflector.tangent_(kick.clamp_(*limits))
        return kick

    def draw_velocity(self, like: Tensor) -> Tensor:
        velocity = torch.randn_like(like)
        self.reflector.tangent_(velocity)
        return velocity
