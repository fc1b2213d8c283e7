"""Chains that are left far behind in warm-up, and the modes that dropping them could hide."""

import math
import statistics

import torch
from torch import Tensor

from ..mcmc.hmc_chains import HMCChains
from .step_size import own_factor

_BARRIER = 3.0  # in the potential, between two modes
_NO_MASS = 20.0  # the log of the odds against a mode that is not worth a word
_MAX_HESSIAN, _NUDGE = 256, 0.01  # elements, and sds
_SPREADS = 2.0  # ranges of the best quarter's potentials, which a second mode leaves alone
_PATH_POINTS = 8
_SECOND_CHANCES = 40  # trajectories


class Stragglers:
    def __init__(self, chains: HMCChains) -> None:
        self.chains = chains
        size = chains.layout.size
        self._far_behind = 10 + 3 * math.sqrt(size)  # the potential's sd is sqrt(size / 2)
        self._negligible = self._far_behind + 10 + 3 * size  # unless it is 20 times as wide
        self._suspects: list[Tensor] = []
        self._has_culled = False

    def replace(self, values: Tensor) -> Tensor:
        """Copy other chains over them, and say which were kept. `values` is `[draws, chains]`."""
        chains = self.chains
        earlier, level = (part.mean(0) for part in (values[: len(values) // 2], values[-2:]))
        level = level.nan_to_num(math.inf)
        # In a hierarchy the potential ranges widely, and to cull its upper end again and again
        # would drive the chains into the neck.
        far = self._far_behind + _SPREADS * (level.sort()[0][len(level) // 4] - level.min())
        gap = level - (level.median() if self._has_culled else level.min())
        self._has_culled = True
        # A wider mode makes up for a higher potential, and a chain's own step shows its width.
        lightness = gap - chains.layout.size * chains.step_size.log()
        behind = (gap > far) & (lightness - lightness.min() > far)
        if behind.any():
            at_rest = behind & (earlier - level < self._far_behind / 3) & (gap < self._negligible)
            self._suspects += chains.point.x[:, at_rest].unbind(1)
            index, good = torch.arange(len(gap), device=gap.device), (~behind).nonzero()[:, 0]
            index[behind] = good[torch.randint(len(good), (int(behind.sum()),), device=gap.device)]
            chains.take(index)
        return ~behind

    def hidden_mode(self) -> str | None:
        """The site in which a dropped chain had come to rest in a mode of its own, if one had."""
        chains = self.chains
        apart = [x for x in self._suspects[-chains.num_chains :] if self._is_behind_a_barrier(x)]
        if not apart:
            return None
        # A curved valley looks the same, but there the tuned rule brings the chain home.
        point = chains.potential.at(torch.stack(apart, 1))
        step, level = chains.step_size[0].repeat(len(apart)), chains.point.value.median()
        for _ in range(_SECOND_CHANCES):
            velocity = chains.leapfrog.fresh_velocity(point.x)
            found = chains.leapfrog.run(point, velocity, step, math.ceil(chains.length))
            accepted = found.error < torch.empty_like(step).exponential_()
            point = found.end.where(accepted, point)
            away = (point.value > level + self._far_behind / 2).nonzero()[:, 0]
            if not len(away):
                return None
            point, step = (
                point.of_chains(away),
                (step * own_factor(found.error, accepted * 1.0))[away],
            )
        stuck = (x for x in point.x.unbind(1) if self._is_behind_a_barrier(x))
        return next((chains.most_unusual(x) for x in stuck if self._may_have_mass(x)), None)

    def _may_have_mass(self, x: Tensor) -> bool:
        if len(x) > _MAX_HESSIAN:
            return True
        here = statistics.median(map(self._log_mass, self.chains.point.x[:, :5].unbind(1)))
        return not self._log_mass(x) < here - _NO_MASS

    def _log_mass(self, x: Tensor) -> float:
        """Of the mode around `x`, by Laplace's approximation and up to a constant."""
        metric = self.chains.leapfrog.metric
        nudges = _NUDGE * torch.eye(len(x), len(x) + 1).to(x)
        near = self.chains.potential.at(x[:, None] + metric.push(nudges))
        slopes = metric.pull(near.gradient).cpu().double()
        volume = -torch.linalg.slogdet(slopes[:, :-1] - slopes[:, -1:])[1] / 2
        return float(volume) - float(near.value[-1])

    def _is_behind_a_barrier(self, x: Tensor) -> bool:
        point = self.chains.point
        best = point.x[:, point.value.argmin(), None]
        shares = torch.linspace(0, 1, _PATH_POINTS).to(best)
        path = self.chains.potential.at(best + shares * (x[:, None] - best)).value
        return bool(path[1:-1].max() > path[-1] + _BARRIER)
