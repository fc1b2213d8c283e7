"""Parsing a table with one edge in each row, and choosing its source, target and weight columns."""

import re

import numpy as np

from .edge_list import Listed
from .numbers import is_number
from .table import TOTALS, Table, name_key
from .text import FilePath


def _spellings(*words: str) -> list[str]:
    return [word + suffix for word in words for suffix in ("", "id", "node", "nodeid")]


_SOURCES = _spellings("source", "src", "from", "origin", "start")
_TARGETS = _spellings("target", "dst", "to", "destination", "dest", "end")
# These could also be node ids, so they are not used to recognise a header.
_SHORT_NAMES = [("node1", "node2"), ("id1", "id2"), ("nodea", "nodeb"), ("u", "v"), ("i", "j")]
_WEIGHTS = ("weight", "weights", "edgeweight")

_KONECT = re.compile(r"\s*%[ \t]*(sym|asym|bip)[ \t]+(\w+)")
_NETWORKX_ROW = re.compile(r"^[^#%\n].*?[ \t,;]\{(?:'.*)?\}[ \t]*$", re.M)
_NETWORKX_DATA = re.compile(r"([ \t,;])\{.*\}[ \t]*$", re.M)


def parse_edge_table(
    text: str,
    path: FilePath,
    source: str | None,
    target: str | None,
    weight: str | bool | None,
    header: bool | None,
    decimal: str | None,
) -> Listed:
    """Parse a delimited, KONECT or NetworkX edge list. The options are those of `read_graph`."""
    if konect := _KONECT.match(text):
        if konect[1] == "bip":
            raise ValueError(
                f"{path}, line 1: a bipartite KONECT graph numbers both of its sides from 1; "
                "give them distinct ids and remove this line"
            )
        if weight is None and konect[2] in ("weighted", "posweighted", "multiposweighted"):
            weight = True
    elif _NETWORKX_ROW.search(text[:20_000]):
        text, weight = _flatten_networkx(text, path, weight)
        header = bool(header)

    def is_header(cells: list[str]) -> bool:
        keys = {name_key(cell) for cell in cells}
        chosen = {name_key(name) for name in (source, target) if name and not is_number(str(name))}
        return _names_endpoints(keys) or (bool(chosen) and chosen <= keys)

    table = Table(text, path, is_header, header, decimal)
    if source is None and target is None and not konect:
        _check_is_edge_list(table, weight)
    ends, weight_column = _choose_columns(table, source, target, weight)
    pairs, ids = table.ids(*ends)
    _check_no_caption(table, pairs, ids)
    pairs, ids = _sort_integer_ids(pairs, ids)
    weights = None if weight_column is None else _read_weights(table, weight_column)
    notes = table.notes()
    if weight is None and weights is None:
        unused = [c for c in range(len(table.columns)) if c > max(ends) and table.is_numeric(c)]
        if unused:
            label = table.label(unused[0])
            notes.append(f"{path}: column {label} is not used; --weight makes it the weight")
    return Listed(pairs, ids, weights, tuple(notes))


def has_endpoint_columns(table: Table) -> bool:
    """Whether the header has a usual name for both a source and a target column."""
    return _names_endpoints({name_key(name) for name in table.names or ()})


def _names_endpoints(keys: set[str]) -> bool:
    return not keys.isdisjoint(_SOURCES) and not keys.isdisjoint(_TARGETS)


def _check_is_edge_list(table: Table, weight: str | bool | None) -> None:
    """Reject an adjacency matrix or a `[2, edges]` array, which would parse as a wide edge list."""
    rows, width = len(table), len(table.columns)
    if width < 3 or has_endpoint_columns(table):
        return
    if _is_adjacency_matrix(table):
        raise ValueError(
            f"{table.path} looks like an adjacency matrix, not a list of edges. Save it with "
            "scipy.io.mmwrite, or as one edge a row; if it is a list, name its ends (--source and "
            "--target)"
        )
    is_wide = rows == 2 and table.names in (None, [*map(str, range(width))]) and weight is None
    if is_wide and all(cell.isdecimal() for cell in table.row(0) + table.row(1)):
        raise ValueError(
            f"{table.path} has two rows, which may be an edge_index or two edges. Transpose it, or "
            "say what its third column is (--weight 3 or --no-weight)"
        )


