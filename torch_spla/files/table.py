"""A delimited text as columns of cells, with errors that name the line."""

import io
import re
from collections.abc import Collection
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from .layout import SPACES, SPREADSHEET_ERROR, HeaderTest, find_layout, records
from .numbers import is_missing, is_number, is_text, possible_marks, to_float
from .text import UNDECODED, FilePath

if TYPE_CHECKING:
    from geopandas import GeoSeries

TOTALS = ("total", "totals", "sum", "grandtotal")
_WHOLE_FLOAT = re.compile(r"-?\d+(\.0+|(\.\d+)?[eE]\+\d\d)")
_CONTROL = re.compile(r"[\x00-\x08\x0a-\x1f]")
_SAMPLE_ROWS = 1000


def name_key(name: str) -> str:
    """A column name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


class Table:
    """The cells of a file, as text. `names` is None if the file has no header."""

    geometry: "GeoSeries | None" = None  # only a map has one

    def __init__(
        self,
        text: str,
        path: FilePath,
        is_header: HeaderTest,
        header: bool | None = None,
        decimal: str | None = None,
    ) -> None:
        if decimal not in (None, ".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {decimal!r}")
        layout = find_layout(text, path, (lambda _: False) if header is False else is_header)
        self.path, self.names, self.titles = path, layout.names, layout.titles
        self._text, self._separator, self._decimal = layout.text, layout.separator, decimal
        self._header_rows = 0
        self.columns = self._parse(layout.width)
        if self.names is None and (self._starts_with_header() if header is None else header):
            self.names = self.row(0)
            self.columns = [column[1:] for column in self.columns]
            self._header_rows = 1
        if self.names is not None:
            self._check_single_header(self.names)

    def __len__(self) -> int:
        return len(self.columns[0])

    def row(self, index: int) -> list[str]:
        return [column[index].strip() for column in self.columns]

    def place(self, row: int) -> str:
        """Where a row is in the file, for an error message."""
        rows = islice(records(self._text, self._separator), row + self._header_rows + 1)
        return f"line {max(record.line for record in rows)}"

    def error(self, row: int, message: str) -> ValueError:
        return ValueError(f"{self.path}, {self.place(row)}: {message}")

    def label(self, column: int) -> str:
        """A column's quoted name, or its number from 1, for a message."""
        return repr(self.names[column]) if self.names and self.names[column] else str(column + 1)

    def labels(self, columns: Collection[int] | None = None) -> str:
        return ", ".join(map(self.label, range(len(self.columns)) if columns is None else columns))

    def notes(self) -> list[str]:
        if not self.titles:
            return []
        return [f"{self.path}: skipped the text above the table, up to line {self.titles[-1]}"]

    def find(self, *keys: str) -> int | None:
        """The column with the first of these names that the header has."""
        names = [name_key(name) for name in self.names or []]
        for key in keys:
            if names.count(key) > 1:
                raise ValueError(
                    f"{self.path}: several columns are named {key!r}; choose one by its number"
                )
            if key in names:
                return names.index(key)
        return None

    def select(self, name: str) -> int:
        """The column that the user asked for, by name or by its number from 1."""
        name = str(name)
        if self.names and self.names.count(name) == 1:
            return self.names.index(name)
        if (column := self.find(name_key(name))) is not None:
            return column
        if name.isdecimal() and 1 <= int(name) <= len(self.columns):
            return int(name) - 1
        raise ValueError(f"{self.path} has no column {name!r}; its columns are {self.labels()}")

    def is_numeric(self, column: int, start: int = 0) -> bool:
        """Whether most cells from row `start` on are numbers. A few bad ones are allowed."""
        cells = self.columns[column]
        present = list(islice((c for c in cells[start:] if not is_missing(c)), _SAMPLE_ROWS))
        return 2 * sum(map(is_number, present)) > len(present)

    def ids(self, *columns: int) -> tuple[np.ndarray, list[str]]:
        """Codes [rows, columns] into the distinct ids, which are in order of first appearance."""
        import pandas as pd

        codes, cells = pd.factorize(np.column_stack([self.columns[c] for c in columns]).ravel())
        ids = [cell.strip() for cell in cells]
        if ids != cells.tolist():
            merged, cells = pd.factorize(np.array(ids, dtype=object))
            codes, ids = merged[codes], cells.tolist()

        def fail(id_: str, problem: str) -> ValueError:
            row, column = divmod(int(np.argmax(codes == ids.index(id_))), len(columns))
            return self.error(row, f"column {self.label(columns[column])} {problem}")

        words = [id_ for id_ in ids if not id_.isdecimal()]
        for id_ in words:
            if not id_:
                raise fail(id_, "has no id")
            if UNDECODED in id_:
                raise fail(
                    id_, "is not UTF-8; give the file's encoding (--encoding), such as cp1252"
                )
            if _CONTROL.search(id_):
                raise fail(id_, f"has a line break or control character in {id_[:40]!r}")
            if SPREADSHEET_ERROR.fullmatch(id_):
                raise fail(id_, f"has {id_!r} in place of an id")
        # If one column was saved as floats, "1.0" and "1" would be two different nodes.
        if floats := [id_ for id_ in words if _WHOLE_FLOAT.fullmatch(id_)]:
            known = set(ids)
            for id_ in floats:
                if (whole := f"{float(id_):.17g}") in known:
                    raise fail(id_, f"has {id_!r} for the id {whole!r}; write them alike")
        # "NA" is a valid id among text ids (Namibia), but a missing value among numeric ones.
        if 0 < len(words) < len(ids) - 1 and all(map(is_missing, words)):
            raise fail(words[0], f"has {words[0]!r} in place of an id")
        return codes.reshape(-1, len(columns)), ids

    def numbers(self, column: int) -> np.ndarray:
        """The column as finite float64 values, with NaN where there is none."""
        import pandas as pd

        cells = self.columns[column]
        commas = self._separator == ";" or (self._separator != "," and "," in self._text)
        if self._decimal == "." or (self._decimal is None and not commas):
            try:
                values = cells.astype(np.float64)
                if not np.isinf(values).any():
                    return values
            except ValueError:
                pass
        codes, distinct = pd.factorize(cells)
        mark = self._decimal or self._decimal_mark(column, distinct)
        parsed = [to_float(cell, mark) for cell in distinct]
        for code, value in enumerate(parsed):
            if value is None or abs(value) == np.inf:
                other_mark = value is None and is_number(distinct[code])
                raise self.error(
                    int(np.argmax(codes == code)),
                    f"{distinct[code].strip()[:40]!r} in column {self.label(column)} is not a "
                    + (f"number with the decimal mark {mark!r}" if other_mark else "finite number"),
                )
        return np.array(parsed, dtype=np.float64)[codes]

    def _decimal_mark(self, column: int, distinct: np.ndarray) -> str:
        """Infer the decimal mark from an unambiguous cell, in this column or else in another."""
        ambiguous = None
        for cell in distinct:
            marks = possible_marks(cell)
            if len(marks) == 1:
                return marks
            if marks and ambiguous is None and ("," in cell or "." in cell):
                ambiguous = cell
        if ambiguous is None:
            return "."
        elsewhere = {possible_marks(c) for cells in self.columns for c in cells[:_SAMPLE_ROWS]}
        if len(proven := elsewhere & {".", ","}) == 1:
            return proven.pop()
        if "," not in ambiguous and self._separator != ";" and not proven:
            return "."
        raise self.error(
            int(np.argmax(self.columns[column] == ambiguous)),
            f"{ambiguous.strip()!r} may have decimals or thousands; "
            "give the decimal mark (--decimal)",
        )

    def _parse(self, width: int) -> list[np.ndarray]:
        import pandas as pd

        spaced = self._separator == SPACES
        # pandas takes the width from the first line. A wider one allows for trailing separators.
        dummy_row = self._separator.join("x" * (width + (1 if spaced else 2)))
        try:
            frame = pd.read_csv(
                io.BytesIO(f"{dummy_row}\n{self._text}".encode()),
                sep=r"\s+" if spaced else self._separator,
                header=None,
                dtype=object,
                na_filter=False,
                skipinitialspace=True,
                engine="c",
            )
        except pd.errors.ParserError as error:
            raise self._ragged_error(
                width, unclosed_quote="EOF inside string" in str(error)
            ) from None
        columns = [frame[name].to_numpy()[1:] for name in frame]
        if any("".join(column).strip() for column in columns[width:]):
            raise self._ragged_error(width)
        # With spaces, nothing says which cell of a short row is the missing one.
        if spaced and width > 2 and (columns[width - 1] == "").any():
            raise self._ragged_error(width)
        return columns[:width]

    def _ragged_error(self, width: int, unclosed_quote: bool = False) -> ValueError:
        """The error for a text that pandas could not split, naming the first line at fault."""
        line = 1
        for line, cells in records(self._text, self._separator):
            short = self._separator == SPACES and width > max(2, len(cells))
            if self._separator == SPACES and any(cell.startswith('"') for cell in cells):
                unclosed_quote = True
                break
            if short or any(cells[width:]) or len(cells) > width + 2:
                hint = "" if short else "; quote any cell that holds the separator"
                return ValueError(
                    f"{self.path}, line {line}: {len(cells)} cells in a table of {width} "
                    f"column{'s' * (width != 1)}{hint}"
                )
        cause = "a quote is never closed" if unclosed_quote else "the rows do not form a table"
        return ValueError(f"{self.path}, line {line}: {cause}")

    def _starts_with_header(self) -> bool:
        """Whether a first row of unfamiliar names is a header, judged by the rows below it."""
        first = self.row(0)
        if len(self) == 1 or len(first) == 1:
            return False
        # pandas leaves its index unnamed, and numbers unnamed columns from 0.
        if not first[0] and (first[1] == "0" or is_text(first[1])):
            return True
        if not all(map(is_text, first[:2])):
            return False
        if any((column[1:] == name).any() for column in self.columns[:2] for name in first[:2]):
            return False
        if any(is_text(cell) and self.is_numeric(i, start=1) for i, cell in enumerate(first)):
            return True
        if any(map(is_number, first)):
            return False
        raise self.error(
            0,
            f"cannot tell whether {', '.join(first)[:60]!r} is a header or data; "
            "say which (--header or --no-header; header=True or False in Python)",
        )

    def _check_single_header(self, names: list[str]) -> None:
        for row in np.flatnonzero(self.columns[0] == names[0])[:_SAMPLE_ROWS]:
            if self.row(row) == names:
                raise self.error(row, "the header is repeated; remove this line")
