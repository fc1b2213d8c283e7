"""Finding the table in a text: its separator, its first line and its header."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from .numbers import is_number, is_text
from .text import FilePath

HeaderTest = Callable[[list[str]], bool]  # whether a row's cells are known column names

SPACES = " "  # as a separator: any run of spaces and tabs
SPREADSHEET_ERROR = re.compile(r"#(?:N/A|NAME\?|(?:REF|VALUE|NUM|NULL|DIV/0)!)")
_SEPARATORS = "\t;,|"
_SAMPLE_LINES = 200
_MAX_TITLE_ROWS = 30

# Comments, code fences, Excel's "sep=" line, and rows of nothing but separators.
_NOT_DATA = re.compile(r'\n(?:[ \t]*[#%]+(?:[ \t].*)?|```\w*|"?sep=."?|(?:[ \t\xa0,;|]|"")+)(?=\n)')
# "#word" may be a comment or an id, such as a hashtag.
_COMMENT_OR_ID = re.compile(rf"\n[ \t]*(?!{SPREADSHEET_ERROR.pattern})[#%].*")
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')
_SPACED_DECIMAL_COMMAS = re.compile(r"[^\s,]+(?:\s+[^\s,]+)*(?:\s+[+-]?\d+,\d+)+(?:\s+[^\s,]+)*")


class Row(NamedTuple):
    """The cells of one row, and the number of the line on which it starts."""

    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        """The number of cells that are not empty."""
        return sum(map(bool, self.cells))


@dataclass(frozen=True)
class Layout:
    """Where the table is in a text, and how to split it."""

    text: str  # with all but the data rows blanked, so line numbers match the file's
    separator: str
    width: int
    names: list[str] | None  # None if no header was recognised; the first row may still be one
    titles: list[int]  # the numbers of the lines that were skipped above the table


def find_layout(text: str, path: FilePath, is_header: HeaderTest) -> Layout:
    """Work out the layout from the first lines. `is_header` knows the usual column names."""
    original, text = text, _blank(_NOT_DATA, text)
    sample = list(islice(_lines(_blank(_COMMENT_OR_ID, text)), _SAMPLE_LINES))
    if not sample:
        raise ValueError(f"{path} has no rows, only blank lines or comments (# or %)")
    separator = _find_separator([line for _, line in sample], path)
    rows = [Row(number, _split(line, separator)) for number, line in sample]
    width = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    if len(rows[-1].cells) > width == 1:
        width = len(rows[-1].cells)

    start, named = _find_start(rows, width, separator, is_header, path)
    first, titles = rows[start], [row.line for row in rows[:start]]
    names = first.cells if named else None
    if names is None:
        names = _commented_header(original, first, separator, is_header)
    if names is not None:
        width = len(names)
    elif separator != SPACES:
        width = max(width, len(first.cells))

    body = rows[start + 1 :]
    numbered = bool(body) and all(is_number(row.cells[0]) for row in body)
    if numbered:
        text = _blank(_COMMENT_OR_ID, text)
    elif not named:
        text = _blank_unambiguous_comments(text, separator, width, is_header, path)
    skipped = first.line if named else first.line - 1
    text = "\n" * skipped + text.split("\n", skipped)[-1]
    return Layout(text, separator, width, names, titles)


def records(text: str, separator: str) -> Iterator[Row]:
    """Every row with the line it starts on. Slow: for finding the line behind an error."""
    if separator == SPACES:
        yield from (Row(number, _split(line, separator)) for number, line in _lines(text))
        return
    reader = csv.reader(text.split("\n"), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if cells:
                yield Row(line, [cell.strip() for cell in cells])
            line = reader.line_num + 1
    except csv.Error:  # an unclosed quote has made a cell exceed the csv module's limit
        yield Row(line, [])


def _blank(pattern: re.Pattern[str], text: str) -> str:
    """Empty the matching lines rather than remove them, so that line numbers hold."""
    return pattern.sub("\n", "\n" + text)[1:]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line that is not empty, with its number from 1."""
    number, position = 1, 0
    for match in re.finditer(r".+", text):
        number += match.start() - position
        position = match.end()
        yield number, match[0]


def _split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    line = line[: csv.field_size_limit()]
    reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
    return [cell.strip() for cell in next(reader)]


