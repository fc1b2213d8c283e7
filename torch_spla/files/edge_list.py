"""The result of every graph reader: one undirected edge for each pair of adjacent nodes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..memory import require_memory
from .text import FilePath

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

REDUCTIONS = {"sum": np.add, "mean": np.add, "min": np.minimum, "max": np.maximum}
_BYTES_PER_NODE = 100


@dataclass
class EdgeList:
    """An undirected graph without self-loops, as `read_edges` returns it.

    Attributes:
        ids: The id of each node, as text.
        edge_index: `[2, edges]`, indices into `ids`. Each edge is listed once.
        edge_weight: `[edges]`, or None if the graph is unweighted.
        notes: Remarks for the user, such as a column that was ignored.
        lists_nodes: Whether the file names every node, including those without an edge.
        id_column: The attribute column that the ids come from, if a GAL or GWT header names one.
        frame: The table and polygons, if the file is a map.

    Example:
        >>> import numpy as np
        >>> from torch_spla.files import EdgeList
        >>> edges = EdgeList(["a", "b", "c"], np.array([[0, 1], [1, 2]]))
        >>> [edges.ids[node] for node in edges.edge_index[:, 0]]
        ['a', 'b']
    """

    ids: list[str]
    edge_index: np.ndarray
    edge_weight: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    lists_nodes: bool = False
    id_column: str | None = None
    frame: "GeoDataFrame | None" = None


class Listed(NamedTuple):
    """A parser's output, with duplicates and self-loops. `pairs` `[rows, 2]` indexes `ids`."""

    pairs: np.ndarray
    ids: list[str]
    weights: ArrayLike | None = None
    notes: tuple[str, ...] = ()
    id_column: str | None = None


def require_room(count: int, path: FilePath) -> None:
    """Raise MemoryError if the `count` nodes that a file announces would not fit in memory."""
    require_memory(f"reading the {count:,} nodes of {path}", _BYTES_PER_NODE * min(count, 10**18))


@contextmanager
def read_by_library(path: FilePath, what: str) -> Iterator[None]:
    """Turn whatever a third-party parser raises on a damaged file into a ValueError."""
    try:
        yield
    except (MemoryError, ImportError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:200]
        raise ValueError(f"{path} is not {what}, or is truncated or damaged ({cause})") from None


def merge_copies(
    pairs: np.ndarray,
    ids: list[str],
    weights: np.ndarray | None,
    reduce: str | None,
    path: FilePath,
) -> tuple[np.ndarray, np.ndarray | None]:
    """Drop self-loops and merge duplicate edges. Returns `edge_index` and `edge_weight`."""
    low, high = np.minimum(*pairs.T).astype(np.int64), np.maximum(*pairs.T)
    rows = np.flatnonzero(low != high)
    keys = (low * len(ids) + high)[rows]
    order = np.argsort(keys, kind="stable")
    rows = rows[order]
    starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    edge_index = np.stack([low[rows[starts]], high[rows[starts]]])
    if weights is None:
        return edge_index, None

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
    return edge_index, merged
