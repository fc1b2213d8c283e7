"""What a sampler keeps for each parameter: a master copy, a velocity and a curvature."""

from collections.abc import Iterable, Mapping, MutableMapping

import torch
from torch import Tensor

from .shards import local


def as_real(tensor: Tensor) -> Tensor:
    """A complex number is two real ones, in a last dimension."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


class ParameterStates:
    """A view of an optimiser's `state`. What it gives has a leading dimension of one chain."""

    def __init__(self, state: MutableMapping[Tensor, dict[str, Tensor]]) -> None:
        self._state = state

    def position(self, p: Tensor) -> Tensor:
        """`p` as one chain. Half precision would round the noise away, so it has a float32 copy."""
        own = as_real(local(p.detach()))
        if own.element_size() >= 4:
            return own[None]
        master = self.get(p, "master")
        # Where someone else has written to the parameter, follow them.
        return master.copy_(torch.where(master.to(own.dtype) == own, master, own))

    def write_back(self, p: Tensor, x: Tensor) -> None:
        if (own := as_real(local(p.detach()))).dtype != x.dtype:
            own.copy_(x[0])

    def get(self, p: Tensor, key: str) -> Tensor:
        """Sharded as `p` is, so that distributed checkpoints save all of it."""
        state = self._state[p]
        if key not in state:
            own = as_real(p.detach())
            state[key] = torch.zeros_like(own, dtype=torch.promote_types(own.dtype, torch.float32))
        return local(state[key])[None]

    def restore(self, params: Iterable[Tensor], saved: Iterable[Mapping[str, Tensor]]) -> None:
        """torch would cast to the parameter's dtype, which loses half precision's extra bits."""
        for p, state in zip(params, saved, strict=True):
            own = as_real(p.detach())
            dtype = torch.promote_types(own.dtype, torch.float32)
            for key, value in state.items():
                if key != "master" or dtype != own.dtype:
                    self._state[p][key] = torch.empty_like(own, dtype=dtype).copy_(value)


def gradient(p: Tensor, x: Tensor) -> Tensor | None:
    """The gradient that `p` holds, to go with its position `x`."""
    return None if p.grad is None else as_real(local(p.grad)).to(x.dtype).unsqueeze(0)
