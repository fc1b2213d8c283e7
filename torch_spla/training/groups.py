"""Reading an optimiser's parameter groups."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from .. import arguments
from ..kernels.updates import Rule

Group = dict[str, Any]


def rule_of(group: Mapping[str, Any]) -> Rule:
    num_data = group["num_data"]
    return Rule(
        arguments.number("lr", group["lr"]),
        arguments.momentum(group["momentum"]),
        arguments.number("temperature", group["temperature"]),
        1.0 if num_data is None else arguments.number("num_data", num_data, positive=True),
    )


def named(params: Any) -> Any:
    return list(params.items()) if hasattr(params, "items") else params


def each_parameter(groups: Sequence[Group]) -> Iterator[tuple[str, Tensor, Group]]:
    """Every parameter, frozen or not, with its name and group."""
    index = 0
    for group in groups:
        names = group.get("param_names")
        for position, p in enumerate(group["params"]):
            yield names[position] if names else f"param_{index}", p, group
            index += 1
