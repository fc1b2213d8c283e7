"""Records the operations that compute a loss and its gradient from the sites.

Recording happens at the dispatcher, below autograd. So a tape includes the backward pass, and holds
only ATen operations: nothing of Pyro or of a custom autograd function. Whatever does not depend on
the sites is computed once and stored as a constant.
"""

import bisect
import itertools
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from .rewrites import CONSTRUCTORS, tensors_within

Sites = dict[str, Tensor]
# Operations that read only the shape of their input, so that their result is a constant.
_SHAPE_ONLY = {"zeros_like", "ones_like", "full_like", "empty_like", "new_zeros", "new_ones"}
_SHAPE_ONLY |= {"new_full", "new_empty", "new_empty_strided", "is_same_size"}
# Methods that expose a tensor's values without passing through the dispatcher.
_ESCAPES = {"numpy", "tolist", "__array__", "__dlpack__", "data_ptr", "untyped_storage", "storage"}
# `torch.Tensor([a, b])` calls these with the dispatcher's modes switched off.
_READS = {"__float__", "__int__", "__index__", "__bool__", "__complex__", "item"}
_UNINITIALISED = {"empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided"}
_MAX_BYTES = 2**28  # limit on one chain's intermediate values, which recording keeps alive
_LOOKUPS = {"index", "index_select", "gather", "embedding"}  # read rows of their first input
_MAX_COPIED_TABLE_BYTES = 2**20
_MAX_UNROLLED_CUMPROD = 64  # longest cumprod that is rewritten as multiplications
_LIBRARIES = tuple(str(Path(torch.__file__).parents[1] / name) for name in ("torch", "pyro"))
_PACKAGE = str(Path(__file__).parents[1])


class Untraceable(Exception):
    """A tape of the loss would not be valid at other points. The message says why."""


def users_line(frames: Iterable[traceback.FrameSummary]) -> str:
    """Describe the innermost frame outside this package, torch and Pyro."""
    for frame in reversed(list(frames)):
        skipped = (*(f"{root}/" for root in (*_LIBRARIES, _PACKAGE)), "<frozen")
        if not Path(frame.filename).as_posix().startswith(skipped):
            return f"{Path(frame.filename).name}, line {frame.lineno}: {frame.line}"
    return "an unknown line"


class Geometry(NamedTuple):
    """How a tensor views its storage: the arguments of `as_strided`."""

    shape: torch.Size
    strides: tuple[int, ...]
    offset: int


class Ref(NamedTuple):
    """A tensor at the moment when an operation read or wrote it.

    Attributes:
        tensor: The tensor itself. Holding it keeps its storage's identity from being reused.
        storage: The identity of its storage, which its views share.
        geometry: How it viewed that storage.
        constant: A flat copy of the storage, or None if that depends on the sites.
    """

    tensor: Tensor
    storage: int
    geometry: Geometry
    constant: Tensor | None

    def value(self) -> Tensor:
        """The recorded value of a constant."""
        assert self.constant is not None
        return self.constant.as_strided(*self.geometry)


# A `Ref`, a list of arguments, or a plain value such as a number or a dtype. Only the operation's
# schema says which, so the type is dynamic.
Argument: TypeAlias = Any


class Operation(NamedTuple):
    """One call of an ATen operator, with a `Ref` in place of each tensor."""

    function: OpOverload
    name: str
    args: list[Argument]
    kwargs: dict[str, Argument]
    results: list[Ref]

    def read(self) -> list[Ref]:
        """Its tensor arguments."""
        return [v for v in flattened((*self.args, *self.kwargs.values())) if isinstance(v, Ref)]

    def written(self) -> list[Ref]:
        """The arguments that it writes into."""
        return _written(self.function, self.args, self.kwargs)

    @property
    def is_in_place(self) -> bool:
        """Whether it writes into its first argument."""
        schema = self.function._schema
        return schema.is_mutable and _is_written(schema.arguments[0])


class Tape(NamedTuple):
    """The operations from the sites to the loss and its gradients. None is a zero gradient."""

    inputs: dict[str, Ref]
    operations: list[Operation]
    loss: Ref
    gradients: dict[str, Ref | None]


def flattened(values: Iterable[object]) -> Iterator[object]:
    """The values, with one level of lists and tuples unpacked."""
    for value in values:
        if type(value) is list or type(value) is tuple:
            yield from value
        else:
            yield value


def _tensors(values: Iterable[object]) -> list[Tensor]:
    return [value for value in flattened(values) if isinstance(value, Tensor)]


def _is_written(argument: torch.Argument) -> bool:
    return argument.alias_info is not None and argument.alias_info.is_write


def _written(
    function: OpOverload, args: Sequence[Argument], kwargs: dict[str, Argument]
) -> list[Argument]:
    """The tensors, or their `Ref`s, that the operation's schema says it writes into."""
    if not function._schema.is_mutable:
        return []
    values = (
        args[position] if position < len(args) else kwargs.get(argument.name)
        for position, argument in enumerate(function._schema.arguments)
        if _is_written(argument)
    )
    return [value for value in flattened(values) if value is not None]


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata


