"""What a kernel in one of `MCMC`'s worker processes has to tell its original in the parent."""

import contextlib
import multiprocessing
import os
import uuid
import warnings
import weakref
from collections.abc import Iterator
from typing import Any

_KERNELS: "weakref.WeakValueDictionary[str, Any]" = weakref.WeakValueDictionary()


class Home:
    """The process that made a kernel, and the warnings that are yet to get there."""

    def __init__(self, kernel: Any) -> None:
        self._pid, self._key = os.getpid(), uuid.uuid4().hex
        self._warnings: list[tuple[str, type[Warning]]] = []
        _KERNELS[self._key] = kernel

    @property
    def is_away(self) -> bool:
        return os.getpid() != self._pid

    @property
    def in_worker(self) -> bool:
        """`MCMC` names each worker by the number of its chain."""
        return self.is_away and multiprocessing.current_process().name.isdigit()

    @contextlib.contextmanager
    def holding_warnings(self) -> Iterator[None]:
        if not self.in_worker:
            yield
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)  # the parent's filters decide
            yield
        self._warnings += [(str(warning.message), warning.category) for warning in caught]

    def send(self, diagnostics: dict[str, Any], info: dict[str, Any]) -> dict[str, Any]:
        if not self.in_worker:
            return diagnostics
        parcel = _Parcel(diagnostics)
        parcel.extras = (self._key, info, list(dict.fromkeys(self._warnings)))
        return parcel


class _Parcel(dict[str, Any]):
    """A chain's diagnostics are all that `MCMC` carries back, so the rest rides on their pickle."""

    extras: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _deliver, (dict(self), *self.extras)


def _deliver(
    diagnostics: dict[str, Any], key: str, info: dict[str, Any], held: list[Any]
) -> dict[str, Any]:
    if (kernel := _KERNELS.get(key)) is not None:
        kernel.transforms.clear()  # of an earlier run here; a worker's draws are constrained
        kernel.info = info
    for message, category in held:
        warnings.warn(message, category, stacklevel=2)
    return diagnostics
