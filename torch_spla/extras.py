"""Importing a library that only some users need."""

import importlib
from typing import Any

_PACKAGES = {
    "maps": "geopandas pyogrio",
    "networkx": "networkx",
    "tables": "openpyxl pyarrow",
}


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}: pip install {_PACKAGES[extra]} "
            f'(or, in a clone of torch_spla, pip install ".[{extra}]")'
        ) from error
