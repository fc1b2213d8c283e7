"""Types for the messages that Pyro passes to its effect handlers."""

from collections.abc import Callable
from typing import TypeAlias, TypedDict, cast

from pyro.distributions import TorchDistribution
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.runtime import Message
from pyro.poutine.util import site_is_subsample
from torch import Tensor

BoundModel: TypeAlias = Callable[[], object]  # a model with its arguments filled in


class SampleSite(TypedDict):
    """The fields of Pyro's `Message` at a sample site, where fewer of them are optional.

    `value` is None until the site is observed, set by a handler, or drawn.
    """

    name: str
    fn: TorchDistribution
    args: tuple[object, ...]
    kwargs: dict[str, object]
    value: Tensor
    is_observed: bool
    done: bool
    scale: Tensor | float
    mask: Tensor | bool | None
    infer: dict[str, object]
    cond_indep_stack: tuple[CondIndepStackFrame, ...]


def is_plate(site: SampleSite) -> bool:
    """Whether this is the site at which a `pyro.plate` draws its indices."""
    return site_is_subsample(cast(Message, site))
