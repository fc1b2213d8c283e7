"""The interface that a `DrawCollector` reads: chains whose sites are trainable parameters."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from ..adaptation.auto_lr import AutoLRAdapter
from ..mcmc.chains import Chains, Sites
from ..posterior.sums import Estimates, Statistics
from ..terms.stein import PotentialGradient
from .kinetic_temperature import mean_temperature, temperature_problems


class ParameterChains(Chains):
    """The base of `SamplerChain` and `ModuleChains`."""

    seed: int
    adapter: AutoLRAdapter
    streams: dict[str, int]  # each site's `Key.stream`
    module: nn.Module | None

    def buffers(self) -> Sites:
        """The module's floating-point buffers, for each chain."""
        raise NotImplementedError

    def potential_gradients(self) -> Iterator[tuple[str, Tensor, PotentialGradient]]:
        """Each site's name, position and gradient of the whole potential, for the bias check.

        Under lr="auto" the kinetic temperature replaces that check. Batches that are drawn without
        replacement are correlated with the position, which would invalidate it.
        """
        raise NotImplementedError

    def temperatures(self) -> dict[str, float]:
        """The temperature that the user asked for, by site."""
        raise NotImplementedError

    @property
    def is_auto(self) -> bool:
        """Whether every site has lr="auto"."""
        raise NotImplementedError

    @property
    def has_hidden_layers(self) -> bool:
        """Whether there are several weight matrices, so that the weights are not identifiable."""
        return sum(x.dim() > 2 for x in self.positions().values()) > 1

    def statistics(self, estimates: Mapping[str, Estimates]) -> dict[str, Statistics]:
        """An element that never moves, such as one in a padding row, gets NaN for its bias."""
        like, temperatures = self.like_a_draw() | self.buffers(), self.temperatures()
        statistics = {}
        for name, site_estimates in estimates.items():
            site = Statistics.of(site_estimates, like[name].dtype, temperatures.get(name, 1.0))
            is_fixed = site.std == 0
            statistics[name] = site._replace(
                bias=site.bias.masked_fill(is_fixed, math.nan),
                bias_error=site.bias_error.masked_fill(is_fixed, math.nan),
            )
        return statistics

    def describe(self) -> dict[str, Any]:
        info = super().describe()
        if measured := self.adapter.kinetic_temperatures():
            info["kinetic_temperature"] = mean_temperature(measured.values())
        if self.is_auto and self.has_hidden_layers:
            info["sites_are_judged"] = False
        return info

    def problems(self) -> list[str]:
        names = {stream: name for name, stream in self.streams.items()}
        return temperature_problems(self.adapter.kinetic_temperatures(), names)
