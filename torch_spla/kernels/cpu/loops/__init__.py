"""Numba loops on NumPy arrays. The modules load lazily, so Numba is imported on first use."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from . import (
        bounce,
        edges,
        kinks,
        philox,
        rows,
        sums,
        topology,
        trend,
        trend_arrays,
        updates,
    )

__all__ = [
    "bounce",
    "edges",
    "kinks",
    "philox",
    "rows",
    "sums",
    "topology",
    "trend",
    "trend_arrays",
    "updates",
]


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")
