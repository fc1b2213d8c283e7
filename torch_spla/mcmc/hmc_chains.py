"""A batch of HMC chains in lockstep: their state, and the count of what their transitions did."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..posterior.draws import DrawStore
from ..posterior.sums import RunningSums
from . import hmc
from .chains import Chains, Info, Sites, Spacing, Sums, draws_in
from .compiled_hmc import CompiledHMC
from .hamiltonian import Hamiltonian, State
from .hmc import HMCInfo, HMCParameters, Noise
from .target import Target
from .target_chains import FlatChains

AdaptationStep = Callable[[State, HMCInfo], HMCParameters]
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2  # spreads trajectory lengths evenly, so that none resonates
_RARE_SHARE, _RARE_COUNT = 1e-3, 2  # divergences tolerated: 0.1%, or two if that is more


@dataclass(frozen=True)
class Costs:
    """Rough costs, by which work is divided into calls."""

    step_seconds: float = 1e-4  # in Python
    compiled_work_seconds: float = 1.5e-10  # a multiplication of one chain in C++
    draw_seconds: float = (
        3e-8  # to draw noise for, transform, sum and store one element of one chain
    )
    call_seconds: float = 0.1  # the longest wait for Ctrl-C
    call_numbers: int = 2**18  # the largest block of draws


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
        self._compiled: CompiledHMC | None = None
        self._length_phase = 0.0
        self._reset_counts()

    def set_parameters(
        self, parameters: HMCParameters, adapt: AdaptationStep | None = None
    ) -> None:
        """`adapt`, if given, returns a new step size and length after each transition."""
        self.parameters, self._adapt = parameters, adapt
        if parameters.hamiltonian is not self._hamiltonian:
            self._hamiltonian = parameters.hamiltonian
            self._compiled = CompiledHMC.for_hamiltonian(parameters.hamiltonian)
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

    def _lengths(self, spacing: Spacing) -> Iterator[int]:
        """Of the trajectories of one draw."""
        if spacing.counts_steps:
            left = spacing.thin
            while left:
                left -= (length := min(self._next_length(), left))
                yield length
        else:
            by_thin = max(1, round(spacing.thin / self.parameters.mean_steps))
            for _ in range(spacing.transitions or by_thin):
                yield self._next_length()

    def _transitions_of(self, lengths: Sequence[int]) -> HMCInfo:
        start, compiled = self.state, self._compiled
        noise = hmc.draw_noise(start.x, self.parameters.step_size, len(lengths))
        result = None if compiled is None else compiled.transitions(start, noise, lengths)
        state, info = result or hmc.transitions(self.parameters.hamiltonian, start, noise, lengths)
        self._transitions += len(lengths)
        if info.is_divergent.any():
            self._count_divergences(info, noise, lengths)
        self._set_state(state)
        self.steps += sum(lengths)
        self._accepted += info.is_accepted.sum(0)
        if self._adapt is not None:
            self.parameters = self._adapt(state, info)
        return info

    def _count_divergences(self, info: HMCInfo, noise: Noise, lengths: Sequence[int]) -> None:
        # A divergent trajectory is rejected, so its chain is still where it started.
        self._divergent += int(info.is_divergent.sum())
        self._divergent_starts += info.x[:, info.is_divergent].sum(1)
        if not (self.is_keeping and self._divergences_are_rare()):
            return
        hamiltonian = self.parameters.hamiltonian
        for time in info.is_divergent.any(1).nonzero()[:, 0].tolist():
            chains = info.is_divergent[time]
            start = hamiltonian.state_at(info.x[:, time, chains].contiguous())
            velocity = noise.velocity[time][:, chains].to(start.x.dtype).contiguous()
            half = noise.step_size[time, chains] / 2
            hamiltonian.reflector.tangent_(velocity)
            again = hmc.leapfrog(hamiltonian, start, velocity, half, 2 * lengths[time])
            self._divergent_at_half_step += int(again.is_divergent.sum())

    def _divergences_are_rare(self) -> bool:
        allowed = max(_RARE_SHARE * self._transitions * self.num_chains, _RARE_COUNT)
        return self.parameters.excuses_rare_divergences and self._divergent <= allowed

    def _draws(self, count: int, spacing: Spacing) -> tuple[Tensor, Tensor]:
        """Positions and the loss's gradients, `[elements, count, chains]`."""
        if count > 1 and self._compiled is not None and self._adapt is None:
            plans = [list(self._lengths(spacing)) for _ in range(count)]
            info = self._transitions_of(list(itertools.chain.from_iterable(plans)))
            if info.x.shape[1] == count:
                return info.x, info.gradient
            ends = torch.tensor([len(plan) for plan in plans]).cumsum(0) - 1
            return info.x[:, ends], info.gradient[:, ends]
        draws = []
        for _ in range(count):
            for length in self._lengths(spacing):
                self._transitions_of([length])
            draws.append((self.state.x, self.state.gradient))
        x, gradient = (torch.stack(part, 1) for part in zip(*draws, strict=True))
        return x, gradient

    def _seconds_per_step(self) -> float:
        """A rough cost, known only of a compiled gradient."""
        if self.potential.compiled is None:
            return math.inf
        if self._compiled is None:
            return self.potential.compiled.seconds + COSTS.step_seconds
        work = self._compiled.work_beside_model * self.num_chains
        return self.potential.compiled.seconds + work * COSTS.compiled_work_seconds

    def seconds_per_draw(self, thin: int) -> float:
        if self._compiled is None or self.potential.constraints:  # bounces have no known cost
            return math.inf
        return thin * self._seconds_per_step() + self.x.numel() * COSTS.draw_seconds

    def draws_per_call(self, spacing: Spacing) -> int:
        by_time = COSTS.call_seconds / (spacing.thin * self._seconds_per_step())
        each = spacing.transitions or math.ceil(spacing.thin / self.parameters.mean_steps)
        return max(1, min(int(by_time), COSTS.call_numbers // (each * self.x.numel())))

    def advance(
        self, count: int, spacing: Spacing, sums: Sums | None, store: DrawStore | None
    ) -> None:
        """Draws are transformed, summed and stored in a block, as that costs more than a step."""
        path, gradients = self._draws(count, spacing)
        if sums is None:
            return
        every = spacing.bias_check_every
        for index in range(every - 1 - draws_in(sums) % every, count, every):
            self.add_gradient(sums, path[:, index], gradients[:, index])

        def by_draw(sites: Sites) -> Sites:
            return {name: x.unflatten(0, (count, -1)) for name, x in sites.items()}

        block, reported = self.layout.split(path.flatten(1)), None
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
