"""The options of a run, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from numpy.typing import ArrayLike

from .. import arguments
from ..mcmc.chains import Sites
from ..posterior.draws import DEFAULT_MAX_BYTES

AUTO = "auto"
DEFAULT_MAX_STEPS = 50_000


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


@dataclass(frozen=True)
class Options:
    """The keywords of `torch_spla.sample`, which describes them."""

    num_samples: int | None = None
    num_chains: int | None = None
    warmup_steps: int = 0
    thin: int | None = None
    lr: float | str = AUTO
    momentum: float | str | None = AUTO
    preconditioner: Mapping[str, ArrayLike] | str | None = AUTO
    exact: bool | str = AUTO
    max_steps: int = DEFAULT_MAX_STEPS
    max_bytes: int = DEFAULT_MAX_BYTES
    progress: bool = True

    def __post_init__(self) -> None:
        clean: dict[str, object] = {
            "warmup_steps": arguments.count("warmup_steps", self.warmup_steps, 0),
            "max_steps": arguments.count("max_steps", self.max_steps),
            "max_bytes": arguments.count("max_bytes", self.max_bytes),
        }
        for name in ("num_samples", "num_chains", "thin"):
            if getattr(self, name) is not None:
                clean[name] = arguments.count(name, getattr(self, name))
        if not is_auto(self.lr):
            clean["lr"] = arguments.number("lr", self.lr, positive=True)
        if not is_auto(self.momentum):
            clean["momentum"] = arguments.momentum(self.momentum)
        if isinstance(self.preconditioner, Mapping):
            clean["preconditioner"] = {
                name: arguments.weights(f"preconditioner[{name!r}]", value, positive=True)
                for name, value in self.preconditioner.items()
            }
        elif self.preconditioner is not None and not is_auto(self.preconditioner):
            raise TypeError("preconditioner must be 'auto', None or a dict of site -> variances")
        if not (is_auto(self.exact) or isinstance(self.exact, bool)):
            raise ValueError(f"exact must be 'auto', True or False, got {self.exact!r}")
        vars(self).update(clean)

    @property
    def is_tuned_by_hand(self) -> bool:
        return not all(map(is_auto, (self.lr, self.momentum, self.preconditioner)))

    def fixed_variances(self, x: Sites) -> Sites:
        """The part of the preconditioner that the user gave, for the chains `x`."""
        if isinstance(self.preconditioner, str):
            return {}
        chosen = dict.fromkeys(x, 1.0) if self.preconditioner is None else self.preconditioner
        given = {name: torch.as_tensor(value) for name, value in chosen.items()}
        for name, value in given.items():
            if name not in x:
                raise ValueError(f"preconditioner has {name!r}, but the sites are {list(x)}")
            arguments.broadcasts_to(f"preconditioner[{name!r}]", value, x[name].shape[1:])
        return {name: value.to(x[name]).expand_as(x[name][0]) for name, value in given.items()}
