"""A collector's running sums: full ones, or light ones for a large network."""

import copy
from collections.abc import Mapping
from typing import TypeVar, cast

from torch import Tensor
from torch.optim.optimizer import StateDict

from ..mcmc.chains import Chains, Sites
from ..posterior import diagnostics
from ..posterior.moments import Moments
from ..posterior.sums import Statistics, TensorSums
from ..terms.stein import Field, PotentialGradient

# The most elements of a tensor that a light bias check uses. A prime, to spread them over columns.
_MAX_CHECKED = 4093
_Value = TypeVar("_Value")
_Sums = TypeVar("_Sums", Moments, TensorSums)


class Tallies:
    """Running sums of the draws, on the CPU.

    Full ones are a `TensorSums` for each site. Light ones are only a mean and a variance for each
    element, plus, if `checks_bias`, a `TensorSums` of a subset of the elements.
    """

    def __init__(self, is_light: bool, checks_bias: bool) -> None:
        self._is_light, self._checks_bias, self.draws = is_light, checks_bias, 0
        self._moments: dict[str, Moments] = {}
        self._sums: dict[str, TensorSums] = {}

    def _optional_subset(self, x: _Value) -> _Value:
        return cast(_Value, self._subset(x)) if isinstance(x, Tensor) else x

    def _subset(self, x: Tensor) -> Tensor:
        """The elements that `TensorSums` follows, on the CPU."""
        if self._is_light:
            x = x.reshape(len(x), -1)[:, :: x[0].numel() // _MAX_CHECKED + 1]
        return x.cpu()

    def add_draw(self, draw: Sites) -> None:
        for name, x in draw.items():
            if self._is_light:
                if name not in self._moments:
                    self._moments[name] = Moments(x)
                self._moments[name].add_draw(x)
            if self._checks_bias or not self._is_light:
                x = self._subset(x)
                if name not in self._sums:
                    self._sums[name] = TensorSums(x)
                self._sums[name].add_draw(x)
        self.draws += 1

    def wants_gradients(self, every: int) -> bool:
        """Whether the next draw is one of those that the bias check uses."""
        return self._checks_bias and bool(self._sums) and (self.draws + 1) % every == 0

    def add_gradient(self, name: str, x: Tensor, gradient: PotentialGradient) -> None:
        field = (
            None if gradient.field is None else Field(*map(self._optional_subset, gradient.field))
        )
        subset = PotentialGradient(
            self._optional_subset(gradient.total), self._optional_subset(gradient.unknown), field
        )
        self._sums[name].add_gradient(self._subset(x), subset)

    def statistics(self, chains: Chains) -> dict[str, Statistics]:
        if self._is_light:
            return {name: site.statistics() for name, site in self._moments.items()}
        return chains.statistics({name: site.estimates() for name, site in self._sums.items()})

    def problems(self, temperatures: Mapping[str, float]) -> list[str]:
        """The bias check of light sums, which `statistics` leaves out."""
        problems = []
        for name, temperature in temperatures.items() if self._is_light and self._sums else ():
            site = Statistics.of(
                self._sums[name].estimates(), self._sums[name].first.dtype, temperature
            )
            moves = site.std > 0
            problems += diagnostics.bias_problems(
                name, site.bias[moves], site.bias_error[moves], True
            )
        return problems

    def state_dict(self) -> StateDict:
        held: dict[str, Mapping[str, Moments | TensorSums]] = {
            "moments": self._moments,
            "sums": self._sums,
        }
        state = {
            key: {name: v.state_dict() for name, v in sites.items()} for key, sites in held.items()
        }
        return copy.deepcopy(state) | {"draws": self.draws}

    def restored(self, state: StateDict) -> "Tallies":
        """New tallies of the same kind, with the sums in `state`."""

        def rebuilt(kind: type[_Sums], fields: StateDict) -> _Sums:
            return kind.from_state_dict({key: _on_cpu(value) for key, value in fields.items()})

        tallies = Tallies(self._is_light, self._checks_bias)
        tallies.draws = int(state["draws"])
        tallies._moments = {name: rebuilt(Moments, v) for name, v in state["moments"].items()}
        tallies._sums = {name: rebuilt(TensorSums, v) for name, v in state["sums"].items()}
        return tallies


def _on_cpu(value: object) -> object:
    if isinstance(value, list):
        return [_on_cpu(item) for item in value]
    return value.to("cpu", copy=True) if isinstance(value, Tensor) else value
