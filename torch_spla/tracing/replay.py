"""Replays a tape with torch, for all chains at once."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .tape import Argument, Geometry, Operation, Ref, Sites, Tape, Untraceable, flattened

_PLAIN = [None, None, 0]  # a loss's last arguments: no weights, and no reduction


class _Slot(int):
    """The key, in a replay's table of values, of a tensor that depends on the sites."""


class _Step(NamedTuple):
    """An operation whose tensor arguments are slots or constants."""

    function: Callable[..., Tensor | Sequence[Tensor | None]]
    args: list[Argument]
    kwargs: dict[str, Argument]
    results: list[_Slot]
    writes_to_constant: bool
    layouts: dict[_Slot, Geometry]  # the results that must be laid out as they were recorded
    freed: list[_Slot]  # the values that no later step reads


def _in_place_by_copy(
    function: Callable[..., Tensor], target: Tensor, *args: object, **kwargs: object
) -> Tensor:
    """Run an in-place operation out of place, since `vmap` has no rule for many of them."""
    return target.copy_(function(target, *args, **kwargs))


def _nan_if_failed(info: Tensor, *_: object, **__: object) -> Tensor:
    """Replaces the error check of `torch.linalg`, which would raise for all the chains."""
    return torch.where(info.any(), math.nan, 0.0)


def _logistic_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """`binary_cross_entropy_with_logits` in three passes, where `vmap` would make a dozen."""
    return (1 - labels) * logits - torch.nn.functional.logsigmoid(logits)


def _log_sigmoid_backward(grad: Tensor, x: Tensor, _: Tensor) -> Tensor:
    return grad * torch.sigmoid(-x)


def _mish_backward(grad: Tensor, x: Tensor) -> Tensor:
    gate = torch.nn.functional.softplus(x, threshold=40).tanh()
    return grad * (gate + x * x.sigmoid() * (1 - gate * gate))


def _log_ndtr(x: Tensor) -> Tensor:
    t = x * math.sqrt(0.5)
    return torch.where(x < -1, (torch.special.erfcx(-t) / 2).log() - t * t, (-t.erfc() / 2).log1p())


# For these `vmap` would print a warning at each call, and most would run one chain at a time.
_SUBSTITUTES: dict[str, Callable[..., Tensor]] = {
    "log_sigmoid_backward": _log_sigmoid_backward,
    "mish_backward": _mish_backward,
    "special_log_ndtr": _log_ndtr,
}
_BY_COPY = {"tril_", "triu_", "cumsum_", "eq_", "ne_", "lt_", "le_", "gt_", "ge_"}


def _share_across_chains(value: object) -> object:
    """Broadcast a constant that all chains share, so that it cannot change the result's strides."""
    if not (isinstance(value, Tensor) and value.dim() > 1 and len(value) > 1):
        return value
    return value[:1].expand_as(value) if (value == value[0]).all() else value


def _laid_out(value: Tensor, geometry: Geometry, chains: Tensor) -> Tensor:
    """A copy for each of the `chains`, with the recorded strides and the chains outermost."""
    empty = chains.new_empty_strided(geometry.shape, geometry.strides, dtype=value.dtype)
    return empty.copy_(value)


def _read(value: Argument, values: dict[int, Tensor]) -> Argument:
    """The argument with each slot replaced by its tensor."""
    if type(value) is _Slot:
        return values[value]
    return [_read(item, values) for item in value] if type(value) is list else value


