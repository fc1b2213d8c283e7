"""A tape run again with torch, for all chains at once."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from .tape import Ref, Sites, Tape, flattened


class _Slot(int):
    """The place of a value that varies."""


def _through_a_copy(function: Any, target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """`vmap` has no rule for many operations in place."""
    return target.copy_(function(target, *args, **kwargs))


class Replay:
    def __init__(self, tape: Tape) -> None:
        # By place in memory, since autograd hands a saved tensor back as a new object.
        self._slots: dict[tuple[Any, ...], _Slot] = {}
        self._inputs = {name: self._new_slot(ref) for name, ref in tape.inputs.items()}
        self._steps = []
        for function, name, args, kwargs, results in tape.operations:
            if name.endswith("_") and torch.Tag.pointwise in function.tags:
                function = functools.partial(_through_a_copy, getattr(torch.ops.aten, name[:-1]))
            given = self._argument(args), {key: self._argument(v) for key, v in kwargs.items()}
            self._steps.append((function, name, *given, [self._new_slot(r) for r in results]))
        self._loss = self._argument(tape.loss)
        self._gradients = {n: self._argument(g) for n, g in tape.gradients.items() if g is not None}
        self._names = list(tape.inputs)
        last_uses = {
            slot: index
            for index, (_, _, args, kwargs, _) in enumerate(self._steps)
            for slot in flattened((*args, *kwargs.values()))
            if isinstance(slot, _Slot)
        }
        kept = {v for v in (self._loss, *self._gradients.values()) if isinstance(v, _Slot)}
        self._freed: list[list[int]] = [[] for _ in self._steps]
        for slot in last_uses.keys() - kept:
            self._freed[last_uses[slot]].append(slot)
        del self._slots

    def _new_slot(self, ref: Ref) -> _Slot:
        return self._slots.setdefault((ref.storage, ref.geometry), _Slot(len(self._slots)))

    def _argument(self, value: Any) -> Any:
        if isinstance(value, Ref):
            if value.constant is not None:
                return value.value()
            return self._slots[value.storage, value.geometry]
        return [self._argument(item) for item in value] if isinstance(value, list) else value

    def _one_chain(self, x: Sites) -> tuple[Tensor, Sites]:
        values: dict[int, Tensor] = {slot: x[name].clone() for name, slot in self._inputs.items()}
        zero = torch.zeros_like(next(iter(x.values()))).sum()  # mapped, unlike a constant
        failed = zero

        def read(value: Any) -> Any:
            if isinstance(value, _Slot):
                return values[value]
            return [read(item) for item in value] if isinstance(value, list) else value

        for (function, name, args, kwargs, slots), freed in zip(
            self._steps, self._freed, strict=True
        ):
            given = read(args)
            if name == "_linalg_check_errors":  # it would raise for all the chains
                failed = failed + torch.where(given[0].any(), math.nan, 0.0)
                continue
            if name.endswith("_") and not isinstance(args[0], _Slot):
                given[0] = given[0] + zero.to(given[0].dtype)
            result = function(*given, **{key: read(value) for key, value in kwargs.items()})
            values.update(
                zip(slots, (v for v in flattened([result]) if v is not None), strict=True)
            )
            for slot in freed:
                del values[slot]
        return read(self._loss) + failed, {n: read(g) for n, g in self._gradients.items()}

    def __call__(self, x: Sites) -> tuple[Tensor, dict[str, Tensor | None]]:
        with torch.no_grad():
            loss, gradients = torch.func.vmap(self._one_chain)(x)
        return loss, {name: gradients.get(name) for name in self._names}
