"""The results of a graph posterior, as a table and as a map."""

import csv
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..atomic import atomic_write
from .maps import as_geopackage

if TYPE_CHECKING:
    from geopandas import GeoSeries

# Text that a spreadsheet would run as a formula. A signed number, such as the id -5, is harmless.
_FORMULA = re.compile(r"[=@]|[+-](?!\d+(\.\d*)?([eE][+-]?\d+)?$)")


def write_map(path: Path, geometry: "GeoSeries", columns: Mapping[str, ArrayLike]) -> None:
    """Write the polygons and their columns as a GeoPackage, atomically."""
    contents = as_geopackage(geometry, columns)
    with atomic_write(path) as file:
        file.write(contents)


def write_table(path: Path, ids: list[str], columns: dict[str, np.ndarray]) -> None:
    """Write a CSV file, atomically. The first two of `columns` must be a mean and its sd."""
    mean, sd, *_ = columns.values()
    # Enough digits to resolve a ten-thousandth of each node's sd, however large the offset.
    with np.errstate(all="ignore"):
        needed = np.ceil(np.log10(np.abs(mean) / sd)) + 5
    digits = np.clip(np.nan_to_num(needed, nan=17), 6, 17).astype(int).tolist()
    fixed = {"sd": [6] * len(ids), "p_above_overall": [3] * len(ids)}
    cells = [
        map("{:.{}g}".format, values.tolist(), fixed.get(name, digits))
        for name, values in columns.items()
    ]
    rows = zip(("'" + id_ if _FORMULA.match(id_) else id_ for id_ in ids), *cells, strict=True)
    # Excel needs a byte-order mark to read UTF-8. It is left out of plain ASCII.
    encoding = "utf-8" if all(map(str.isascii, ids)) else "utf-8-sig"
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding=encoding, newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["id", *columns])
        writer.writerows(rows)
        text.detach()
