"""Recording the operations that lead from the sites to the loss and gradient.

The record is taken below autograd, so it holds the backward pass too, and nothing of Pyro or of a
custom autograd function. Whatever does not depend on the sites is computed once, as a constant.
"""

import itertools
import traceback
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

Sites = dict[str, Tensor]
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones"}
_SHAPE_ONLY |= {"new_full", "new_empty", "new_empty_strided", "is_same_size"}
_LEAVE_TORCH = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr"}
_MAX_BYTES = 2**28  # of one chain's intermediate values, which recording keeps alive
_MAX_UNROLLED = 64
_LIBRARIES = tuple(str(Path(torch.__file__).parents[1] / name) for name in ("torch", "pyro"))
_OURS = str(Path(__file__).parents[1])


class Untraceable(Exception):
    """One path through the loss does not stand for all. The message says why."""


def users_line(frames: Iterable[traceback.FrameSummary]) -> str:
    """The innermost of the frames that is neither ours nor torch's nor Pyro's."""
    for frame in reversed(list(frames)):
        skipped = (*(f"{root}/" for root in (*_LIBRARIES, _OURS)), "<frozen")
        if not Path(frame.filename).as_posix().startswith(skipped):
            return f"{Path(frame.filename).name}, line {frame.lineno}: {frame.line}"
    return "an unknown line"


class Ref(NamedTuple):
    """A tensor as an operation met it. `constant` is a copy of its storage, unless that varies."""

    tensor: Tensor
    storage: int
    geometry: tuple[torch.Size, tuple[int, ...], Any]
    constant: Tensor | None

    def value(self) -> Tensor:
        assert self.constant is not None
        return self.constant.as_strided(*self.geometry)


class Operation(NamedTuple):
    function: Any
    name: str
    args: list[Any]
    kwargs: dict[str, Any]
    results: list[Ref]


class Tape(NamedTuple):
    inputs: dict[str, Ref]
    operations: list[Operation]
    loss: Ref
    gradients: dict[str, Ref | None]


def flattened(values: Iterable[Any]) -> Iterator[Any]:
    for value in values:
        if type(value) in (list, tuple):
            yield from value
        else:
            yield value


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


class _Recorder(TorchDispatchMode):
    def __init__(self, leaves: Iterable[Tensor]) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        self.varying = {_storage(leaf) for leaf in leaves}
        self.obstacle: str | None = None  # noted and not raised, which the loss could catch
        self._copies: dict[int, Tensor] = {}
        self._bytes = 0

    def refuse(self, why: str) -> None:
        self.obstacle = self.obstacle or f"{why} ({users_line(traceback.extract_stack())})"

    def ref(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return [self.ref(item) for item in value]
        if not isinstance(value, Tensor):
            return value
        storage, constant = _storage(value), None
        if storage not in self.varying:
            if storage not in self._copies:
                size = value.untyped_storage().nbytes() // value.element_size()
                self._copies[storage] = value.detach().as_strided((size,), (1,), 0).clone()
                self._bytes += self._copies[storage].nbytes
            constant = self._copies[storage]
        return Ref(value, storage, (value.shape, value.stride(), value.storage_offset()), constant)

    def __torch_dispatch__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, function._opname
        tensors = [v for v in flattened((*args, *kwargs.values())) if isinstance(v, Tensor)]
        if torch.Tag.nondeterministic_seeded in function.tags:
            self.refuse("it draws random numbers")
        if any(t.layout != torch.strided or t.is_complex() or not t.is_cpu for t in tensors):
            self.refuse("it uses a sparse or complex tensor, or another device")
        if self.obstacle or name in _SHAPE_ONLY:
            return function(*args, **kwargs)
        written = []
        if function._schema.is_mutable:
            written = [_storage(t) for t in flattened([kwargs.get("out", args[0])])]
        if self.varying.isdisjoint(map(_storage, tensors)):
            for storage in written:
                self._copies.pop(storage, None)
            return function(*args, **kwargs)
        given, named = self.ref(args), {key: self.ref(value) for key, value in kwargs.items()}
        result = function(*args, **kwargs)
        outputs = [] if result is None else [v for v in flattened([result]) if v is not None]
        if not all(isinstance(output, Tensor) for output in outputs):
            self.refuse("Python reads a value that depends on a latent")
        elif torch.Tag.dynamic_output_shape in function.tags and _shape_varies(name, given):
            self.refuse("a shape depends on a latent")
        else:
            self.varying.update(map(_storage, outputs))
            self.operations.append(Operation(function, name, given, named, self.ref(outputs)))
            self._bytes += 0 if function.is_view else sum(output.nbytes for output in outputs)
            if self._bytes > _MAX_BYTES:
                self.obstacle = "its tensors are so large that a trace would save nothing"
        return result


def _shape_varies(name: str, args: list[Any]) -> bool:
    if name != "index":
        return True
    return any(i and i.constant is None and i.tensor.dtype == torch.bool for i in args[1])


class _Exits(TorchFunctionMode):
    """Values can leave torch without passing its dispatcher."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(function, "__name__", "")
        if name in _LEAVE_TORCH and _storage(args[0]) in self.recorder.varying:
            self.recorder.refuse("a value that depends on a latent leaves torch")
        if name == "cumprod" and len(args) == 2 and not kwargs:
            rows = args[0].unbind(args[1]) if args[0].dim() else ()
            if 0 < len(rows) <= _MAX_UNROLLED and args[0].is_floating_point():
                # torch's own gradient searches for zeros, which has no compiled form.
                return torch.stack(list(itertools.accumulate(rows, torch.mul)), args[1])
        return function(*args, **(kwargs or {}))


def record(loss: Callable[[Sites], Tensor], x: Sites) -> Tape:
    """The tape of `loss`, and of the gradient of its sum, at `x` with the strides that it has."""
    leaves = {name: value.detach().clone().requires_grad_() for name, value in x.items()}
    recorder = _Recorder(leaves.values())
    inputs = {name: recorder.ref(leaf) for name, leaf in leaves.items()}
    try:
        with torch.enable_grad(), recorder:
            with _Exits(recorder):
                value = loss(leaves)
            grads: Any = [None] * len(leaves)
            if value.requires_grad:
                ones = value.new_ones(()).expand_as(value)
                grads = torch.autograd.grad(value, [*leaves.values()], ones, allow_unused=True)
    except (RuntimeError, TypeError) as error:  # the loss has run unrecorded
        raise Untraceable(f"recording it failed ({error})") from None
    if recorder.obstacle:
        raise Untraceable(recorder.obstacle)
    gradients = dict(zip(leaves, recorder.ref(grads), strict=True))
    return Tape(inputs, recorder.operations, recorder.ref(value), gradients)
