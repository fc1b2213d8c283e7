"""What every graph format comes to: one undirected edge for each pair of nodes."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..memory import require_memory
from .text import FilePath

REDUCTIONS = {"sum": np.add, "mean": np.add, "min": np.minimum, "max": np.maximum}
_MEMORY_PER_NODE = 100


@dataclass
class EdgeList:
    """An undirected graph without self-loops. `edge_index` [2, edges] lists each edge once."""

    ids: list[str]
    edge_index: np.ndarray
    edge_weight: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    lists_nodes: bool = False  # whether the file names every node, with an edge or without
    id_column: str | None = None  # of the table that the file says its ids are from
    frame: Any = None  # a map's GeoDataFrame


class Listed(NamedTuple):
    """Edges as a file lists them. `pairs` is [rows, 2], of places in `ids`."""

    pairs: Any
    ids: list[str]
    weights: Any = None
    notes: tuple[str, ...] = ()
    id_column: str | None = None


def require_room(count: int, path: FilePath) -> None:
    require_memory(f"reading the {count:,} nodes of {path}", _MEMORY_PER_NODE * min(count, 10**18))


@contextmanager
def read_by_library(path: FilePath, what: str) -> Iterator[None]:
    """On a damaged file, a parser can raise nearly anything."""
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
