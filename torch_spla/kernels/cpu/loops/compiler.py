"""How kernels are compiled: serial, without the GIL, cached, and announced when it is slow."""

import hashlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

# Numba checks a cached kernel against its own file only, but kernels inline their neighbours.
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))
_SOURCES += sorted(Path(__file__).parents[2].glob("*operands.py"))
_SOURCES += Path(__file__).parents[3].glob("likelihoods.py")
_DIGEST = hashlib.sha1(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:10]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy"}


def kernel(function: _Function, allocates: bool = False) -> _Function:
    """Compile a function that Python calls. Unless it `allocates`, it counts no references.

    Not `parallel=True`: that resets torch's thread count and kills forked DataLoader workers.
    """
    function.__qualname__ += f"_{_DIGEST}"
    options: Any = _OPTIONS | {"_nrt": allocates, "no_cfunc_wrapper": True}
    try:
        return cast(_Function, numba.njit(function, cache=True, **options))
    except RuntimeError:  # no writable cache folder
        return cast(_Function, numba.njit(function, **options))


def allocating_kernel(function: _Function) -> _Function:
    return kernel(function, allocates=True)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It must not allocate or return an array."""
    options: Any = _OPTIONS | {"forceinline": True, "_nrt": False}
    options |= {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, **options)


class _Announcer(event.Listener):
    """Explains the pause of a first run, once. A kernel loaded from the cache sends no event."""

    announced = False

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith(__package__) and not self.announced:
            self.announced = True
            print(
                "torch_spla: compiling CPU kernels; this takes some seconds, on first use only",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
