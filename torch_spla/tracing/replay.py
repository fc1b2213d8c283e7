"""A tape run again with torch, for all chains at once."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .tape import Operation, Ref, Sites, Tape, Untraceable, flattened


class _Slot(int):
    """The place of a value that varies."""


class _Step(NamedTuple):
    function: Callable[..., Any]
    args: list[Any]
    kwargs: dict[str, Any]
    results: list[_Slot]
    fills_a_constant: bool
    freed: list[_Slot]  # the values that no later step reads


def _through_a_copy(function: Any, target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """`vmap` has no rule for many operations in place."""
    return target.copy_(function(target, *args, **kwargs))


def _failure(info: Tensor, *_: Any, **__: Any) -> Tensor:
    """In place of the check of `torch.linalg`, which would raise for all the chains."""
    return torch.where(info.any(), math.nan, 0.0)


def _one_row(value: Any) -> Any:
    """A constant that is the same for all chains, stored once: it then leaves the layout alone."""
    is_repeated = isinstance(value, Tensor) and value.dim() > 1 and len(value) > 1
    return value[:1].expand_as(value) if is_repeated and (value == value[0]).all() else value


def _read(value: Any, values: dict[int, Tensor]) -> Any:
    if type(value) is _Slot:
        return values[value]
    return [_read(item, values) for item in value] if type(value) is list else value


class Replay:
    """The tape is of one chain and is mapped, or with `is_batched` it is of all of them."""

    def __init__(self, tape: Tape, is_batched: bool = False) -> None:
        self._is_batched = is_batched
        self._geometries = {name: ref.geometry[:2] for name, ref in tape.inputs.items()}
        # By place in memory, since autograd hands a saved tensor back as a new object.
        self._slots: dict[Any, _Slot] = {}
        self._failures: list[_Slot] = []
        self._inputs = {name: self._slot(ref) for name, ref in tape.inputs.items()}
        self._steps = [self._step(op) for op in tape.operations if op.name != "detach"]
        self._loss = self._argument(tape.loss)
        self._gradients = {n: self._argument(g) for n, g in tape.gradients.items() if g is not None}
        later = {v for v in (self._loss, *self._gradients.values()) if isinstance(v, _Slot)}
        for step in reversed(self._steps):
            for slot in flattened((*step.args, *step.kwargs.values())):
                if isinstance(slot, _Slot) and slot not in later:
                    later.add(slot)
                    step.freed.append(slot)

    def _slot(self, ref: Ref) -> _Slot:
        return self._slots.setdefault((ref.storage, ref.geometry), _Slot(len(self._slots)))

    def _argument(self, value: Any) -> Any:
        if isinstance(value, Ref):
            if value.constant is not None:
                return value.value()
            if (value.storage, value.geometry) not in self._slots:
                raise Untraceable("it writes into a constant through another view of it")
            return self._slots[value.storage, value.geometry]
        return [self._argument(item) for item in value] if isinstance(value, list) else value

    def _step(self, operation: Operation) -> _Step:
        function, name = operation.function, operation.name
        args = self._argument(operation.args)
        kwargs = {key: self._argument(value) for key, value in operation.kwargs.items()}
        results = [self._slot(ref) for ref in operation.results]
        if name == "_linalg_check_errors":
            self._failures.append(_Slot(-1 - len(self._failures)))
            function, results = _failure, self._failures[-1:]
        elif torch.Tag.pointwise in function.tags:
            if name.endswith("_"):
                function = functools.partial(_through_a_copy, getattr(torch.ops.aten, name[:-1]))
            elif self._is_batched:
                args = [_one_row(value) for value in args]
        fills_a_constant = name.endswith("_") and not isinstance(args[0], _Slot)
        return _Step(function, args, kwargs, results, fills_a_constant, [])

    def _run(self, x: Sites) -> tuple[Tensor, Sites]:
        values: dict[int, Tensor] = {slot: x[name] for name, slot in self._inputs.items()}
        for function, args, kwargs, results, fills_a_constant, freed in self._steps:
            given = _read(args, values)
            if fills_a_constant:  # it needs a copy for each chain
                empty = next(iter(x.values())).new_empty(given[0].shape, dtype=given[0].dtype)
                given[0] = empty.copy_(given[0])
            found = function(*given, **{key: _read(value, values) for key, value in kwargs.items()})
            if isinstance(found, Tensor):
                values[results[0]] = found
            else:
                values.update(zip(results, (v for v in found if v is not None), strict=True))
            for slot in freed:
                del values[slot]
        loss = sum((values[slot] for slot in self._failures), _read(self._loss, values))
        return loss, {name: _read(slot, values) for name, slot in self._gradients.items()}

    def fits(self, x: Sites) -> bool:
        return self._geometries == {name: (v.shape, v.stride()) for name, v in x.items()}

    def __call__(self, x: Sites) -> tuple[Tensor, dict[str, Tensor | None]]:
        with torch.no_grad():
            loss, gradients = (self._run if self._is_batched else torch.func.vmap(self._run))(x)
        return loss, {name: gradients.get(name) for name in self._inputs}
