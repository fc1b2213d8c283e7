"""What a sampler keeps for each parameter: a master copy and a velocity."""

from collections.abc import Iterable, Mapping, MutableMapping

import torch
from torch import Tensor

from ..kernels.updates import Rule


class ParameterStates:
    """A view of an optimiser's `state`. What it gives has a leading dimension of one chain."""

    def __init__(self, state: MutableMapping[Tensor, dict[str, Tensor]]) -> None:
        self._state = state

    def position(self, p: Tensor) -> Tensor:
        """`p` as one chain. Half precision would round the noise away, so it has a float32 copy."""
        if p.element_size() >= 4:
            return p.detach()[None]
        state = self._state[p]
        if "master" not in state:
            state["master"] = p.detach().float()
        master = state["master"]
        # Where someone else has written to the parameter, follow them.
        master.copy_(torch.where(master.to(p.dtype) == p, master, p.detach()))
        return master[None]

    def velocity(self, p: Tensor, x: Tensor, rule: Rule) -> Tensor | None:
        if rule.momentum is None:
            return None
        state = self._state[p]
        if "velocity" not in state:
            state["velocity"] = torch.zeros_like(x[0])
        return state["velocity"][None]

    def restore(self, params: Iterable[Tensor], saved: Iterable[Mapping[str, Tensor]]) -> None:
        """torch would cast to the parameter's dtype, which loses half precision's extra bits."""
        for p, state in zip(params, saved, strict=True):
            dtype = torch.promote_types(p.dtype, torch.float32)
            for key, value in state.items():
                if key != "master" or dtype != p.dtype:
                    self._state[p][key] = torch.empty_like(p, dtype=dtype).copy_(value)


def gradient(p: Tensor, x: Tensor) -> Tensor | None:
    """The gradient that `p` holds, to go with its position `x`."""
    return None if p.grad is None else p.grad.to(x.dtype).unsqueeze(0)