class Replay:
    """Evaluates a tape's loss and gradients at sites of shape `[chains, ...]`.

    Args:
        tape: A tape of one chain, which `vmap` maps over the chains.
        is_batched: Whether the tape was instead recorded for all the chains at once.

    Raises:
        Untraceable: If the tape cannot be replayed.
    """

    def __init__(self, tape: Tape, is_batched: bool = False) -> None:
        self._is_batched = is_batched
        self._geometries = {name: ref.geometry[:2] for name, ref in tape.inputs.items()}
        # Keyed by storage and geometry, since autograd returns a saved tensor as a new object.
        self._slots: dict[tuple[int, Geometry], _Slot] = {}
        self._failures: list[_Slot] = []
        self._inputs = {name: self._slot(ref) for name, ref in tape.inputs.items()}
        # `as_strided` addresses memory, so it is right only in the layout that was recorded.
        self._addressed = {
            op.args[0].storage for op in tape.operations if op.name.startswith("as_strided")
        }
        self._input_layouts = self._layouts(tape.inputs.values())
        self._steps = [self._step(op) for op in tape.operations if op.name != "detach"]
        self._loss = self._argument(tape.loss)
        self._gradients = {n: self._argument(g) for n, g in tape.gradients.items() if g is not None}
        read_later = {v for v in (self._loss, *self._gradients.values()) if isinstance(v, _Slot)}
        for step in reversed(self._steps):
            for slot in flattened((*step.args, *step.kwargs.values())):
                if isinstance(slot, _Slot) and slot not in read_later:
                    read_later.add(slot)
                    step.freed.append(slot)

    def _slot(self, ref: Ref) -> _Slot:
        return self._slots.setdefault((ref.storage, ref.geometry), _Slot(len(self._slots)))

    def _layouts(self, refs: Iterable[Ref]) -> dict[_Slot, Geometry]:
        """The geometries of those tensors that begin a storage which is later addressed."""
        first = [ref for ref in refs if ref.storage in self._addressed]
        self._addressed -= {ref.storage for ref in first}
        return {self._slot(ref): ref.geometry for ref in first}

    def _argument(self, value: Argument) -> Argument:
        if isinstance(value, Ref):
            if value.constant is not None:
                return value.value()
            if (value.storage, value.geometry) not in self._slots:
                raise Untraceable("it writes into a constant through another view of it")
            return self._slots[value.storage, value.geometry]
        return [self._argument(item) for item in value] if isinstance(value, list) else value

    def _is_batch_of_rows(self, indices: list[Ref | None]) -> bool:
        """Whether the only index is an input, which is a vector with no negative element."""
        first, *others = indices
        if others or first is None:
            return False
        return self._slots.get((first.storage, first.geometry)) in self._inputs.values()

    def _step(self, operation: Operation) -> _Step:
        function: Callable[..., Tensor | Sequence[Tensor | None]] = operation.function
        name = operation.name
        twin = getattr(torch.ops.aten, name[:-1], None) if operation.is_in_place else None
        args = self._argument(operation.args)
        kwargs = {key: self._argument(value) for key, value in operation.kwargs.items()}
        results = [self._slot(ref) for ref in operation.results]
        if name == "_linalg_check_errors":
            self._failures.append(_Slot(-1 - len(self._failures)))
            function, results = _nan_if_failed, self._failures[-1:]
        elif name == "index" and self._is_batch_of_rows(operation.args[1]):
            function, args = torch.index_select, [args[0], 0, args[1][0]]  # several times faster
        elif name == "binary_cross_entropy_with_logits" and operation.args[2:] == _PLAIN:
            function, args = _logistic_loss, args[:2]
        elif name in _SUBSTITUTES and not (self._is_batched or kwargs):
            function = _SUBSTITUTES[name]
        elif name in ("addmm", "addmv", "baddbmm") and kwargs.get("beta") == 0:
            ignored = operation.args[0]  # `vmap` would multiply it by zero, which keeps a NaN
            args[0] = ignored.tensor.new_zeros(ignored.geometry.shape)
        elif name in _BY_COPY and twin is not None:
            function = functools.partial(_in_place_by_copy, twin)
        elif torch.Tag.inplace_view in operation.function.tags and twin is not None:
            function = twin  # the slot of the old geometry keeps its tensor
        elif torch.Tag.pointwise in operation.function.tags:
            if twin is not None:
                function = functools.partial(_in_place_by_copy, twin)
            elif self._is_batched:
                args = [_share_across_chains(value) for value in args]
        writes_to_constant = operation.is_in_place and not isinstance(args[0], _Slot)
        layouts = self._layouts(operation.results)
        return _Step(function, args, kwargs, results, writes_to_constant, layouts, [])

    def _run(self, x: Sites) -> tuple[Tensor, Sites]:
        values: dict[int, Tensor] = {slot: x[name] for name, slot in self._inputs.items()}
        chains = next(iter(x.values()))
        for slot, geometry in self._input_layouts.items():
            values[slot] = _laid_out(values[slot], geometry, chains)
        for function, args, kwargs, results, writes_to_constant, layouts, freed in self._steps:
            inputs = _read(args, values)
            if writes_to_constant:  # each chain needs its own copy to write to
                recorded = Geometry(inputs[0].shape, inputs[0].stride(), 0)
                inputs[0] = _laid_out(inputs[0], recorded, chains)
            output = function(
                *inputs, **{key: _read(value, values) for key, value in kwargs.items()}
            )
            if isinstance(output, Tensor):
                values[results[0]] = output
            else:
                values.update(zip(results, (v for v in output if v is not None), strict=True))
            for slot, geometry in layouts.items():
                values[slot] = _laid_out(values[slot], geometry, chains)
            for slot in freed:
                del values[slot]
        loss = sum((values[slot] for slot in self._failures), _read(self._loss, values))
        return loss, {name: _read(slot, values) for name, slot in self._gradients.items()}

    def fits(self, x: Sites) -> bool:
        """Whether `x` has the shapes and strides with which the tape was recorded."""
        return self._geometries == {name: (v.shape, v.stride()) for name, v in x.items()}

    def __call__(
        self, x: Sites, indices: Sites | None = None
    ) -> tuple[Tensor, dict[str, Tensor | None]]:
        """`indices` are the inputs that all chains share, if the tape has any."""

        def run(sites: Sites) -> tuple[Tensor, Sites]:
            return self._run(sites | (indices or {}))

        with torch.no_grad():
            loss, gradients = (run if self._is_batched else torch.func.vmap(run))(x)
        return loss, {name: gradients.get(name) for name in x}
