"""Reading an optimizer's parameter groups."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

from torch import Tensor

from .. import arguments
from ..kernels.updates import Rule
from ..run.options import is_auto

Group = dict[str, Any]  # as in torch.optim, it may hold any key
Params = TypeVar("Params")


def rule_of(group: Group) -> Rule:
    """A group's settings, checked. Under `group["auto"]`, `lr` multiplies the adapted step size."""
    num_data = group["num_data"]
    if group.get("auto") and not arguments.number("temperature", group["temperature"]):
        raise ValueError("lr='auto' needs a temperature above 0. To find a mode, give lr a number")
    return Rule(
        arguments.number("lr", group["lr"]),
        arguments.momentum(group["momentum"]),
        arguments.number("temperature", group["temperature"]),
        1.0 if num_data is None else arguments.number("num_data", num_data, positive=True),
    )


def with_numeric_lr(settings: Group) -> Group:
    """Replace `lr="auto"` by `lr=1, auto=True`, since schedulers and loggers need a number."""
    lr = settings.get("lr")
    if isinstance(lr, str) and not is_auto(lr):
        raise TypeError(f"lr must be one number or 'auto', got {lr!r}")
    return settings | {"lr": 1.0, "auto": True} if is_auto(lr) else settings


def as_named_pairs(params: Params | Mapping[str, Tensor]) -> Params | list[tuple[str, Tensor]]:
    """A dict or a `ParameterDict` as the pairs that torch.optim takes; anything else as it is."""
    return list(params.items()) if hasattr(params, "items") else params


def each_parameter(groups: Sequence[Group]) -> Iterator[tuple[str, Tensor, Group]]:
    """Every parameter, frozen or not, with its name and group."""
    index = 0
    for group in groups:
        names = group.get("param_names")
        for position, p in enumerate(group["params"]):
            yield names[position] if names else f"param_{index}", p, group
            index += 1
