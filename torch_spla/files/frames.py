"""Tables that are not text: workbooks, Parquet, and the attributes of maps."""

import zipfile
from typing import TYPE_CHECKING

import numpy as np

from .. import extras
from ..inputs.labels import as_text
from ..memory import require_memory
from .edge_list import read_by_library
from .table import Table
from .text import FilePath

if TYPE_CHECKING:
    from pandas import DataFrame, Series


class FrameTable(Table):
    """A DataFrame as a `Table`. Cells are converted to text, so the same checks apply to them."""

    def __init__(self, frame: "DataFrame", path: FilePath, decimal: str | None = None) -> None:
        self.geometry = frame.geometry if hasattr(frame, "active_geometry_name") else None
        kept = [(str(name), v) for name, v in frame.items() if v.dtype.name != "geometry"]
        self.path, self.names, self.titles = path, [name for name, _ in kept], []
        self._values, self._rows = [values for _, values in kept], len(frame)
        self._text, self._separator, self._decimal = "", ";", decimal
        self.columns = [_cells(values) for values in self._values]

    def __len__(self) -> int:
        return self._rows

    def place(self, row: int) -> str:
        return f"row {row + 1}"

    def numbers(self, column: int) -> np.ndarray:
        if self._values[column].dtype.kind not in "biuf":
            return super().numbers(column)
        values = self._values[column].to_numpy(np.float64, na_value=np.nan, copy=True)
        if np.isinf(values).any():
            raise self.error(int(np.isinf(values).argmax()), f"{self.label(column)} is not finite")
        return values

    def is_text(self, column: int) -> bool:
        return self._values[column].dtype.kind in "OUT"

    def add_row_numbers(self) -> int:
        """Append a column of row numbers, for a map without ids, and return its index."""
        assert self.names is not None
        self.columns.append(np.arange(len(self)).astype(str).astype(object))
        self.names.append("row number")
        return len(self.columns) - 1


def _cells(values: "Series") -> np.ndarray:
    cells = np.array([as_text(value) for value in values.tolist()], dtype=object)
    cells[values.isna().to_numpy()] = ""
    return cells


def read_parquet(path: FilePath) -> "DataFrame":
    """Read a Parquet file. An index that may hold ids becomes a column."""
    parquet = extras.require("pyarrow.parquet", "tables", f"reading {path}")
    with read_by_library(path, "a Parquet file"), open(path, "rb") as file:
        source = parquet.ParquetFile(file, page_checksum_verification=True)
        require_memory(f"reading {path}", 100 * source.metadata.num_rows * len(source.schema))
        frame = source.read().to_pandas()
    has_default_index = frame.index.name is None and frame.index.tolist() == list(range(len(frame)))
    return frame if has_default_index and frame.shape[1] > 1 else frame.reset_index()


def workbook_as_text(path: FilePath, sheet: str | None) -> str:
    """One sheet as tab-separated text, whose line numbers are the sheet's row numbers."""
    import pandas as pd

    extras.require("openpyxl", "tables", f"reading {path}")
    with read_by_library(path, "an xlsx workbook"), zipfile.ZipFile(path) as archive:
        require_memory(f"reading {path}", 5 * sum(part.file_size for part in archive.infolist()))
        for part in archive.namelist():
            if b"<!ENTITY" in archive.read(part).replace(b"\0", b""):
                raise ValueError("it declares XML entities, which are not expanded")
        sheets = pd.read_excel(
            path, sheet_name=None, engine="openpyxl", header=None, dtype=object, na_filter=False
        )
    names = [name for name, cells in sheets.items() if cells.size]
    if sheet not in names and (sheet is not None or len(names) != 1):
        raise ValueError(f"{path} has the sheets {names}; choose one (--layer)")
    cells = sheets[sheet or names[0]].map(lambda cell: as_text(cell).replace("\n", " "))
    cells = cells.loc[:, (cells != "").any().cummax()]  # a table need not start in column A
    return cells.to_csv(sep="\t", header=False, index=False, lineterminator="\n")
