"""Sends a kernel's `info` and warnings from `MCMC`'s worker processes to the parent process.

`MCMC` copies the kernel into each worker, and returns only each chain's draws and diagnostics. So
the rest is attached to the pickle of the diagnostics, and is delivered when the parent loads that.
"""

import contextlib
import multiprocessing
import os
import uuid
import warnings
import weakref
from collections.abc import Callable, Iterator
from typing import TypeAlias

Record: TypeAlias = dict[str, object]  # a chain's diagnostics, or a kernel's `info`
_HeldWarning: TypeAlias = tuple[str, type[Warning]]
_RECEIVERS: "dict[str, weakref.WeakMethod[Callable[[Record], None]]]" = {}


class Home:
    """A link from a kernel, or a copy of it, to the process that created it.

    It is pickled with the kernel, so its name and attributes are part of a stored format.

    Args:
        receive: A bound method of the kernel, which gets each worker's `info`. It is held weakly.
    """

    def __init__(self, receive: Callable[[Record], None]) -> None:
        key = uuid.uuid4().hex
        self._pid, self._key = os.getpid(), key
        self._warnings: list[_HeldWarning] = []
        _RECEIVERS[key] = weakref.WeakMethod(receive, lambda _: _RECEIVERS.pop(key, None))

    @property
    def in_other_process(self) -> bool:
        return os.getpid() != self._pid

    @property
    def in_worker(self) -> bool:
        """Whether this is a worker of `MCMC`, which names each by the number of its chain."""
        return self.in_other_process and multiprocessing.current_process().name.isdigit()

    @contextlib.contextmanager
    def holding_warnings(self) -> Iterator[None]:
        """In a worker, collect warnings for `send` and do not show them."""
        if not self.in_worker:
            yield
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)  # the parent's filters decide
            yield
        self._warnings += [(str(warning.message), warning.category) for warning in caught]

    def send(self, diagnostics: Record, info: Record) -> Record:
        """Return the diagnostics. In a worker, attach `info` and the held warnings to them."""
        if not self.in_worker:
            return diagnostics
        return _WorkerDiagnostics(diagnostics, self._key, info, list(dict.fromkeys(self._warnings)))


class _WorkerDiagnostics(dict[str, object]):
    """Diagnostics that call `_deliver` when they are unpickled."""

    def __init__(
        self, diagnostics: Record, key: str, info: Record, held: list[_HeldWarning]
    ) -> None:
        super().__init__(diagnostics)
        self._attached = (key, info, held)

    def __reduce__(self) -> tuple[Callable[..., Record], tuple[object, ...]]:
        return _deliver, (dict(self), *self._attached)


def _deliver(diagnostics: Record, key: str, info: Record, held: list[_HeldWarning]) -> Record:
    """Runs in the parent: pass `info` to the original kernel, and issue the worker's warnings."""
    if key in _RECEIVERS and (receive := _RECEIVERS[key]()) is not None:
        receive(info)
    for message, category in held:
        warnings.warn(message, category, stacklevel=2)
    return diagnostics
