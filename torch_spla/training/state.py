"""The tensors that a sampler keeps for each parameter in the optimizer's `state`.

| key | what | when |
|---|---|---|
| "master" | A float32 copy | For a half-precision parameter |
| "velocity" | BAOAB's velocity, or Adam's first moment | With momentum, or lr="auto" |
| "curvature" | The running mean of the squared gradient | With lr="auto" |
"""

from collections.abc import Iterable, Mapping, MutableMapping

import torch
from torch import Tensor

from .shards import local


def as_real(tensor: Tensor) -> Tensor:
    """A complex tensor as a real one with a last dimension of 2. A real tensor as it is."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


class ParameterStates:
    """A view of an optimizer's `state`. Its tensors have a leading chain dimension of size 1."""

    def __init__(self, state: MutableMapping[Tensor, dict[str, Tensor]]) -> None:
        self._state = state

    def position(self, p: Tensor) -> Tensor:
        """`p` as one chain. Half precision would round the noise away, so it has a float32 copy."""
        own = as_real(local(p.detach()))
        if own.element_size() >= 4:
            return own[None]
        master = self.get(p, "master")
        # Elements that were changed outside the sampler overwrite the master copy.
        return master.copy_(torch.where(master.to(own.dtype) == own, master, own))

    def write_back(self, p: Tensor, x: Tensor) -> None:
        """Round the position `x` into `p`, if it is a master copy."""
        if (own := as_real(local(p.detach()))).dtype != x.dtype:
            own.copy_(x[0])

    def get(self, p: Tensor, key: str) -> Tensor:
        """Zeros at first. It is sharded like `p`, so that distributed checkpoints save it all."""
        state = self._state[p]
        if key not in state:
            own = as_real(p.detach())
            state[key] = torch.zeros_like(own, dtype=torch.promote_types(own.dtype, torch.float32))
        return local(state[key])[None]

    def restore(self, params: Iterable[Tensor], saved: Iterable[Mapping[str, Tensor]]) -> None:
        """Load in at least float32. torch would round the tensors to the parameter's dtype."""
        for p, state in zip(params, saved, strict=True):
            own = as_real(p.detach())
            dtype = torch.promote_types(own.dtype, torch.float32)
            for key, value in state.items():
                if key != "master" or dtype != own.dtype:
                    self._state[p][key] = torch.empty_like(own, dtype=dtype).copy_(value)


def gradient(p: Tensor, x: Tensor) -> Tensor | None:
    """`p.grad`, with the shape and the dtype of its position `x`."""
    return None if p.grad is None else as_real(local(p.grad)).to(x.dtype).unsqueeze(0)
