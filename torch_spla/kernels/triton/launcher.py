"""Launches the programs in `programs/`: compiled on a GPU, and interpreted on the CPU."""

import functools
import importlib
import importlib.util
import sys
import threading
from pathlib import Path

import numpy as np
import torch
import triton
from torch import Tensor

from ..randomness import Key

WARPS = 4
_INTERPRETER = threading.Lock()  # the interpreter patches `triton.language` while it runs


@functools.cache
def program(name: str, interpreted: bool) -> "triton.KernelInterface":
    """The program called `name`, such as "updates.update".

    `triton.jit` chooses between compiling and interpreting when it decorates a function, so the
    package is imported once for each mode.
    """
    package = f"{__package__}.{'interpreted' if interpreted else 'programs'}"
    if package not in sys.modules:
        path = Path(__file__).parent / "programs" / "__init__.py"
        spec = importlib.util.spec_from_file_location(package, path)
        assert spec is not None
        sys.modules[package] = importlib.util.module_from_spec(spec)
    module, function = name.split(".")
    with triton.knobs.runtime.scope():
        triton.knobs.runtime.interpret = interpreted
        return getattr(importlib.import_module(f"{package}.{module}"), function)


def launch(
    name: str,
    grid: tuple[int, ...],
    like: Tensor,
    *arguments: Tensor | float | None,
    **constants: object,
) -> None:
    """Run the program `name` on the device of `like`.

    An empty tensor has no address, so it is passed as None, which Triton treats as a constant.
    """
    values = [None if isinstance(v, Tensor) and not v.numel() else v for v in arguments]
    if like.is_cuda:
        with torch.cuda.device(like.device):
            program(name, False)[grid](*values, **constants, num_warps=WARPS)
    else:
        with _INTERPRETER, np.errstate(all="ignore"):  # masked lanes hold garbage
            program(name, True)[grid](*values, **constants)


def words(key: Key) -> tuple[int, int, int]:
    """Philox's key and the step, as three int32s, so that no value triggers a recompilation."""
    mixed = key._replace(step=key.step >> 31, offset=0).derive(0)
    return mixed & 0x7FFFFFFF, mixed >> 32, key.step & 0x7FFFFFFF
