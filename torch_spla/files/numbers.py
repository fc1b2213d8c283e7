"""Numbers as people write them: decimal commas, grouped thousands, marks for no value."""

import re
import unicodedata

_MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "."})


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    """A regex for numbers with this decimal `mark`, whose thousands `group` may separate."""
    whole = rf"[1-9]\d{{0,2}}(?:[{group} '’]\d{{3}})+|\d+"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def is_missing(cell: str) -> bool:
    return cell.strip().casefold() in _MISSING


def is_number(cell: str) -> bool:
    return bool(possible_marks(cell))


def is_text(cell: str) -> bool:
    """Whether the cell is neither a number nor a marker for a missing value."""
    return not is_missing(cell) and not is_number(cell)


def possible_marks(cell: str) -> str:
    """The decimal marks under which `cell` is a number: both for 1,234 and none for a word."""
    cell = _normalised(cell)
    return "".join(mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell))


def to_float(cell: str, mark: str) -> float | None:
    """The value of `cell` under the decimal `mark`: NaN if it is missing, None if no number."""
    if is_missing(cell):
        return float("nan")
    cell = _normalised(cell)
    return float(cell.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def _normalised(cell: str) -> str:
    """The cell stripped, with Unicode spaces, minus signs and full stops replaced by ASCII."""
    if not cell.isascii():
        # Not NFKC as a whole, which would read 10² as 102.
        cell = "".join(" " if unicodedata.category(c) == "Zs" else c for c in cell)
        cell = cell.replace("\N{MINUS SIGN}", "-").replace("\N{FULLWIDTH FULL STOP}", ".")
    return cell.strip()
