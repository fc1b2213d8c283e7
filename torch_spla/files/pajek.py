"""Pajek networks. NetworkX's reader is not used, because it skips truncated rows silently."""

import re

import numpy as np

from .edge_list import Listed, require_room
from .text import FilePath

_CELL = re.compile(r'"([^"]*)"|(\S+)')
_PAIRS, _LISTS = ("*edges", "*arcs"), ("*edgeslist", "*arcslist")


def parse_pajek(text: str, path: FilePath, weight: str | bool | None) -> Listed:
    """Parse the vertices and edges. The ids are the vertices' labels if those are distinct."""
    labels: dict[int, str] = {}
    rows: list[tuple[int, int, float]] = []
    section, count, first, matrix_rows, has_edges = "", -1, 1, None, False

    def node(cell: str) -> int:
        if not first <= int(cell) < first + count:
            raise ValueError
        return int(cell) - first

    for number, line in enumerate(text.split("\n"), 1):
        cells = [quoted or bare for quoted, bare in _CELL.findall(line)]
        if not cells or cells[0].startswith("%"):
            continue
        try:
            if cells[0].startswith("*"):
                section = cells[0].lower()
                if section in ("*partition", "*vector"):  # a project file goes on with these
                    break
                if section == "*vertices":
                    require_room(count := int(cells[1]), path)
                elif section == "*matrix":
                    matrix_rows, has_edges = 0, True
                elif section in _PAIRS + _LISTS:
                    has_edges = True
                elif section != "*network" or has_edges:
                    raise ValueError
            elif section == "*vertices":
                first = 0 if cells[0] == "0" and not labels else first
                labels[node(cells[0])] = cells[min(1, len(cells) - 1)]
            elif section in _PAIRS:
                value = cells[2] if len(cells) > 2 and not cells[2].isalpha() else "1"
                rows.append((node(cells[0]), node(cells[1]), float(value)))
            elif section in _LISTS:
                rows += [(node(cells[0]), node(cell), 1.0) for cell in cells[1:]]
            elif matrix_rows is not None and matrix_rows < count == len(cells):
                rows += [(matrix_rows, v, w) for v, w in enumerate(map(float, cells)) if w]
                matrix_rows += 1
            else:
                raise ValueError
        except (ValueError, IndexError):
            raise ValueError(
                f"{path}, line {number}: {line.strip()[:60]!r} does not fit a Pajek network; the "
                "file may be truncated or damaged"
            ) from None
    if count < 0 or not has_edges or matrix_rows not in (None, count):
        raise ValueError(f"{path} is truncated, or is no Pajek network: it lacks vertices or edges")
    numbers = [str(index + first) for index in range(count)]
    ids = [labels.get(index, id_) for index, id_ in enumerate(numbers)]
    table = np.array(rows).reshape(-1, 3)
    weights = None if weight is False or (table[:, 2] == 1).all() else table[:, 2]
    return Listed(
        table[:, :2].astype(np.int64), ids if len(set(ids)) == count else numbers, weights
    )
