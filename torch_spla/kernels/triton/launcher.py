"""Launching a program of `programs/`: compiled on a GPU, and interpreted on the CPU."""

import functools
import importlib
import importlib.util
import sys
import threading
from pathlib import Path
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from ..randomness import Key

WARPS = 4
_INTERPRETER = threading.Lock()  # it patches `triton.language` while it runs


@functools.cache
def program(name: str, interpreted: bool) -> Any:
    """`triton.jit` chooses when it decorates, so the package is loaded once for each choice."""
    package = f"{__package__}.{'interpreted' if interpreted else 'programs'}"
    if package not in sys.modules:
        path = Path(__file__).parent / "programs" / "__init__.py"
        spec: Any = importlib.util.spec_from_file_location(package, path)
        sys.modules[package] = importlib.util.module_from_spec(spec)
    module, function = name.split(".")
    with triton.knobs.runtime.scope():
        triton.knobs.runtime.interpret = interpreted
        return getattr(importlib.import_module(f"{package}.{module}"), function)


def launch(name: str, grid: tuple[int, ...], like: Tensor, *given: Any, **constants: Any) -> None:
    """An empty tensor has no address, so it goes as None, which the compiler sees as a constant."""
    values = [None if isinstance(v, Tensor) and not v.numel() else v for v in given]
    if like.is_cuda:
        with torch.cuda.device(like.device):
            program(name, False)[grid](*values, **constants, num_warps=WARPS)
    else:
        with _INTERPRETER, np.errstate(all="ignore"):  # masked lanes hold anything
            program(name, True)[grid](*values, **constants)


def words(key: Key) -> tuple[int, int, int]:
    """Philox's key and the fixed part of its counter. Each fits an int32, so nothing recompiles."""
    mixed = key._replace(step=key.step >> 31, offset=0).derive(0)
    return mixed & 0x7FFFFFFF, mixed >> 32, key.step & 0x7FFFFFFF
