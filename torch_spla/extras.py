"""Importing optional dependencies."""

import importlib
from types import ModuleType

_PACKAGES = {
    "maps": "geopandas pyogrio",
    "networkx": "networkx",
    "tables": "openpyxl pyarrow",
}


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an ImportError that names its `extra` and what needs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}: pip install {_PACKAGES[extra]} "
            f'(or, in a clone of torch_spla, pip install ".[{extra}]")'
        ) from error
