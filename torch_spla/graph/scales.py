"""`lam` and `sigma` as sites: their priors, and their draws given x."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

_POINTS = 64  # of a lattice, which then spans about ten conditional sds
_SPACING = (0.05, 0.3)  # in those sds
_START_SPREAD = 0.5  # how far, on the log scale, a first guess is trusted


def is_prior(value: Any) -> bool:
    return isinstance(value, Distribution)


def _moved(value: Any, like: Tensor) -> Any:
    """A distribution, or any part of one, in the dtype and on the device of `like`, unchecked."""
    if isinstance(value, Tensor):
        return value.detach().to(like.dtype).to(like.device) if value.is_floating_point() else value
    if isinstance(value, list | tuple):
        return type(value)(_moved(item, like) for item in value)
    if type(value).__module__.endswith(("transforms", "constraints")) or is_prior(value):
        twin = copy.copy(value)
        vars(twin).update({name: _moved(part, like) for name, part in vars(twin).items()})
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
        self.name, self._given, self._shape = name, given, (1,) * len(shape)
        self._twins: dict[Any, Distribution] = {}
        self.start_near(None)

    def log_density(self, logs: Tensor) -> Tensor:
        """Of the logarithm of the value."""
        if (key := (logs.dtype, logs.device)) not in self._twins:
            self._twins[key] = _moved(self._given, logs)
        prior, values = self._twins[key], logs.exp().view(*logs.shape, *self._shape)
        density = prior.log_prob(values).view_as(logs) + logs
        inside = prior.support.check(values).view_as(logs)  # type: ignore[union-attr]
        return density.where(inside, -math.inf).nan_to_num(-math.inf, -math.inf, -math.inf)

    def start_near(self, guess: float | None) -> float:
        """A value that suits both the prior and a rough guess."""
        for points in (2**9, 2**13, 2**20):  # a narrow support needs a fine grid
            logs = torch.linspace(-60, 60, points, dtype=torch.float64)
            for _ in range(2):
                score = self.log_density(logs)
                if guess is not None:
                    score -= ((logs - math.log(guess)) / _START_SPREAD) ** 2 / 2
                best, spacing = float(logs[score.argmax()]), float(logs[1] - logs[0])
                logs = best + spacing / 64 * torch.arange(-64, 65, dtype=torch.float64)
            if score.max() > -math.inf:
                return math.exp(best)
        raise ValueError(f"the prior of {self.name} has no density on the positive numbers")


class Scale:
    """Each chain's value s, whose likelihood is t^count * exp(-t * total) for t = s^power.

    A draw is from a lattice of random spacing in which the present value has a random place. That
    leaves the law exactly as it is, for any prior, and never waits for the device.
    """

    def __init__(self, prior: Prior, start: Tensor, power: int, count: float) -> None:
        self.prior, self.logs, self._power, self._count = prior, start.log(), power, count
        self.sd = self._widest = 1 / (abs(power) * math.sqrt(count + 0.1))
        self._points = torch.arange(_POINTS, device=start.device).to(start.dtype)

    def draw(self, total: Tensor, generator: torch.Generator | None) -> None:
        logs = self.logs[:, None]
        chance = torch.rand(len(logs), 3, generator=generator, dtype=logs.dtype, device=logs.device)
        place, width, pick = chance.split(1, 1)
        spacing = self.sd * (_SPACING[0] + (_SPACING[1] - _SPACING[0]) * width)
        moves = (self._points - (place * _POINTS).floor()) * spacing
        lattice, exponents = logs + moves, self._power * moves
        pull = total[:, None] * (self._power * logs).exp()
        score = self.prior.log_density(lattice) + self._count * exponents - pull * exponents.expm1()
        below = (score.softmax(1).cumsum(1)[:, :-1] <= pick).sum(1, keepdim=True)
        self.logs = lattice.gather(1, below)[:, 0]

    def learn(self, relative_sd: float) -> None:
        """A prior may be far narrower than the likelihood."""
        self.sd = min(self._widest, 2 * relative_sd)
