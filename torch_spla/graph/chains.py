"""The chains of trend filtering: one fused kernel on the CPU, the general step elsewhere."""

import copy
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from ..engine.chains import Chains, GradientChains, Sites, Sums
from ..kernels.backend import uses_numba
from ..kernels.trend import CHAINS, FusedTrend
from ..posterior.draws import DrawStore
from ..posterior.sums import Estimates, RunningSums, Statistics
from .problem import TrendProblem

_WORK_PER_CALL = 200_000_000  # about a tenth of a second


def _like(tensor: Tensor, values: np.ndarray) -> Tensor:
    return torch.from_numpy(values).to(tensor.dtype).to(tensor.device)


class TrendChains(Chains):
    """What both kinds share: they work in standard units and report in the user's."""

    problem: TrendProblem
    num_chains = CHAINS

    def site_names(self) -> list[str]:
        return ["x"]

    def like_a_draw(self) -> Sites:
        problem = self.problem
        return {"x": torch.empty(CHAINS, *problem.shape, dtype=problem.dtype, device="meta")}

    def tune(self, lam: float, steps: np.ndarray, momentum: np.ndarray) -> None:
        """Set the strength of TV, and each node's step size and momentum."""
        raise NotImplementedError

    def _in_user_units(self, x: Tensor) -> Tensor:
        problem = self.problem
        offset = torch.from_numpy(problem.offset).to(problem.device, problem.dtype)
        return offset + problem.unit * x.to(problem.dtype)

    def report(self, positions: Sites) -> Sites:
        return {"x": self._in_user_units(positions["x"]).view(-1, *self.problem.shape)}

    def statistics(self, estimates: Mapping[str, Estimates]) -> dict[str, Statistics]:
        found = Statistics.of(estimates["x"], self.problem.dtype)
        found = found._replace(
            mean=self._in_user_units(found.mean), std=self.problem.unit * found.std
        )
        return {"x": Statistics(*(field.view(self.problem.shape) for field in found))}


class TorchChains(TrendChains, GradientChains):
    def __init__(self, problem: TrendProblem, start: Tensor, seed: int) -> None:
        self.problem = problem
        y, precision = _like(start, problem.y), _like(start, problem.precision)
        self._tv = copy.deepcopy(problem.tv).to(start.dtype).to(start.device)
        super().__init__(
            {"x": start.expand(CHAINS, -1)},
            lambda sites: {"x": (sites["x"] - y) * precision},
            {"x": [self._tv]},
            seed,
        )

    def tune(self, lam: float, steps: np.ndarray, momentum: np.ndarray) -> None:
        self._tv.lam = lam
        self.set_rule("x", _like(self.x["x"], steps), _like(self.x["x"], momentum))


class FusedSums(RunningSums):
    """The kernel's own sums, which restart with each new instance."""

    def __init__(self, kernel: FusedTrend) -> None:
        self._kernel = kernel
        first, second, self._virial, self._fisher = torch.from_numpy(kernel.sums)
        super().__init__(kernel.restart_sums(), CHAINS, first, second)

    def across_chains(self, values: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._kernel.across_chains(values.numpy())
        return mean, variance / CHAINS

    def chain_totals(self, every: int) -> Tensor:
        totals = self._kernel.by_block(self.first.numpy())[:, :, ::every]
        return torch.from_numpy(totals.reshape(CHAINS, -1))

    def _slope_averages(self) -> tuple[Tensor, Tensor, Tensor]:
        virial, noise = self._average(self._virial, self.slopes)
        return virial, noise, self._average(self._fisher, self.slopes)[0]


class FusedChains(TrendChains):
    def __init__(self, problem: TrendProblem, start: Tensor, seed: int) -> None:
        self.problem = problem
        edges = problem.tv.edges(problem.device)
        self._kernel = FusedTrend(start.numpy(), problem.y, problem.precision, edges, seed)

    def tune(self, lam: float, steps: np.ndarray, momentum: np.ndarray) -> None:
        self._kernel.set_rule(lam, steps, momentum)

    def positions(self) -> Sites:
        return {"x": self._kernel.positions()}

    def draws_per_call(self) -> int:
        return max(1, _WORK_PER_CALL // (self._kernel.work * self.thin))

    def new_sums(self) -> Mapping[str, RunningSums]:
        return {"x": FusedSums(self._kernel)}

    def advance(self, count: int, sums: Sums | None, store: DrawStore | None) -> None:
        assert sums is not None
        site, problem = sums["x"], self.problem
        if store is None:
            draws, stride = torch.empty(0, 0, 0, dtype=problem.dtype), 1
        else:
            store.make_room(count)
            draws, stride = store.buffers["x"].flatten(2), store.stride
        plan = (count, self.thin, site.draws, self.slope_every, stride)
        self._kernel.advance(self.steps, plan, draws.numpy(), (problem.offset, problem.unit))
        self.steps += count * self.thin
        site.draws += count
        site.slopes = site.draws // self.slope_every
        if store is not None:
            store.seen += count


def trend_chains(problem: TrendProblem, start: Tensor, seed: int) -> TrendChains:
    return (FusedChains if uses_numba(start) else TorchChains)(problem, start, seed)
