"""CPU tensors that claim to be on MPS, and are as strict as that device is.

They have no float64 and no NumPy view, and do not mix with the CPU's. Work on them is counted.
"""

import contextlib
import weakref

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

DEVICE = torch.device("mps")
_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "equal", "allclose"}
_MAY_MIX = {"copy_", "__setitem__", "__getitem__", "to", "type_as", "view_as", "expand_as"}
_MAY_MIX |= {"_has_compatible_shallow_copy_type", "__set__"}


def _storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


class Pretence(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self._held, self.operations, self.reads = weakref.WeakSet(), 0, 0

    def _holds(self, value):
        return isinstance(value, torch.Tensor) and _storage(value) in self._held

    def launch(self, launch, *given, **constants):
        self.operations += 1
        with torch._C.DisableTorchFunction():
            assert all(self._holds(v) for v in given if isinstance(v, torch.Tensor) and v.numel())
            launch(*given, **constants)

    def _destination(self, name, args, kwargs):
        """True for the device, False for another, and None if the call names none."""
        if name == "cpu":
            return False
        named = [kwargs.get("device"), *(args[1:2] if name == "to" else ())]
        for value in named:
            if isinstance(value, torch.Tensor):
                return self._holds(value)
            if isinstance(value, str | torch.device):
                return torch.device(value).type == DEVICE.type
        return None

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        tensors = [v for v in tree_leaves((args, kwargs)) if isinstance(v, torch.Tensor)]
        held = [tensor for tensor in tensors if self._holds(tensor)]
        if name == "__get__" and held:
            answers = {"device": DEVICE, "is_cpu": False, "is_mps": True}
            if (attribute := getattr(function.__self__, "__name__", "")) in answers:
                return answers[attribute]
        if name == "_parse_to":
            return function(*args, **kwargs)
        if held and name in ("numpy", "__array__"):
            raise TypeError("a tensor on the device has no NumPy view")
        if held and name not in _MAY_MIX and any(t.dim() and not self._holds(t) for t in tensors):
            raise RuntimeError(f"{name} has tensors on the device and on the CPU")
        there = self._destination(name, args, kwargs)
        if there:
            kwargs |= {"device": "cpu"} if kwargs.get("device") is not None else {}
            args = ["cpu" if isinstance(v, str | torch.device) else v for v in args]
        result = function(*args, **kwargs)
        is_move = there is not None and args and isinstance(args[0], torch.Tensor)
        if is_move and there != self._holds(args[0]) and _storage(result) is _storage(args[0]):
            result = result.clone()
        is_copy = name in ("copy_", "__setitem__")
        if is_copy:
            there = self._holds(args[0])
        self.reads += bool(held) and (name in _READS or there is False)
        made = [v for v in tree_leaves(result) if isinstance(v, torch.Tensor)]
        if there or (there is None and held):
            if any(tensor.dtype == torch.float64 for tensor in made):
                raise TypeError(f"{name} gives float64, which the device lacks")
            is_new = any(not self._holds(tensor) for tensor in made) and name != "__get__"
            is_write = name.endswith("_") and name[0] != "_" or name.startswith("__i") or is_copy
            self.operations += (is_new and "empty" not in name) or is_write
            self._held.update(map(_storage, made))
        return result


@contextlib.contextmanager
def pretending():
    class Generator(torch.Generator):
        def __new__(cls, device="cpu"):
            return real("cpu")

    real = torch.Generator
    with pytest.MonkeyPatch.context() as patch, Pretence() as pretence:
        patch.setattr(torch, "Generator", Generator)
        patch.setattr(torch.mps, "get_rng_state", lambda device: None)
        patch.setattr(torch.mps, "set_rng_state", lambda state, device: None)
        yield pretence
