"""Finds state in Python that a loss changes when it is called, which a trace would freeze.

A counter may pick a new batch only at every hundredth call, so equal results prove little. This
compares what the loss can reach, before and after a call.
"""

import functools
import hashlib
import itertools
import random
import sys
import types
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch


class _Limits(NamedTuple):
    """How much is looked at. The nearest objects come first."""

    objects: int = 5000
    items: int = 100  # of one container
    array_elements: int = 4096  # a larger array is data


_LIMITS = _Limits()
# The functions, classes and modules of these packages are not searched. Their instances are.
_LIBRARIES = {"torch", "numpy", "scipy", "pyro", "torch_spla", *sys.stdlib_module_names}


def is_users_module(module: str | None) -> bool:
    return (module or "").partition(".")[0] not in _LIBRARIES


def _names(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that the code names, with those of its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _used_by(function: types.FunctionType) -> Iterator[object]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # the variable has no value yet
            continue
    if is_users_module(function.__globals__.get("__name__")):
        yield from (function.__defaults__, function.__kwdefaults__, vars(function))
        names = list(_names(function.__code__))
        for value in map(function.__globals__.get, names):
            if isinstance(value, types.ModuleType) and is_users_module(value.__name__):
                yield from map(vars(value).get, names)
            yield value


def _reached_from(value: object) -> Iterable[object]:
    if isinstance(value, types.FunctionType):
        return _used_by(value)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, types.BuiltinMethodType | types.MethodWrapperType):
        return [value.__self__]
    if isinstance(value, functools.partial):
        return value.func, value.args, value.keywords
    if isinstance(value, dict | list | tuple | deque):
        items = value.values() if isinstance(value, dict) else value
        return itertools.islice(items, _LIMITS.items)
    if isinstance(value, type):
        return (
            [*vars(value).values(), *value.__bases__] if is_users_module(value.__module__) else ()
        )
    if isinstance(value, types.ModuleType | torch.Tensor):
        return ()
    slots = (s for s in vars(type(value)).values() if isinstance(s, types.MemberDescriptorType))
    in_slots = (getattr(value, slot.__name__, None) for slot in slots)
    is_users = is_users_module(type(value).__module__)
    return [getattr(value, "__dict__", None), *((type(value), *in_slots) if is_users else ())]


def _summary(value: object) -> object:
    """What is compared of the object itself."""
    if isinstance(value, int | float | str | np.generic):
        return repr(value)
    if isinstance(value, dict | list | set | deque):
        return len(value)
    if isinstance(value, torch.Tensor):
        return id(value), 0 if value.is_inference() else value._version
    if isinstance(value, np.ndarray) and value.size <= _LIMITS.array_elements:
        return hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if isinstance(value, np.random.RandomState):
        return [_summary(part) for part in value.get_state()]
    if isinstance(value, random.SystemRandom) or (
        isinstance(value, Iterator) and not hasattr(value, "write")
    ):
        return object()  # its position cannot be read, so it counts as changed
    return value.getstate() if isinstance(value, random.Random) else None


def _snapshot(root: object) -> tuple[list[object], list[object]]:
    """The summaries, and the objects, which must stay alive for their ids to be compared."""
    queue = deque([root])
    seen: dict[int, object] = {}
    summaries: list[object] = [random.getstate(), [*map(_summary, np.random.get_state())]]
    while queue and len(seen) < _LIMITS.objects:
        value = queue.popleft()
        summaries.append(_summary(value))
        if id(value) not in seen and not isinstance(value, int | float | str | None):
            seen[id(value)] = value
            queue.extend(_reached_from(value))
    return summaries, list(seen.values())


def changes_state(function: object, call: Callable[[], object]) -> bool:
    """Whether `call` changes what `function` can reach, or NumPy's or Python's generator."""
    before = _snapshot(function)
    call()
    return _snapshot(function)[0] != before[0]