def _is_adjacency_matrix(table: Table) -> bool:
    """Whether the table is an adjacency matrix, with or without row and column labels."""
    width = len(table.columns)
    for left, top in ((0, 0), (0, 1), (1, 0), (1, 1)):
        if (size := width - left) != len(table) - top or size < 3:
            continue
        first = [cell.strip() for cell in table.columns[0][top:]]
        names = (table.row(0) if top else table.names or [""] * width)[left:]
        if (left and first != names) or (top and len(set(names)) < size):
            continue
        try:
            matrix = np.array([column[top:] for column in table.columns[left:]], dtype=float)
        except ValueError:
            continue
        has_zero_diagonal = size > 4 and not matrix.diagonal().any()
        if has_zero_diagonal or np.isin(matrix, (0, 1)).all() or np.array_equal(matrix, matrix.T):
            return True
    return False


def _flatten_networkx(text: str, path: FilePath, weight: str | bool | None) -> tuple[str, bool]:
    """Turn each row's attribute dict into a weight column, or drop it."""
    name = weight if isinstance(weight, str) else "weight"
    if weight is False or f"'{name}':" not in text:
        if weight:
            raise ValueError(f"{path}: no edge has the attribute {name!r}")
        return _NETWORKX_DATA.sub("", text), False
    value = rf"([ \t,;])\{{.*?'{re.escape(name)}': *(?:np\.\w+\()?([^,)}}\n]*).*\}}[ \t]*$"
    text = re.sub(value, r"\1\2", text, flags=re.M)
    return _NETWORKX_DATA.sub(r"\g<1>1", text), True  # NetworkX takes a missing weight as 1


def _choose_columns(
    table: Table, source: str | None, target: str | None, weight: str | bool | None
) -> tuple[list[int], int | None]:
    """The indices of the source and target columns, and of the weight column if there is one."""
    if len(table.columns) < 2:
        raise ValueError(f"{table.path} has one column, and an edge needs two ids")
    if weight is None or weight is True:
        weight_column = table.find(*_WEIGHTS)
    else:
        weight_column = None if weight is False else table.select(weight)
    u = table.find(*_SOURCES) if source is None else table.select(source)
    v = table.find(*_TARGETS) if target is None else table.select(target)
    for first, second in _SHORT_NAMES:
        if u is None and v is None and None not in (table.find(first), table.find(second)):
            u, v = table.find(first), table.find(second)

    taken = (u, v, weight_column, table.find(*_WEIGHTS) if weight is False else None)
    free = [c for c in range(len(table.columns)) if c not in taken]
    if table.names:
        free = [c for c in free if table.names[c]]
    needed = (u is None) + (v is None)
    needs_weight = weight is True and weight_column is None
    # If only one endpoint is recognised, do not guess the other: it may be a "count" column.
    half_named = needed == 1 and source is None and target is None
    if (
        len(free) < needed
        or half_named
        or (needed and table.names and len(free) > needed + needs_weight)
    ):
        raise ValueError(
            f"{table.path}: cannot tell which of the columns {table.labels()} are an edge's "
            "ends; name them (--source and --target)"
        )
    ends = [free.pop(0) if column is None else column for column in (u, v)]
    if needs_weight:
        if not free:
            raise ValueError(f"{table.path} has no third column to take weights from")
        weight_column = free[0]
    if ends[0] == ends[1] or weight_column in ends:
        raise ValueError(f"{table.path}: source, target and weight must be different columns")
    return ends, weight_column


def _check_no_caption(table: Table, pairs: np.ndarray, ids: list[str]) -> None:
    """Reject a row of units or totals, which would parse as an edge between two new nodes."""
    if len(pairs) < 3:
        return
    for row in (0, len(pairs) - 1):
        ends = [ids[node] for node in pairs[row]]
        if ends[0].isdecimal() or np.isin(pairs, pairs[row]).sum() > 2:
            continue
        totals = row > 0 and name_key(ends[0]) in TOTALS
        words = (id_ for id_ in ids if not id_.isdecimal())
        if totals or (not ends[1].isdecimal() and all(word in ends for word in words)):
            raise table.error(
                row, f"{' '.join(ends)!r} looks like a caption, not an edge; start it with '# '"
            )


def _sort_integer_ids(pairs: np.ndarray, ids: list[str]) -> tuple[np.ndarray, list[str]]:
    """Sort integer ids, so that a file numbered from 0 keeps its numbers as indices."""
    try:
        order = np.argsort(np.array(ids, dtype=object).astype(np.int64), kind="stable")
    except (ValueError, OverflowError):
        return pairs, ids
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    return rank[pairs], np.array(ids, dtype=object)[order].tolist()


def _read_weights(table: Table, column: int) -> np.ndarray:
    weights = table.numbers(column)
    if not (weights >= 0).all():
        row = int(np.argmin(weights >= 0))
        problem = "is missing" if np.isnan(weights[row]) else f"{weights[row]:g} is negative"
        raise table.error(row, f"the weight {problem}; --no-weight (weight=False) ignores weights")
    return weights
