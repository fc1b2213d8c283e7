"""The diagnostic of `lr="auto"`: whether the velocities have the variance that they should."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from ..adaptation.auto_lr import KineticTemperature


@dataclass(frozen=True)
class TemperatureLimits:
    """Kinetic temperatures that are reported. The target is 1."""

    hot: float = 1.5
    hot_in_one_tensor: float = 3.0
    cold: float = 0.6
    # Each limit is widened by this many standard errors.
    standard_errors: int = 4
    # A velocity decorrelates in some tens of steps, so this many measurements count as one.
    correlated_measurements: int = 8


LIMITS = TemperatureLimits()


def mean_temperature(parameters: Collection[KineticTemperature]) -> float:
    """The mean over all elements."""
    return sum(p.mean * p.elements for p in parameters) / sum(p.elements for p in parameters)


def _tolerance(parameters: Collection[KineticTemperature]) -> float:
    """The relative error to allow in their mean. A squared standard normal has variance 2."""
    effective_size = sum(
        p.elements * max(p.measurements / LIMITS.correlated_measurements, 1) for p in parameters
    )
    return LIMITS.standard_errors * math.sqrt(2 / effective_size)


def temperature_problems(
    by_stream: Mapping[int, KineticTemperature], names: Mapping[int, str]
) -> list[str]:
    """A message if the chain is too hot or too cold. `names` has the site of each stream."""
    if not by_stream:
        return []
    overall, tolerance = mean_temperature(by_stream.values()), _tolerance(by_stream.values())
    stream, hottest = max(
        by_stream.items(), key=lambda item: item[1].mean / (1 + _tolerance([item[1]]))
    )
    has_hot_tensor = hottest.mean > LIMITS.hot_in_one_tensor * (1 + _tolerance([hottest]))
    if has_hot_tensor or not overall <= LIMITS.hot * (1 + tolerance):  # NaN counts as hot
        return [
            f"the chain runs hot: its kinetic temperature is {overall:.2g} where 1 is right, and "
            f"{hottest.mean:.2g} in {names.get(stream, stream)!r}. The draws are too far "
            "apart, as the gradients grew after warm-up. Make that longer."
        ]
    if overall < LIMITS.cold * (1 - tolerance):
        return [
            f"the chain runs cold: its kinetic temperature is {overall:.2g} where 1 is right, so "
            "the draws are too close together. Make warm-up longer."
        ]
    return []
