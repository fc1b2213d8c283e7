"""A posterior's summary as a table."""

import numpy as np
from torch import Tensor

_MAX_ROWS = 12  # of one site


class Summary(dict[str, dict[str, Tensor]]):
    """Site -> column -> tensor of the site's shape. It prints the first rows of each site."""

    def __repr__(self) -> str:
        rows: list[list[str]] = []
        for name, columns in self.items():
            shape, size = columns["mean"].shape, columns["mean"].numel()
            rows = rows or [["", *columns]]
            for position in range(min(size, _MAX_ROWS)):
                index = tuple(map(int, np.unravel_index(position, shape)))
                label = f"{name}{list(index)}" if index else name
                rows.append(
                    [label, *(f"{float(values[index]):.5g}" for values in columns.values())]
                )
            if size > _MAX_ROWS:
                rows.append([f"({size - _MAX_ROWS} more)", *[""] * len(columns)])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join(
            "  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
            for row in rows
        )
