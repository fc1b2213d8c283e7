"""A collector's running sums: whole, or light enough for a large network."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

from torch import Tensor

from ..mcmc.chains import Chains, Sites
from ..posterior import diagnostics
from ..posterior.moments import Moments
from ..posterior.sums import Statistics, TensorSums
from ..terms.stein import Field, PotentialGradient

_PROBED = 4093  # elements of a tensor; a prime, so that they are not all in one column
_Sums = TypeVar("_Sums", Moments, TensorSums)


class Tallies:
    """Light ones have the moments of every element, and at most the bias check of a few."""

    def __init__(self, is_light: bool, checks_bias: bool) -> None:
        self._is_light, self._checks_bias, self.draws = is_light, checks_bias, 0
        self._moments: dict[str, Moments] = {}
        self._sums: dict[str, TensorSums] = {}

    def _probed(self, x: Any) -> Any:
        if not isinstance(x, Tensor):
            return x
        if self._is_light:
            x = x.reshape(len(x), -1)[:, :: x[0].numel() // _PROBED + 1]
        return x.cpu()

    def add_draw(self, draw: Sites) -> None:
        for name, x in draw.items():
            if self._is_light:
                if name not in self._moments:
                    self._moments[name] = Moments(x)
                self._moments[name].add_draw(x)
            if self._checks_bias or not self._is_light:
                x = self._probed(x)
                if name not in self._sums:
                    self._sums[name] = TensorSums(x)
                self._sums[name].add_draw(x)
        self.draws += 1

    def wants_gradients(self, every: int) -> bool:
        return self._checks_bias and bool(self._sums) and (self.draws + 1) % every == 0

    def add_gradient(self, name: str, x: Tensor, slope: PotentialGradient) -> None:
        field = None if slope.field is None else Field(*map(self._probed, slope.field))
        probed = PotentialGradient(self._probed(slope.total), self._probed(slope.unknown), field)
        self._sums[name].add_gradient(self._probed(x), probed)

    def statistics(self, chains: Chains) -> dict[str, Statistics]:
        if self._is_light:
            return {name: site.statistics() for name, site in self._moments.items()}
        return chains.statistics({name: site.estimates() for name, site in self._sums.items()})

    def problems(self, temperatures: Mapping[str, float]) -> list[str]:
        """What the statistics will not show."""
        found = []
        for name, heat in temperatures.items() if self._is_light and self._sums else ():
            site = Statistics.of(self._sums[name].estimates(), self._sums[name].first.dtype, heat)
            moves = site.std > 0
            found += diagnostics.bias_problems(name, site.bias[moves], site.bias_error[moves], True)
        return found

    def state_dict(self) -> dict[str, Any]:
        held: dict[str, Any] = {"moments": self._moments, "sums": self._sums}
        state = {
            key: {name: v.state_dict() for name, v in sites.items()} for key, sites in held.items()
        }
        return copy.deepcopy(state) | {"draws": self.draws}

    def restored(self, state: Mapping[str, Any]) -> "Tallies":
        def rebuilt(kind: type[_Sums], fields: Mapping[str, Any]) -> _Sums:
            return kind.from_state_dict({key: _on_cpu(value) for key, value in fields.items()})

        twin = Tallies(self._is_light, self._checks_bias)
        twin.draws = int(state["draws"])
        twin._moments = {name: rebuilt(Moments, v) for name, v in state["moments"].items()}
        twin._sums = {name: rebuilt(TensorSums, v) for name, v in state["sums"].items()}
        return twin


def _on_cpu(value: Any) -> Any:
    if isinstance(value, list):
        return [_on_cpu(item) for item in value]
    return value.to("cpu", copy=True) if isinstance(value, Tensor) else value