class _Recorder(TorchDispatchMode):
    """Records each operation that has an input that depends on the sites."""

    def __init__(self, leaves: Iterable[Tensor]) -> None:
        super().__init__()
        self.operations: list[Operation] = []
        # Why the loss is untraceable. It is raised later, since the loss could catch an exception.
        self.obstacle: str | None = None
        self._varying: set[int] = set()  # storages that depend on the sites
        self._extents: list[tuple[int, int]] = []  # their first and last addresses, in order
        self._add_varying(leaves)
        self._inputs = set(self._varying)
        self._constants: dict[int, Tensor] = {}  # copies of the other storages
        self._borrowed: set[int] = set()  # the constants that are too large to copy
        # The storages of the copies. A freed one would pass its identity, and so its copy, on.
        self._originals: list[torch.UntypedStorage] = []
        self._bytes = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """torch would otherwise import its compiler for the first trace, which takes seconds."""
        return False

    def varies(self, tensor: Tensor) -> bool:
        if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
            return self.varies(torch._C._functorch.get_unwrapped(tensor))
        return tensor.layout == torch.strided and _storage(tensor) in self._varying

    def _add_varying(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            storage = tensor.untyped_storage()
            if storage._cdata not in self._varying and storage.nbytes():
                start = storage.data_ptr()
                bisect.insort(self._extents, (start, start + storage.nbytes() - 1))
            self._varying.add(storage._cdata)

    def _is_disguised(self, tensor: Tensor) -> bool:
        """Whether a new storage lies in the memory of a varying one, as after `to_dlpack`."""
        storage = tensor.untyped_storage()
        if storage._cdata in self._varying or not storage.nbytes():
            return False
        before = bisect.bisect_left(self._extents, (storage.data_ptr() + 1,))
        return before > 0 and storage.data_ptr() <= self._extents[before - 1][1]

    def mark_untraceable(self, reason: str) -> None:
        self.obstacle = self.obstacle or f"{reason} ({users_line(traceback.extract_stack())})"

    def ref(self, tensor: Tensor) -> Ref:
        storage, constant = _storage(tensor), None
        if not tensor.numel():  # it has no value that could vary
            constant = torch.empty(0, dtype=tensor.dtype, device="cpu")
        elif storage not in self._varying:
            if storage not in self._constants:
                size = tensor.untyped_storage().nbytes() // tensor.element_size()
                self._constants[storage] = tensor.detach().as_strided((size,), (1,), 0).clone()
                self._originals.append(tensor.untyped_storage())
                self._bytes += self._constants[storage].nbytes
            constant = self._constants[storage]
        geometry = Geometry(tensor.shape, tensor.stride(), int(tensor.storage_offset()))
        return Ref(tensor, storage, geometry, constant)

    def _borrow(self, table: Tensor) -> None:
        """Use a large table in place, since a step reads only a few of its rows."""
        storage, nbytes = _storage(table), table.untyped_storage().nbytes()
        if nbytes > _MAX_COPIED_TABLE_BYTES and storage not in {*self._constants, *self._varying}:
            size = nbytes // table.element_size()
            self._constants[storage] = table.detach().as_strided((size,), (1,), 0)
            self._borrowed.add(storage)

    def _argument(self, value: object) -> Argument:
        if type(value) is list or type(value) is tuple:
            return [self._argument(item) for item in value]
        return self.ref(value) if isinstance(value, Tensor) else value

    def __torch_dispatch__(
        self,
        function: OpOverload,
        types: object,
        args: tuple[object, ...] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        with torch._C.DisableTorchFunction():  # the recorder's own calls are not the loss's
            return self._record(function, args, kwargs or {})

    def _record(
        self, function: OpOverload, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> object:
        name = function._opname
        inputs = _tensors((*args, *kwargs.values()))
        if torch.Tag.nondeterministic_seeded in function.tags:
            self.mark_untraceable("it draws random numbers")
        if any(t.layout != torch.strided or t.is_complex() or not t.is_cpu for t in inputs):
            self.mark_untraceable("it uses a sparse or complex tensor, or another device")
        if self.obstacle:
            return function(*args, **kwargs)
        written = {_storage(tensor) for tensor in _written(function, args, kwargs)}
        if not self._borrowed.isdisjoint(written):
            self.mark_untraceable("it writes into its data")
        if not self._inputs.isdisjoint(written) and torch.Tag.inplace_view not in function.tags:
            self.mark_untraceable("it writes into a latent")
        if any(map(self._is_disguised, inputs)):
            self.mark_untraceable("a value that depends on a latent leaves torch")
        if name in _UNINITIALISED:  # so that two recordings have equal constants
            return function(*args, **kwargs).zero_()
        if self.obstacle or name in _SHAPE_ONLY:
            return function(*args, **kwargs)
        if self._varying.isdisjoint(_storage(tensor) for tensor in inputs if tensor.numel()):
            for storage in written:  # a constant changes, so its copy is stale
                self._constants.pop(storage, None)
            return function(*args, **kwargs)
        if name in _LOOKUPS:
            self._borrow(inputs[0])
        arg_refs = self._argument(args)
        kwarg_refs = {key: self._argument(value) for key, value in kwargs.items()}
        result = function(*args, **kwargs)
        returned = [value for value in flattened([result]) if value is not None]
        outputs = [value for value in returned if isinstance(value, Tensor)]
        if len(outputs) < len(returned):
            self.mark_untraceable("Python reads a value that depends on a latent")
        elif torch.Tag.dynamic_output_shape in function.tags and _shape_varies(name, arg_refs):
            self.mark_untraceable("a shape depends on a latent")
        elif any(output.layout != torch.strided for output in outputs):
            self.mark_untraceable("it uses a sparse tensor")
        elif not written.issubset(map(_storage, outputs)) or name in ("set_", "resize_"):
            self.mark_untraceable(f"a trace cannot follow what {name} writes")
        elif function.is_view and outputs and outputs[0].dtype != inputs[0].dtype:
            self.mark_untraceable("it views a latent as another dtype")
        elif not outputs or any(output.numel() for output in outputs):
            self._add_varying(outputs)
            results = [self.ref(output) for output in outputs]
            self.operations.append(Operation(function, name, arg_refs, kwarg_refs, results))
            self._bytes += 0 if function.is_view else sum(output.nbytes for output in outputs)
            if self._bytes > _MAX_BYTES:
                self.obstacle = "its tensors are so large that a trace would save nothing"
        return result


def _shape_varies(name: str, args: list[Argument]) -> bool:
    """Whether an operation tagged `dynamic_output_shape` has a shape that the sites change."""
    if name == "masked_select":
        return args[1].constant is None
    if name != "index":
        return True
    return any(i and i.constant is None and i.tensor.dtype == torch.bool for i in args[1])


def _copied_out(name: str, args: Sequence[object], kwargs: dict[str, object]) -> Iterable[Tensor]:
    """The tensors whose values a call reads behind the dispatcher's back."""
    if name in _ESCAPES:
        return _tensors(args[:1])
    if name in CONSTRUCTORS or name == "new":
        return tensors_within([v for v in (*args, *kwargs.values()) if not isinstance(v, Tensor)])
    if name in ("__getitem__", "__setitem__"):  # a list among the indices becomes a tensor
        indices = args[1] if isinstance(args[1], tuple) else args[1:2]
        return tensors_within([v for v in (*indices, *args[2:]) if not isinstance(v, Tensor)])
    return ()


class _EscapeDetector(TorchFunctionMode):
    """Catches values that leave torch without passing the dispatcher, and unrolls `cumprod`."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[Any] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        name = getattr(function, "__name__", "")
        if any(map(self._recorder.varies, _copied_out(name, args, kwargs or {}))):
            self._recorder.mark_untraceable("a value that depends on a latent leaves torch")
        elif name in _READS and self._recorder.varies(args[0]):
            self._recorder.mark_untraceable("Python reads a value that depends on a latent")
        if name == "cumprod" and len(args) == 2 and not kwargs:
            rows = args[0].unbind(args[1]) if args[0].dim() else ()
            if 0 < len(rows) <= _MAX_UNROLLED_CUMPROD and args[0].is_floating_point():
                # torch's own gradient searches for zeros, which is several times the work.
                return torch.stack(list(itertools.accumulate(rows, torch.mul)), args[1])
        return function(*args, **(kwargs or {}))


def record(loss: Callable[[Sites], Tensor], x: Sites, indices: Sites | None = None) -> Tape:
    """Record `loss` and the gradient of its sum at `x`, keeping the strides of `x`.

    `indices` are further inputs of the loss and of the tape, which have no gradient.

    Raises:
        Untraceable: If the loss is random, reads the sites' values in Python, or cannot be
            recorded for another reason.
    """
    leaves = {name: value.detach().clone().requires_grad_() for name, value in x.items()}
    given = leaves | {name: index.clone() for name, index in (indices or {}).items()}
    recorder = _Recorder(given.values())
    inputs = {name: recorder.ref(value) for name, value in given.items()}
    try:
        with torch.enable_grad(), recorder:
            with _EscapeDetector(recorder):
                value = loss(given)
            grads: Sequence[Tensor | None] = [None] * len(leaves)
            if value.requires_grad:
                # Passing `grad_outputs` instead would import SymPy, which takes half a second.
                total = value.sum() if value.dim() else value
                grads = torch.autograd.grad(total, [*leaves.values()], allow_unused=True)
    except (RuntimeError, TypeError) as error:
        # The caller has already run the loss eagerly, so the recording caused this error.
        raise Untraceable(f"recording it failed ({error})") from None
    if recorder.obstacle:
        raise Untraceable(recorder.obstacle)
    gradients = {
        name: None if grad is None else recorder.ref(grad)
        for name, grad in zip(leaves, grads, strict=True)
    }
    return Tape(inputs, recorder.operations, recorder.ref(value), gradients)
