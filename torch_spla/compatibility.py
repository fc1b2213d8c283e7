"""Lets pickles of earlier releases load, although they name modules that have since moved.

A pickle stores each class as a module and a name. When a class that users may have pickled leaves
a module that is then removed, add a row to `MOVED`. If the module stays, keep the old name in it
as an alias instead. Renamed attributes are migrated by the class's own `__setstate__`.

Nothing is imported until a pickle asks for it.
"""

import importlib.abc
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_PACKAGE = "torch_spla."
_DISCARDED = "compatibility.Discarded"

# Old name -> present name. "*" stands for any class in that package or below it.
MOVED = {
    # Release 0.1
    "inference.posterior.Posterior": "posterior.result.Posterior",
    "inference.summary.Summary": "posterior.summary.Summary",
    "inference.sums.Statistics": "posterior.sums.Statistics",
    # Release 0.2
    "engine.options.Options": "run.options.Options",
    # Only an `SPLAKernel` that was pickled during a run holds these. It sets itself up again.
    "engine.*": _DISCARDED,
    "terms.billiards.*": _DISCARDED,
    "terms.walls.*": _DISCARDED,
}


class Discarded:
    """Stands in for an internal object that its owner rebuilds. It keeps the pickled attributes."""

    def __new__(cls, *fields: object) -> "Discarded":
        return super().__new__(cls)  # a named tuple is pickled with its fields as arguments

    def gradient(self) -> None:
        """The unadjusted chains of release 0.2 pickled this method of their target, by name."""


def _present_name(old: str) -> str | None:
    wildcards = (row for row in MOVED if row.endswith("*") and old.startswith(row[:-1]))
    return MOVED.get(old) or MOVED.get(next(wildcards, ""))


class _RemovedModule(ModuleType):
    """Looks its classes up in `MOVED`."""

    def __getattr__(self, name: str) -> object:
        present = _present_name(f"{self.__name__.removeprefix(_PACKAGE)}.{name}")
        if present is None or name.startswith("__"):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, _, attribute = present.rpartition(".")
        return getattr(importlib.import_module(_PACKAGE + module), attribute)


class _Importer:
    """The last finder on `sys.meta_path`, so it is only asked for modules that do not exist."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith(_PACKAGE):
            return None
        prefix = name.removeprefix(_PACKAGE) + "."
        is_listed = _present_name(prefix) or any(old.startswith(prefix) for old in MOVED)
        return ModuleSpec(name, _Loader(), is_package=True) if is_listed else None


class _Loader(importlib.abc.Loader):
    def create_module(self, spec: ModuleSpec) -> ModuleType:
        return _RemovedModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        pass


def install() -> None:
    """Makes the removed modules of `MOVED` importable."""
    if not any(isinstance(finder, _Importer) for finder in sys.meta_path):
        sys.meta_path.append(_Importer())
