"""A batch of HMC chains in lockstep: their state, and the count of what their transitions did."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..posterior.draws import DrawStore
from ..posterior.sums import RunningSums
from . import hmc
from .chains import Chains, Info, Sites, Spacing, Sums, draws_in
from .hamiltonian import Hamiltonian, State
from .hmc import HMCInfo, HMCParameters
from .target import Target
from .target_chains import FlatChains

AdaptationStep = Callable[[State, HMCInfo], HMCParameters]
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # spreads trajectory lengths evenly, so that none resonates
_RARE_SHARE, _RARE_COUNT = 1e-3, 2  # divergences tolerated: 0.1%, or two if that is more


@dataclass(frozen=True)
class Costs:
    """Rough costs, by which work is divided into calls."""

    trajectory_seconds: float = 1e-4  # in Python
    step_seconds: float = 3e-5
    call_seconds: float = 0.1  # the longest wait for Ctrl-C
    call_numbers: int = 2**20  # the largest block of draws


COSTS = Costs()


class NotExact(Exception):
    """The target allows no accept step. The message says why."""


def most_unusual_site(x: Tensor, state: State, hamiltonian: Hamiltonian) -> str:
    """The site in which the point `x[elements]` is furthest from the chains."""
    variances, layout = hamiltonian.mass_matrix.marginal_variances(), hamiltonian.layout
    if state.x.shape[1] > 2:
        variances = torch.maximum(variances, state.x.var(1))
    return layout.site_of(int(((x - state.x.mean(1)).square() / variances).argmax()))


class HMCChains(FlatChains):
    """Call `set_parameters` before the first draw."""

    parameters: HMCParameters
    state: State

    def __init__(self, target: Target, x: Sites, seed: int) -> None:
        super().__init__(target, x, seed)
        for name in self.potential.constraints.without_interior:
            raise NotExact(f"the constraints on {name!r} leave no interior to move in")
        self._adapt: AdaptationStep | None = None
        self._hamiltonian: Hamiltonian | None = None  # under which `state` was evaluated
        self._length_phase = 0.0
        self._reset_counts()

    def set_parameters(
        self, parameters: HMCParameters, adapt: AdaptationStep | None = None
    ) -> None:
        """`adapt`, if given, returns a new step size and length after each transition."""
        self.parameters, self._adapt = parameters, adapt
        if parameters.hamiltonian is not self._hamiltonian:
            self._hamiltonian = parameters.hamiltonian
            self.place(self.x)

    def _reset_counts(self) -> None:
        self._transitions = self._divergent = self._divergent_at_half_step = 0
        self._accepted = torch.zeros_like(self.x[0])
        self._divergent_starts = torch.zeros_like(self.x[:, 0])  # their sum

    def _set_state(self, state: State) -> None:
        self.state = state
        super().place(state.x)

    def place(self, x: Tensor) -> None:
        if self._hamiltonian is None:
            super().place(x)
        else:
            self._set_state(self._hamiltonian.state_at(x))

    def select(self, index: Tensor) -> None:
        """Go on with these chains, which may repeat."""
        self._set_state(self.state.of_chains(index))
        self.parameters = self.parameters._replace(step_size=self.parameters.step_size[index])
        self._reset_counts()

    def keep_one(self) -> None:
        self.select(torch.zeros(1, dtype=torch.long, device=self.x.device))

    def new_sums(self) -> Mapping[str, RunningSums]:
        return Chains.new_sums(self)  # these take a block of draws at once

    def start_phase(self, is_keeping: bool) -> None:
        super().start_phase(is_keeping)
        self._reset_counts()

    def _next_length(self) -> int:
        self._length_phase = (self._length_phase + _GOLDEN_RATIO) % 1
        return max(1, round(self.parameters.mean_steps * (0.5 + self._length_phase)))

    def _transition(self, num_steps: int) -> None:
        state, info = hmc.transition(self.state, self.parameters, num_steps)
        if info.trajectory.is_divergent.any():
            self._count_divergences(info, num_steps)
        self._set_state(state)
        self.steps += num_steps
        self._transitions += 1
        self._accepted += info.is_accepted
        if self._adapt is not None:
            self.parameters = self._adapt(state, info)

    def _count_divergences(self, info: HMCInfo, num_steps: int) -> None:
        index = info.trajectory.is_divergent.nonzero()[:, 0]
        start = self.state.of_chains(index)
        self._divergent += len(index)
        self._divergent_starts += start.x.sum(1)
        if self.is_keeping and self._divergences_are_rare():
            velocity, half = info.velocity[:, index], info.step_size[index] / 2
            again = hmc.leapfrog(self.parameters.hamiltonian, start, velocity, half, 2 * num_steps)
            self._divergent_at_half_step += int(again.is_divergent.sum())

    def _divergences_are_rare(self) -> bool:
        allowed = max(_RARE_SHARE * self._transitions * self.num_chains, _RARE_COUNT)
        return self.parameters.excuses_rare_divergences and self._divergent <= allowed

    def draw(self, spacing: Spacing, sums: Sums | None) -> None:
        if spacing.counts_steps:
            end = self.steps + spacing.thin
            while self.steps < end:
                self._transition(min(self._next_length(), end - self.steps))
        else:
            by_thin = max(1, round(spacing.thin / self.parameters.mean_steps))
            for _ in range(spacing.transitions or by_thin):
                self._transition(self._next_length())
        if sums is not None:
            self.add_gradient(sums, self.state.gradient)

    def seconds_per_draw(self, thin: int) -> float:
        """A rough cost, known only of a compiled gradient."""
        compiled = self.potential.compiled
        if compiled is None or self.potential.penalties or self.potential.constraints:
            return math.inf
        return COSTS.trajectory_seconds + thin * (COSTS.step_seconds + compiled.seconds)

    def draws_per_call(self, spacing: Spacing) -> int:
        if self.potential.compiled is None:
            return 1
        seconds = spacing.thin * (COSTS.step_seconds + self.potential.compiled.seconds)
        by_memory = COSTS.call_numbers // self.state.x.numel()
        return max(1, min(int(COSTS.call_seconds / seconds), by_memory))

    def advance(
        self, count: int, spacing: Spacing, sums: Sums | None, store: DrawStore | None
    ) -> None:
        """Draws are transformed, summed and stored in a block, as that costs more than a step."""
        seen, points = 0 if sums is None else draws_in(sums), []
        for index in range(seen + 1, seen + count + 1):
            self.draw(spacing, None if index % spacing.bias_check_every else sums)
            points.append(self.state.x)
        if sums is None:
            return

        def by_draw(sites: Sites) -> Sites:
            return {name: x.unflatten(0, (count, -1)) for name, x in sites.items()}

        block, reported = self.layout.split(torch.cat(points, 1)), None
        if store is not None:
            store.add_block(by_draw(reported := self.report(block)), count)
        for name, x in by_draw(self.summed(block, reported)).items():
            sums[name].add_draws(x)

    @property
    def divergences(self) -> int:
        return self._divergent_at_half_step if self._divergences_are_rare() else self._divergent

    def describe(self) -> Info:
        acceptance = float((self._accepted / max(self._transitions, 1)).mean())
        return super().describe() | {"exact": True, "acceptance": acceptance}

    def divergent_site(self) -> str | None:
        """The site that is most unusual where this phase's trajectories diverged, if any did."""
        if not self.divergences:
            return None
        start = self._divergent_starts / self._divergent
        return most_unusual_site(start, self.state, self.parameters.hamiltonian)

    def problems(self) -> list[str]:
        if (site := self.divergent_site()) is None:
            return []
        total = self._transitions * self.num_chains
        return [diverged(f"{self.divergences} of {total} trajectories", site)]


def diverged(which: str, site: str) -> str:
    return (
        f"{which} diverged, most of all where {site!r} is unusual. The curvature there is too "
        "sharp for the step, so the draws may miss that part. If it sets the scale of another "
        "site, reparameterise that one in the non-centred form: sample z ~ Normal(0, 1) and use "
        "loc + scale * z, as Pyro's LocScaleReparam(0) does."
    )
