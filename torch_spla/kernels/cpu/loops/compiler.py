"""Decorators that compile loops with Numba: serial, without the GIL, and cached on disk."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

# Numba invalidates a cached kernel only when its own file changes, but kernels inline code from
# other files. So a digest of all the sources goes into each kernel's name.
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_SOURCES += sorted(Path(__file__).parents[2].glob("*operands.py"))
_SOURCES += Path(__file__).parents[3].glob("likelihoods.py")
_DIGEST = hashlib.sha1(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:10]
_Function = TypeVar("_Function", bound=Callable[..., object])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: _Function, allocates: bool = False) -> _Function:
    """Compile a function that Python calls. Reference counting is off unless it `allocates`.

    `parallel=True` is avoided: it resets torch's thread count and kills forked DataLoader workers.
    """
    function.__qualname__ += f"_{_DIGEST}"
    options: Any = _OPTIONS | {"_nrt": allocates, "no_cfunc_wrapper": True}
    try:
        return cast(_Function, numba.njit(function, cache=True, **options))
    except RuntimeError:  # no writable cache folder
        return cast(_Function, numba.njit(function, **options))


def allocating_kernel(function: _Function) -> _Function:
    return kernel(function, allocates=True)


def inline(function: _Function) -> _Function:
    """Compile a function that only kernels call. It must not allocate or return an array."""
    options: Any = _OPTIONS | {"forceinline": True, "_nrt": False}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(_Function, numba.njit(function, **options))


class _Announcer(event.Listener):
    """Prints a notice at the first compilation. Loading from the cache triggers no event."""

    announced = False

    def on_start(self, started: event.Event) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(__package__) and not self.announced:
            self.announced = True
            print(
                "torch_spla: compiling CPU kernels; this takes some seconds, on first use only",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _Announcer())