def _find_separator(lines: list[str], path: FilePath) -> str:
    """The separator that splits the most lines into the same number of cells."""

    def regularity(separator: str) -> tuple[int, int]:
        rows = [Row(0, _split(line, separator)) for line in lines]
        split = [row for row in rows if len(row.cells) > 1]
        # Either most lines split, or the last two do, as in a short table below many titles.
        if 2 * len(split) < len(rows) and any(len(row.cells) < 2 for row in rows[-2:]):
            return 0, 0
        widths = Counter(len(row.cells) for row in split)
        return max(widths.values(), default=0), sum(row.filled > 1 for row in split)

    best = max(_SEPARATORS, key=regularity)
    if regularity(best)[0] == 0:
        return SPACES
    if best == "\t":
        # KONECT and files edited by hand mix tabs with spaces.
        spaced = (line for line in lines if re.search(r"^\s*\d+ +\d+(\s|$)|^\d+\t+\d+ +\d", line))
        if any(all(map(is_number, line.split())) for line in spaced):
            return SPACES
    if best == ",":
        with_commas = [line for line in lines if "," in line]
        if all(_SPACED_DECIMAL_COMMAS.fullmatch(line.strip()) for line in with_commas):
            if len(with_commas) < len(lines):
                return SPACES
            raise ValueError(
                f"{path}: in {lines[0][:60]!r} the comma may separate columns or mark decimals; "
                "add a header line"
            )
    return best


def _find_start(
    rows: list[Row], width: int, separator: str, is_header: HeaderTest, path: FilePath
) -> tuple[int, bool]:
    """The index of the table's first row, and whether its names show it to be the header."""

    def only_titles_above(index: int) -> bool:
        above = rows[:index]
        if any(row.filled > 1 and not any(map(is_text, row.cells)) for row in above):
            return False
        set_apart = bool(above) and above[-1].line < rows[index].line - 1
        return set_apart or all(row.filled != rows[index].filled for row in above)

    for index, row in enumerate(rows[:_MAX_TITLE_ROWS]):
        fits = len(row.cells) == width or (separator != SPACES and row.filled > 1)
        # With spaces, a title such as "Flights from here to there" splits into column names.
        if (fits or index == 0 and len(rows) < 3) and is_header(row.cells):
            if not only_titles_above(index):
                raise ValueError(
                    f"{path}, line {row.line}: a header below rows that look like data; "
                    "remove it, or start the lines above it with '# '"
                )
            return index, True

    # Lines of words above a table of numbers: titles, and perhaps a header of unknown names.
    text_rows = [i for i, row in enumerate(rows) if row.cells and all(map(is_text, row.cells[:2]))]
    if (
        text_rows
        and text_rows[-1] < min(_MAX_TITLE_ROWS, len(rows) - 1)
        and only_titles_above(text_rows[-1])
    ):
        last = text_rows[-1]
        if len(rows[last].cells) == width and rows[last].filled > 1:
            return last, False
        if rows[last].filled > width and not any(map(is_text, rows[last + 1].cells)):
            return last + 1, False
    for index, row in enumerate(rows):
        if row.filled > 1 or not row.cells or not is_text(row.cells[0]):
            return index, False
    return 0, False


def _commented_header(
    text: str, first: Row, separator: str, is_header: HeaderTest
) -> list[str] | None:
    """Column names in the comment just above the table, where SNAP and NumPy put them."""
    above = [line for line in text.split("\n", first.line - 1)[:-1] if line.strip()]
    if above and above[-1].lstrip().startswith(("#", "%")):
        for candidate in (separator, SPACES):
            cells = _split(above[-1].lstrip("#% \t") or "#", candidate)
            if len(cells) == len(first.cells) and is_header(cells):
                return cells
    return None


def _blank_unambiguous_comments(
    text: str, separator: str, width: int, is_header: HeaderTest, path: FilePath
) -> str:
    """Blank the lines that start with "#word", and raise if one could also be a row of data."""
    for match in _COMMENT_OR_ID.finditer("\n" + text):
        cells = _split(match[0].strip(), separator)
        if len(cells) == width and not is_header(cells):
            line = text.count("\n", 0, match.start()) + 1
            raise ValueError(
                f"{path}, line {line}: {cells[0]!r} may start a comment or be an id; put a space "
                f"after the {cells[0][0]} of a comment, or put the id in double quotes"
            )
    return _blank(_COMMENT_OR_ID, text)
