"""The table of a graph posterior."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from ..atomic import atomic_write

# What a spreadsheet would run. A signed number, such as the id -5, is harmless.
_FORMULA = re.compile(r"[=@]|[+-](?!\d+(\.\d*)?([eE][+-]?\d+)?$)")


def write_table(
    path: Path, ids: list[str], mean: np.ndarray, sd: np.ndarray, interval: np.ndarray
) -> None:
    # Enough digits to resolve a ten-thousandth of each node's sd, however large the offset.
    with np.errstate(all="ignore"):
        needed = np.ceil(np.log10(np.abs(mean) / sd)) + 5
    digits = np.clip(np.nan_to_num(needed, nan=17), 6, 17).astype(int)
    rows = (
        (
            "'" + id_ if _FORMULA.match(id_) else id_,
            f"{centre:.{n}g}",
            f"{spread:.6g}",
            f"{lower:.{n}g}",
            f"{upper:.{n}g}",
        )
        for id_, n, centre, spread, lower, upper in zip(
            ids, digits, mean, sd, *interval, strict=True
        )
    )
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
    encoding = "utf-8" if all(map(str.isascii, ids)) else "utf-8-sig"
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding=encoding, newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["id", "mean", "sd", "lower95", "upper95"])
        writer.writerows(rows)
        text.detach()
