"""The neighbour files of spatial statistics: GAL, GWT and INLA's."""

import re
from collections import Counter

import numpy as np

from .edge_list import Listed, require_room
from .text import FilePath

_COMMENT = re.compile(r"^[ \t]*#.*", re.M)


def _lines(text: str) -> list[list[str]]:
    return [cells for line in _COMMENT.sub("", text).split("\n") if (cells := line.split())]


def _header(cells: list[str], path: FilePath) -> tuple[int, str | None]:
    """The number of nodes and the id column, from `n` or GeoDa's `0 n layer column`."""
    count = cells[1] if len(cells) > 1 and cells[0] == "0" else cells[0] if len(cells) == 1 else ""
    if not (count.isdecimal() and len(count) < 100):
        raise ValueError(f"{path}: the first line must give the number of nodes")
    require_room(int(count), path)
    return int(count), cells[-1].strip('"') if len(cells) > 3 else None


def _truncated(path: FilePath, symptom: str) -> ValueError:
    return ValueError(f"{path} is truncated or damaged: {symptom}")


def _check_last_node(pairs: np.ndarray, ids: list[str], path: FilePath) -> None:
    """Detect truncation in the last node's list: all asymmetric edges then involve that node."""
    forward, backward = pairs @ [len(ids), 1], pairs @ [1, len(ids)]
    one_way = pairs[~np.isin(forward, backward)]
    if 0 < len(one_way) < len(pairs) / 2 and (one_way == pairs[-1, 0]).any(1).all():
        u, v = (ids[node] for node in one_way[0])
        raise _truncated(path, f"{u!r} lists {v!r}, which does not list it, as all others do")


def parse_lists(text: str, path: FilePath, weight: str | bool | None = None) -> Listed:
    """Parse GAL or INLA: each node, its degree and its neighbours. Only the line breaks differ."""
    if weight:
        raise ValueError(f"{path} lists neighbours, and has no weights")
    header, *rows = _lines(text) or [[""]]
    count, column = _header(header, path)
    cells, at = [cell for row in rows for cell in row], 0
    lists: dict[str, list[str]] = {}
    while at < len(cells):
        node, degree = cells[at], "".join(cells[at + 1 : at + 2])
        if not (degree.isdecimal() and len(degree) < 19) or at + 2 + int(degree) > len(cells):
            raise _truncated(path, f"node {node!r} lacks its number of neighbours, or some of them")
        if node in lists:
            raise _truncated(path, f"node {node!r} has two lists")
        lists[node], at = cells[at + 2 : at + 2 + int(degree)], at + 2 + int(degree)
    if len(lists) != count:
        raise _truncated(path, f"it announces {count:,} nodes, and has {len(lists):,}")
    index_of = {node: index for index, node in enumerate(lists)}
    try:
        pairs = [
            (index_of[node], index_of[other]) for node, others in lists.items() for other in others
        ]
    except KeyError as error:
        raise _truncated(path, f"the neighbour {error} has no list of its own") from None
    array = np.array(pairs, np.int64).reshape(-1, 2)
    _check_last_node(array, list(lists), path)
    return Listed(array, list(lists), id_column=column)


def parse_gwt(text: str, path: FilePath, weight: str | bool | None) -> Listed:
    """Parse GWT. Its third column is usually a distance, so it is a weight only on request."""
    header, *rows = _lines(text) or [[""]]
    count, column = _header(header, path)
    values = []
    for row in rows:
        try:
            _, _, value = row
            values.append(float(value.replace(",", ".")))
        except ValueError:
            raise _truncated(path, f"{' '.join(row)[:60]!r} is not two ids and a number") from None
    degrees = Counter(row[0] for row in rows)
    ids = list(dict.fromkeys([*degrees, *(row[1] for row in rows)]))
    index_of = {node: index for index, node in enumerate(ids)}
    pairs = np.array([(index_of[u], index_of[v]) for u, v, _ in rows], np.int64).reshape(-1, 2)
    is_one_way = not np.isin(pairs @ [len(ids), 1], pairs @ [1, len(ids)]).any()
    *others, last = degrees.values() or [0]
    # In a k-nearest-neighbour graph all degrees are equal, unless the last list is truncated.
    is_cut = len(others) > 3 and set(others) == {others[0]} and last < others[0]
    if is_cut or not count / 2 <= len(ids) <= count or (len(degrees) < len(ids) and not is_one_way):
        raise _truncated(
            path, f"of {count:,} nodes, {len(degrees) - is_cut:,} have their neighbours"
        )
    _check_last_node(pairs, ids, path)
    notes = []
    if not weight and set(values) - {1.0}:
        notes.append(f"{path}: the third column may be distances; --weight 3 makes it the weight")
    if len(ids) < count:
        first = 0 if "0" in index_of else 1
        numbers = [str(node) for node in range(first, first + count)]
        if set(ids) <= set(numbers):
            ids, pairs = numbers, np.array([int(id_) - first for id_ in ids])[pairs]
        else:
            notes.append(f"{path} does not name {count - len(ids):,} nodes that have no neighbour")
    return Listed(pairs, ids, values if weight else None, tuple(notes), column)
