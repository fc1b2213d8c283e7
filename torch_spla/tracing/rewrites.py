"""Replaces calls that would cut autograd, or stop a trace or `vmap`, by calls of equal value."""

import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor
from torch.overrides import TorchFunctionMode

from .python_state import is_users_module

# Functions that copy numbers into a new tensor, each with the position of those numbers.
CONSTRUCTORS = {"tensor": 0, "as_tensor": 0, "asarray": 0, "new_tensor": 1}
_CUTS = {"detach", "detach_", "item", "__float__", "tolist", "numpy", "__array__"}
_NUMBERS = {bool, int, float}
_GET_DATA = Tensor.data.__get__  # type: ignore[attr-defined]


def tensors_within(data: object) -> Iterator[Tensor]:
    """The tensors in lists and tuples of any depth."""
    if isinstance(data, Tensor):
        yield data
    elif isinstance(data, list | tuple) and not _NUMBERS.issuperset(map(type, data)):
        for item in data:
            yield from tensors_within(item)


def _dtype_of(data: object) -> torch.dtype:
    """The dtype that `torch.tensor` infers."""
    if isinstance(data, list | tuple) and data:
        return functools.reduce(torch.promote_types, map(_dtype_of, data))
    return (data if isinstance(data, Tensor) else torch.as_tensor(data)).dtype


def _stacked(data: object, dtype: torch.dtype, device: torch.device) -> Tensor:
    if isinstance(data, Tensor):
        return data.reshape(()).to(device, dtype)
    if isinstance(data, list | tuple) and data:
        return torch.stack([_stacked(item, dtype, device) for item in data])
    return torch.as_tensor(data, dtype=dtype, device=device)


def _constructed(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Tensor | None:
    """A differentiable result of one of `CONSTRUCTORS`. None leaves the call to torch."""
    position = CONSTRUCTORS[name]
    data = args[position] if len(args) > position else kwargs.get("data")
    tensors = list(tensors_within(data))
    # A model that asks for a new leaf of autograd gets one.
    if not tensors or len(args) > position + 1 or kwargs.get("requires_grad"):
        return None
    dtype = kwargs.get("dtype") or (args[0].dtype if position else _dtype_of(data))
    device = kwargs.get("device") or (args[0] if position else tensors[0]).device
    if isinstance(data, Tensor):
        return data.to(device, dtype, copy=True) if name in ("tensor", "new_tensor") else None
    return _stacked(data, dtype, device) if all(t.numel() == 1 for t in tensors) else None


def _fills_by_mask(target: Tensor, mask: object, value: object) -> bool:
    """Whether this is `target[mask] = number`."""
    if not (isinstance(mask, Tensor) and mask.dtype == torch.bool and type(value) in _NUMBERS):
        return False
    return mask.device == target.device and mask.shape == target.shape[: mask.dim()]


class Rewrites(TorchFunctionMode):
    """Inside, `torch.tensor([a, b])` stacks, and `x.data[mask] = 0` can be mapped over chains.

    Attributes:
        saw_cut: Whether the user's code did something that may hide a part from autograd.
    """

    saw_cut = False

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[Any] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        name, kwargs = getattr(function, "__name__", ""), kwargs or {}
        is_data = name == "__get__" and function == _GET_DATA
        if is_data or name in _CUTS:
            self.saw_cut |= is_users_module(sys._getframe(1).f_globals.get("__name__"))
        elif name == "_set_grad_enabled":
            self.saw_cut = True
        if name in CONSTRUCTORS:
            if (result := _constructed(name, args, kwargs)) is not None:
                return result
        elif name == "__setitem__" and _fills_by_mask(*args):
            target, mask, value = args
            target.masked_fill_(mask[(..., *[None] * (target.dim() - mask.dim()))], value)
            return None
        elif is_data and is_batchedtensor(args[0]):
            return args[0].detach()
        return function(*args, **kwargs)
