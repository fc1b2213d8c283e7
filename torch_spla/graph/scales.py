"""Sampling `lam` and `sigma`. Their priors are tabulated, so that the kernels can redraw them."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..kernels import trend_operands as op


class ScaleConstants(NamedTuple):
    """The constants of a prior's table, and of the proposal that uses it."""

    max_jump: float = 4.0  # the largest move of a proposal, in conditional sds
    table_width: float = 4.0  # half of the table lies within this many posterior sds of its centre
    max_log: float = 80.0  # the table covers log t up to plus or minus this
    log_zero: float = -1e30  # a finite substitute for the log of a density of zero
    guess_sd: float = 0.5  # the uncertainty of a first guess, on the log scale


_CONSTANTS = ScaleConstants()


def is_prior(value: object) -> bool:
    return isinstance(value, Distribution)


def _on_cpu_in_float64(value: Any) -> Any:
    """A copy of a distribution, or of any attribute of one, with validation switched off."""
    if isinstance(value, Tensor):
        return value.detach().cpu().double() if value.is_floating_point() else value.cpu()
    if isinstance(value, list | tuple):
        return type(value)(_on_cpu_in_float64(item) for item in value)
    if type(value).__module__.endswith(("transforms", "constraints")) or is_prior(value):
        clone = copy.copy(value)
        vars(clone).update({name: _on_cpu_in_float64(part) for name, part in vars(clone).items()})
        vars(clone)["_validate_args"] = False
        return clone
    return value


class Prior:
    """A distribution of one positive number. Any mass that it has below zero is cut off."""

    def __init__(self, name: str, given: Distribution) -> None:
        shape = given.batch_shape + given.event_shape
        if shape.numel() != 1:
            raise ValueError(f"the prior of {name} must be of one number, got shape {list(shape)}")
        if getattr(given.support, "is_discrete", False) or type(given).__name__ == "Delta":
            raise ValueError(f"the prior of {name} must be continuous, got {given}")
        self.name, self._given, self._shape = name, _on_cpu_in_float64(given), (1,) * len(shape)
        self.start_near(None)

    def log_density(self, logs: Tensor) -> Tensor:
        """The log density of log(value) at `logs`, including the Jacobian."""
        prior, values = self._given, logs.exp().view(*logs.shape, *self._shape)
        density = prior.log_prob(values).view_as(logs) + logs
        inside = prior.support.check(values).view_as(logs)
        return density.where(inside, -math.inf).nan_to_num(-math.inf, -math.inf, -math.inf)

    def start_near(self, guess: float | None) -> float:
        """A starting value: the mode of the prior times a log-normal density around `guess`."""
        for points in (2**9, 2**13, 2**20):  # a narrow support needs a fine grid
            logs = torch.linspace(-60, 60, points, dtype=torch.float64, device="cpu")
            for _ in range(2):
                score = self.log_density(logs)
                if guess is not None:
                    score -= ((logs - math.log(guess)) / _CONSTANTS.guess_sd) ** 2 / 2
                best, spacing = float(logs[score.argmax()]), float(logs[1] - logs[0])
                logs = best + spacing / 64 * torch.arange(-64, 65, device="cpu").double()
            if score.max() > -math.inf:
                return math.exp(best)
        raise ValueError(f"the prior of {self.name} has no density on the positive numbers")


class Scale:
    """A sampled s, which the kernels hold as t = (s / unit)^power in the row `row`.

    The likelihood of t is t^count * exp(-t * total).
    """

    def __init__(self, prior: Prior, row: int, unit: float, power: int, count: float) -> None:
        self.prior, self.row, self._unit, self._power, self._count = prior, row, unit, power, count
        self._sd = self._conditional_sd = 1 / math.sqrt(count + 0.1)  # of log t

    def reported(self, t: Tensor) -> Tensor:
        """s in the user's units, from the kernels' t."""
        return self._unit * t ** (1 / self._power)

    def adapt(self, relative_sd: float) -> None:
        """Fit the table's width to the sampled sd of s, which a narrow prior can make small."""
        self._sd = max(abs(self._power) * relative_sd, self._sd / 20)

    def table(self, reference: float) -> Tensor:
        """Its row of the kernels' `scales`: five settings, then the log prior on a grid of log t.

        The grid is densest at `reference`, the t for which the step sizes were chosen.
        """
        middle, width = math.log(reference), _CONSTANTS.table_width * self._sd
        grid = torch.linspace(-1, 1, op.TABLE_STEPS + 1, dtype=torch.float64, device="cpu")
        logs = (middle + width * grid / (1 - grid.abs())).clamp(
            -_CONSTANTS.max_log, _CONSTANTS.max_log
        )
        density = self.prior.log_density(logs / self._power + math.log(self._unit))
        density[logs.abs() == _CONSTANTS.max_log] = -math.inf
        density = (density - density.max()).nan_to_num(0).clamp_min(_CONSTANTS.log_zero)
        jump = _CONSTANTS.max_jump * min(self._conditional_sd, 2 * self._sd)
        return torch.cat([grid.new_tensor([self._count, jump, reference, middle, width]), density])
