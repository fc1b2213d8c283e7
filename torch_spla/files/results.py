"""The table of a graph posterior."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from ..atomic import atomic_write

# What a spreadsheet would run. A signed number, such as the id -5, is harmless.
_FORMULA = re.compile(r"[=@]|[+-](?!\d+(\.\d*)?([eE][+-]?\d+)?$)")


def result_columns(
    mean: np.ndarray, sd: np.ndarray, interval: np.ndarray, exceedance: np.ndarray | None
) -> dict[str, np.ndarray]:
    spread = {"sd": sd, "lower95": interval[0], "upper95": interval[1]}
    if exceedance is None:
        return {"mean": mean, **spread}
    return {"rate": mean, **spread, "p_above_overall": exceedance}


def write_table(
    path: Path,
    ids: list[str],
    mean: np.ndarray,
    sd: np.ndarray,
    interval: np.ndarray,
    exceedance: np.ndarray | None = None,
) -> None:
    """With `exceedance`, the means are rates."""
    # Enough digits to resolve a ten-thousandth of each node's sd, however large the offset.
    with np.errstate(all="ignore"):
        needed = np.ceil(np.log10(np.abs(mean) / sd)) + 5
    digits = np.clip(np.nan_to_num(needed, nan=17), 6, 17).astype(int).tolist()
    columns = result_columns(mean, sd, interval, exceedance)
    fixed = {"sd": [6] * len(ids), "p_above_overall": [3] * len(ids)}
    cells = [
        map("{:.{}g}".format, values.tolist(), fixed.get(name, digits))
        for name, values in columns.items()
    ]
    rows = zip(("'" + id_ if _FORMULA.match(id_) else id_ for id_ in ids), *cells, strict=True)
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
    encoding = "utf-8" if all(map(str.isascii, ids)) else "utf-8-sig"
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding=encoding, newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["id", *columns])
        writer.writerows(rows)
        text.detach()
