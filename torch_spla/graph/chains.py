"""The chains of trend filtering. They run in standard units and report in the user's units."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from ..kernels import trend_operands as op
from ..kernels.backend import backend_for
from ..kernels.edges import Neighbours
from ..kernels.trend import MAX_DRAWS, Plan, TrendKernel
from ..mcmc.chains import Chains, Sites, Spacing, Sums, Verdict
from ..posterior.draws import DrawStore
from ..posterior.sums import Estimates, RunningSums, Statistics, TensorSums
from .coefficients import Coefficients
from .node_steps import StepParameters
from .problem import TrendProblem
from .scales import Scale
from .sums import TrendSums

_WORK_PER_CALL, _STEPS_PER_CALL = 50_000_000, 20_000  # about a tenth of a second
# Covariates are centred, which shifts x. These extra sums follow x with that shift undone.
REPORTED = "x without the covariates' means"


class TrendChains(Chains):
    """Unadjusted Langevin chains for x, alternating with Metropolis moves of beta and the scales.

    `set_parameters` must be called before the first step. `beta` starts the coefficients.
    """

    num_chains = op.CHAINS

    def __init__(
        self, problem: TrendProblem, graph: Neighbours, start: Tensor, beta: np.ndarray, seed: int
    ) -> None:
        self.problem = problem
        part, order = problem.part, problem.differences.order
        shifted, ranks = problem.covariates is not None, part if part.count > 1 else None
        backend = backend_for(start).trend
        self.kernel = TrendKernel(backend, start, graph, problem.data, order, shifted, seed, ranks)
        self.kernel.store_in(start.new_empty(0, 0, 0, dtype=problem.dtype), problem.offset, 1.0)
        self.coefficients = Coefficients(problem, self.kernel, beta) if shifted else None
        self.scales = {name: self._scale(name) for name in problem.priors}
        # The cost of a step. It is the same on all ranks, and about 30 times less on a GPU.
        self.work = (2 * (order + 1) * problem.num_edges + 8 * problem.size) // part.count
        self.work = max(self.work // (30 if start.is_cuda else 1), 1)
        self._samples_scales = False
        self._generator = None if start.is_meta else torch.Generator(start.device).manual_seed(seed)
        self._store: DrawStore | None = None

    def _scale(self, name: str) -> Scale:
        problem, prior = self.problem, self.problem.priors[name]
        if name == "lam":
            return Scale(prior, op.LAM, 1 / problem.unit, 1, problem.size - problem.components)
        return Scale(prior, op.PRECISION, problem.unit, -2, problem.observed / 2)

    def site_names(self) -> list[str]:
        return ["x", *["beta"] * (self.coefficients is not None), *self.scales]

    def _small_sites(self) -> Sites:
        """Every site but x, in the user's units."""
        sites = {} if self.coefficients is None else {"beta": self.coefficients.reported()}
        chains = self.kernel.memory.chains.to(self.kernel.memory.history.dtype)
        return sites | {name: s.reported(chains[s.row]) for name, s in self.scales.items()}

    def like_a_draw(self) -> Sites:
        shapes = {name: value.shape[1:] for name, value in self._small_sites().items()}
        return {
            name: torch.empty(op.CHAINS, *shape, dtype=self.problem.dtype, device="meta")
            for name, shape in ({"x": (self.kernel.size,)} | shapes).items()
        }

    def positions(self) -> Sites:
        return {"x": self.kernel.field().T, **self._small_sites()}

    def set_parameters(self, parameters: StepParameters, samples_scales: bool) -> None:
        """Use these from now on. Unless `samples_scales`, even a scale with a prior stays fixed."""
        self._samples_scales = samples_scales and bool(self.scales)
        self.kernel.set_steps(parameters.step_size, parameters.momentum, parameters.width)
        values = (parameters.lam, parameters.sigma**-2)
        sampled = list(self.scales.values()) if samples_scales else []
        self.kernel.set_scales(values, {s.row: s.table(values[s.row]) for s in sampled})

    def worst(self, verdict: Verdict, choose: Callable[..., Verdict] = max) -> Verdict:
        return self.problem.part.worst(verdict, choose)

    def draws_per_call(self, spacing: Spacing) -> int:
        if self.coefficients is not None:
            return 1
        steps = min(_WORK_PER_CALL // self.work, _STEPS_PER_CALL)
        return min(max(steps // spacing.thin, 1), MAX_DRAWS)

    def new_sums(self) -> Mapping[str, RunningSums]:
        self.sums = TrendSums(self.kernel)
        # The small sites' sums are on the host.
        shapes = {name: x.shape for name, x in self.like_a_draw().items() if name != "x"}
        others = {name: torch.zeros(shape, device="cpu") for name, shape in shapes.items()}
        if self.coefficients is not None and self.is_keeping:
            others[REPORTED] = self._without_intercepts()
        return {"x": self.sums, **{name: TensorSums(value) for name, value in others.items()}}

    def _without_intercepts(self) -> Tensor:
        assert self.coefficients is not None
        return self.kernel.field().T - self.coefficients.intercepts()

    def _in_user_units(self, x: Tensor) -> Tensor:
        offset = self.kernel.memory.offset if x.dim() > 1 else torch.from_numpy(self.problem.offset)
        return (offset + self.problem.unit * x.to(offset.dtype)).to(self.problem.dtype)

    def advance(
        self, count: int, spacing: Spacing, sums: Sums | None, store: DrawStore | None
    ) -> None:
        assert sums is not None
        site, problem, store_every = sums["x"], self.problem, 0
        if store is not None and store is not self._store:
            self._store = store
            memory = {name: store.chains_innermost(name, problem.device) for name in store.buffers}
            self.kernel.store_in(memory["x"], problem.offset, problem.unit)
        if store is not None and self.coefficients is None:
            store.make_room(count)
            store_every = store.thinning
        in_kernel = self._samples_scales and self.coefficients is None
        # Sampling the scales needs the totals, which come from the bias check's pass.
        bias_check_every = 1 if in_kernel else spacing.bias_check_every
        thin = spacing.thin + spacing.thin % 2  # a position returns to its field after two steps
        plan = Plan(count, thin, site.draws, bias_check_every, store_every, in_kernel)
        self.kernel.advance(self.steps, plan)
        self.steps += count * thin
        site.count(count, bias_check_every)
        if self.coefficients is not None:
            totals = self.coefficients.move(self._generator)
            if self._samples_scales:
                self.kernel.redraw_scales(totals, self.steps)
        if in_kernel:
            history = self.kernel.memory.history[:count]
            draws = {name: s.reported(history[:, s.row]) for name, s in self.scales.items()}
        else:
            draws = {name: x.expand(count, *x.shape) for name, x in self._small_sites().items()}
        for name, values in draws.items():
            site.pass_on(values, sums[name])
        if REPORTED in sums:
            sums[REPORTED].add_draw(x := self._without_intercepts())
            draws["x"] = self._in_user_units(x)[None]
        if store is not None:
            store.add_block(draws, count)

    def statistics(self, estimates: Mapping[str, Estimates]) -> dict[str, Statistics]:
        """The statistics of this rank's nodes, on the host."""
        sites = {name: Statistics.of(site, self.problem.dtype) for name, site in estimates.items()}
        inner = sites["x"]
        mean, std, error = (field.cpu() for field in sites.pop(REPORTED, inner)[:3])
        moments = (self._in_user_units(mean), self.problem.unit * std, error)
        return sites | {"x": Statistics(*moments, inner.bias, inner.bias_error)}
