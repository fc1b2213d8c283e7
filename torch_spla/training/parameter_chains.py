"""What a collector watches: chains of named tensors that may belong to a module."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from torch import Tensor, nn

from ..adaptation.auto_lr import AutoLRAdapter
from ..mcmc.chains import Chains, Sites
from ..posterior.sums import Estimates, Statistics
from ..terms.stein import PotentialGradient


class ParameterChains(Chains):
    seed: int
    adapter: AutoLRAdapter
    streams: dict[str, int]  # of each site
    module: nn.Module | None

    def buffers(self) -> Sites:
        """The module's floating-point buffers, for each chain."""
        raise NotImplementedError

    def potential_gradients(self) -> Iterator[tuple[str, Tensor, PotentialGradient]]:
        """Each site's name, position and slope, from the gradients just computed.

        Not under lr="auto", which has the kinetic temperature: batches that are drawn without
        replacement depend on the position, and spoil the bias check.
        """
        raise NotImplementedError

    @property
    def is_auto(self) -> bool:
        raise NotImplementedError

    @property
    def has_hidden_layers(self) -> bool:
        """Then many weights give one function, and chains need not agree on them."""
        return sum(x.dim() > 2 for x in self.positions().values()) > 1

    def temperatures(self) -> dict[str, float]:
        raise NotImplementedError

    def statistics(self, estimates: Mapping[str, Estimates]) -> dict[str, Statistics]:
        """An element that is held, as a padding row is, has no bias check."""
        like, heat, found = self.like_a_draw() | self.buffers(), self.temperatures(), {}
        for name, site in estimates.items():
            whole = Statistics.of(site, like[name].dtype, heat.get(name, 1.0))
            bias, error = (v.masked_fill(whole.std == 0, math.nan) for v in whole[-2:])
            found[name] = whole._replace(bias=bias, bias_error=error)
        return found

    def describe(self) -> dict[str, Any]:
        info = super().describe()
        if (heat := self.adapter.temperature()) is not None:
            info["kinetic_temperature"] = heat
        if self.is_auto and self.has_hidden_layers:
            info["sites_are_judged"] = False
        return info

    def problems(self) -> list[str]:
        return self.adapter.problems({stream: name for name, stream in self.streams.items()})
