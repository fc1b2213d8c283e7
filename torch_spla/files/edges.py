"""Edge lists: which columns hold what, and one undirected edge for each pair of nodes."""

import re
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .matrix_market import is_matrix_market, parse_matrix_market
from .numbers import is_number
from .table import TOTALS, Table, name_key
from .text import FilePath, read_text

if TYPE_CHECKING:
    from torch_geometric.data import Data

REDUCTIONS = {"sum": np.add, "mean": np.add, "min": np.minimum, "max": np.maximum}


def _spellings(*words: str) -> list[str]:
    return [word + suffix for word in words for suffix in ("", "id", "node", "nodeid")]


_SOURCES = _spellings("source", "src", "from", "origin", "start")
_TARGETS = _spellings("target", "dst", "to", "destination", "dest", "end")
# These could be ids too, so they name columns only in a row otherwise known to be the header.
_SHORT_NAMES = [("node1", "node2"), ("id1", "id2"), ("nodea", "nodeb"), ("u", "v"), ("i", "j")]
_WEIGHTS = ("weight", "weights", "edgeweight")

_KONECT = re.compile(r"\s*%[ \t]*(sym|asym|bip)[ \t]+(\w+)")
_NETWORKX_ROW = re.compile(r"^[^#%\n].*?[ \t,;]\{(?:'.*)?\}[ \t]*$", re.M)
_NETWORKX_DATA = re.compile(r"([ \t,;])\{.*\}[ \t]*$", re.M)


@dataclass
class EdgeList:
    """An undirected graph without self-loops. `edge_index` [2, edges] lists each edge once."""

    ids: list[str]
    edge_index: np.ndarray
    edge_weight: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)


def read_graph(
    path: FilePath,
    *,
    source: str | None = None,
    target: str | None = None,
    weight: str | bool | None = None,
    reduce: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> "Data":
    """Read an undirected graph from a SNAP, KONECT, CSV, TSV, NetworkX or Matrix Market file.

    Args:
        path: The file, which may be compressed with gzip, bzip2 or xz.
        source, target: The columns of an edge's ends, by name or by number from "1".
        weight: The column of weights, True for the third, or False for none. By default there
            are weights only if the file says so, as with a column named "weight".
        reduce: "sum", "mean", "min" or "max" of the weights of an edge listed more than once,
            in either direction. By default they must be equal.
        header: Whether the first row names the columns, for files where that is unclear.
        encoding: The code page of a file that is not Unicode, such as "cp1252".
        decimal: "." or ",", for files where a number such as 1,234 is unclear.

    Returns:
        A PyG `Data` with `edge_index` in both directions and without self-loops, `num_nodes`,
        `edge_weight` if there are weights, and `ids`: node i is `ids[i]` in the file. Integer
        ids are in ascending order, others in order of appearance.

    Raises:
        ValueError: The file is malformed or ambiguous. The message names the line and the cause.
    """
    edges = read_edges(
        path,
        source=source,
        target=target,
        weight=weight,
        reduce=reduce,
        header=header,
        encoding=encoding,
        decimal=decimal,
    )

    import torch
    from torch_geometric.data import Data

    both = np.concatenate([edges.edge_index, edges.edge_index[::-1]], axis=1)
    order = np.argsort(both[0] * len(edges.ids) + both[1])
    edge_index = torch.from_numpy(both.take(order, axis=1))
    data = Data(edge_index=edge_index, num_nodes=len(edges.ids), ids=edges.ids)
    if edges.edge_weight is not None:
        weights = np.tile(edges.edge_weight, 2)[order]
        data.edge_weight = torch.as_tensor(weights, dtype=torch.get_default_dtype())
    return data


def read_edges(
    path: FilePath,
    *,
    source: str | None = None,
    target: str | None = None,
    weight: str | bool | None = None,
    reduce: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> EdgeList:
    """`read_graph` without torch or PyG: NumPy arrays, with each edge once."""
    if reduce is not None and reduce not in REDUCTIONS:
        raise ValueError(f"reduce must be one of {', '.join(REDUCTIONS)}, not {reduce!r}")
    text = read_text(path, encoding)
    if is_matrix_market(text, path):
        pairs, ids, weights = parse_matrix_market(text, path, weighted=weight is not False)
        if weight and weights is None:
            raise ValueError(f"{path} is a pattern matrix, which has no weights")
        return _merge_copies(pairs, ids, weights, reduce, path)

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
        usual = not keys.isdisjoint(_SOURCES) and not keys.isdisjoint(_TARGETS)
        return usual or (bool(chosen) and chosen <= keys)

    table = Table(text, path, is_header, header, decimal)
    ends, weight_column = _choose_columns(table, source, target, weight)
    pairs, ids = table.ids(*ends)
    _check_no_caption(table, pairs, ids)
    pairs, ids = _sort_integer_ids(pairs, ids)
    weights = None if weight_column is None else _read_weights(table, weight_column)
    edges = _merge_copies(pairs, ids, weights, reduce, path)
    edges.notes = table.notes()
    if weight is None and weights is None:
        unused = [c for c in range(len(table.columns)) if c > max(ends) and table.is_numeric(c)]
        if unused:
            label = table.label(unused[0])
            edges.notes.append(f"{path}: column {label} is not used; --weight makes it the weight")
    return edges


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
    extra = weight is True and weight_column is None
    # Beside a column named origin, one named count is unlikely to be the destination.
    half_named = needed == 1 and source is None and target is None
    if len(free) < needed or half_named or (needed and table.names and len(free) > needed + extra):
        raise ValueError(
            f"{table.path}: cannot tell which of the columns {table.labels()} are an edge's "
            "ends; name them (--source and --target)"
        )
    ends = [free.pop(0) if column is None else column for column in (u, v)]
    if extra:
        if not free:
            raise ValueError(f"{table.path} has no third column to take weights from")
        weight_column = free[0]
    if ends[0] == ends[1] or weight_column in ends:
        raise ValueError(f"{table.path}: source, target and weight must be different columns")
    return ends, weight_column


def _check_no_caption(table: Table, pairs: np.ndarray, ids: list[str]) -> None:
    """A row of units or totals would otherwise pass for an edge between two new nodes."""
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


def _merge_copies(
    pairs: np.ndarray,
    ids: list[str],
    weights: np.ndarray | None,
    reduce: str | None,
    path: FilePath,
) -> EdgeList:
    low, high = np.minimum(*pairs.T).astype(np.int64), np.maximum(*pairs.T)
    rows = np.flatnonzero(low != high)
    keys = (low * len(ids) + high)[rows]
    order = np.argsort(keys, kind="stable")
    rows = rows[order]
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    edge_index = np.stack([low[rows[starts]], high[rows[starts]]])
    if weights is None:
        return EdgeList(ids, edge_index)

    weights = weights[rows]
    merged = REDUCTIONS[reduce or "min"].reduceat(weights, starts)
    if reduce == "mean":
        merged /= np.diff(starts, append=len(rows))
    elif reduce is None:
        largest = np.maximum.reduceat(weights, starts)
        if (unequal := np.flatnonzero(merged != largest)).size:
            edge = unequal[0]
            u, v = (ids[node] for node in edge_index[:, edge])
            raise ValueError(
                f"{path}: the edge between {u!r} and {v!r} is listed with weights {merged[edge]} "
                f"and {largest[edge]}; say how to reduce them (--reduce sum, mean, min or max)"
            )
    return EdgeList(ids, edge_index, merged)
