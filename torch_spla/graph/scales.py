"""`lam` and `sigma` as sites: their priors, as tables from which the kernels redraw them."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..kernels import trend_operands as op

_JUMP = 4.0  # the most that a proposal moves, in conditional sds
_WIDTH = 4.0  # posterior sds, which take up half of a table
_NO_DENSITY, _FARTHEST = -1e30, 80.0
_START_SPREAD = 0.5  # how far, on the log scale, a first guess is trusted


def is_prior(value: Any) -> bool:
    return isinstance(value, Distribution)


def _moved(value: Any) -> Any:
    """A distribution, or any part of one, in float64 on the CPU, and unchecked."""
    if isinstance(value, Tensor):
        return value.detach().cpu().double() if value.is_floating_point() else value.cpu()
    if isinstance(value, list | tuple):
        return type(value)(_moved(item) for item in value)
    if type(value).__module__.endswith(("transforms", "constraints")) or is_prior(value):
        twin = copy.copy(value)
        vars(twin).update({name: _moved(part) for name, part in vars(twin).items()})
        vars(twin)["_validate_args"] = False
        return twin
    return value


class Prior:
    """A distribution of one positive number. Any mass that it has below zero is cut off."""

    def __init__(self, name: str, given: Distribution) -> None:
        shape = given.batch_shape + given.event_shape
        if shape.numel() != 1:
            raise ValueError(f"the prior of {name} must be of one number, got shape {list(shape)}")
        if getattr(given.support, "is_discrete", False) or type(given).__name__ == "Delta":
            raise ValueError(f"the prior of {name} must be continuous, got {given}")
        self.name, self._given, self._shape = name, _moved(given), (1,) * len(shape)
        self.start_near(None)

    def log_density(self, logs: Tensor) -> Tensor:
        """Of the logarithm of the value."""
        prior, values = self._given, logs.exp().view(*logs.shape, *self._shape)
        density = prior.log_prob(values).view_as(logs) + logs
        inside = prior.support.check(values).view_as(logs)
        return density.where(inside, -math.inf).nan_to_num(-math.inf, -math.inf, -math.inf)

    def start_near(self, guess: float | None) -> float:
        """A value that suits both the prior and a rough guess."""
        for points in (2**9, 2**13, 2**20):  # a narrow support needs a fine grid
            logs = torch.linspace(-60, 60, points, dtype=torch.float64, device="cpu")
            for _ in range(2):
                score = self.log_density(logs)
                if guess is not None:
                    score -= ((logs - math.log(guess)) / _START_SPREAD) ** 2 / 2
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
        self._sd = self._given_x = 1 / math.sqrt(count + 0.1)  # of log t

    def reported(self, t: Tensor) -> Tensor:
        return self._unit * t ** (1 / self._power)

    def learn(self, relative_sd: float) -> None:
        """A prior may be far narrower than the likelihood."""
        self._sd = max(abs(self._power) * relative_sd, self._sd / 20)

    def table(self, suited: float) -> Tensor:
        """Its row of the kernels' `scales`, for steps that suit this t."""
        middle, width = math.log(suited), _WIDTH * self._sd
        even = torch.linspace(-1, 1, op.TABLE_STEPS + 1, dtype=torch.float64, device="cpu")
        logs = (middle + width * even / (1 - even.abs())).clamp(-_FARTHEST, _FARTHEST)
        density = self.prior.log_density(logs / self._power + math.log(self._unit))
        density[logs.abs() == _FARTHEST] = -math.inf
        density = (density - density.max()).nan_to_num(0).clamp_min(_NO_DENSITY)
        jump = _JUMP * min(self._given_x, 2 * self._sd)
        return torch.cat([even.new_tensor([self._count, jump, suited, middle, width]), density])
