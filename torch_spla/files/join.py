"""Joining a signal to a graph by id."""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from typing import TYPE_CHECKING

import numpy as np

from ..inputs.labels import is_off_by_one, preview
from .edge_list import EdgeList
from .signal import Signal
from .table import TOTALS, name_key

if TYPE_CHECKING:
    from geopandas import GeoSeries

_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d{1,3})?")


@dataclass
class Problem:
    """A graph and a signal on the same nodes, as `join` returns them.

    Attributes:
        ids: The signal's ids, followed by those that only the graph has.
        edge_index: `[2, edges]`, indices into `ids`. Each edge is listed once.
        edge_weight: `[edges]`, or None if the graph is unweighted.
        y: `[nodes]`, NaN where a node is unobserved.
        sigma: `[nodes]`, the noise sd, if the signal has one.
        coordinates: `[nodes, 2]`, if the signal has them.
        notes: Remarks for the user, from both files and from the join.
        others: The signal's further columns, each `[nodes]`, by name.
        geometry: Each node's polygon, if either file is a map of polygons.

    Example:
        >>> import numpy as np
        >>> from torch_spla.files import EdgeList, Signal, join
        >>> edges = EdgeList(["a", "b", "c"], np.array([[0, 1], [1, 2]]))
        >>> problem = join(edges, Signal(["c", "a"], np.array([0.5, 2.5])))
        >>> problem.edge_index.tolist()
        [[1, 2], [2, 0]]
    """

    ids: list[str]
    edge_index: np.ndarray
    edge_weight: np.ndarray | None
    y: np.ndarray
    sigma: np.ndarray | None
    coordinates: np.ndarray | None
    notes: list[str]
    others: dict[str, np.ndarray] = field(default_factory=dict)
    geometry: "GeoSeries | None" = None


def join(edges: EdgeList, signal: Signal) -> Problem:
    """Put a graph and a signal on the same nodes, matching their ids as text.

    Args:
        edges: The graph, from `read_edges`.
        signal: The values, from `read_signal`.

    Returns:
        The joined data. An id that only the signal has is an isolated node, and one that only the
        graph has is unobserved. `notes` reports both.

    Raises:
        ValueError: No id matches, a number is spelled differently in the two (01001 and 1001),
            one counts from 0 and the other from 1, or the signal's last row is a total.

    Example:
        >>> import numpy as np
        >>> from torch_spla.files import EdgeList, Signal, join
        >>> edges = EdgeList(["a", "b", "c"], np.array([[0, 1], [1, 2]]))
        >>> problem = join(edges, Signal(["c", "a"], np.array([0.5, 2.5])))
        >>> problem.ids, problem.y.tolist()
        (['c', 'a', 'b'], [0.5, 2.5, nan])
    """
    import pandas as pd

    known = pd.Index(signal.ids, dtype=object)
    position = known.get_indexer(pd.Index(edges.ids, dtype=object))
    absent = np.flatnonzero(position < 0)
    position[absent] = len(signal.ids) + np.arange(len(absent))
    in_graph = np.zeros(len(signal.ids) + len(absent), dtype=bool)
    in_graph[position] = True
    graph_only = [edges.ids[node] for node in absent]
    signal_only = [signal.ids[node] for node in np.flatnonzero(~in_graph)]

    _check_same_spelling(graph_only, signal_only)
    if edges.ids and len(graph_only) == len(edges.ids):
        raise ValueError(
            f"no id in the signal ({preview(signal.ids)}) is in the graph ({preview(edges.ids)}); "
            "check the id column (--id)"
        )
    off_by_one = []
    if signal_only and is_off_by_one(signal.ids, edges.ids):
        off_by_one = ["the graph numbers its nodes from 1 and the signal from 0"]
    elif signal_only and is_off_by_one(edges.ids, signal.ids):
        off_by_one = ["the graph numbers its nodes from 0 and the signal from 1"]
    if off_by_one and edges.lists_nodes:
        raise ValueError(f"{off_by_one[0]}, so each value would go to the wrong node; renumber one")
    last = signal.ids[-1]
    if last in signal_only[-1:] and name_key(last) in TOTALS:
        raise ValueError(f"the signal's last row, {last!r}, is a total and not a node; remove it")

    notes = edges.notes + signal.notes + [f"{remark}: is that meant?" for remark in off_by_one]
    if signal_only:
        notes.append(f"ids with no edge, kept as isolated nodes: {_count_and_preview(signal_only)}")
    if graph_only:
        notes.append(
            f"ids not in the signal, treated as unobserved: {_count_and_preview(graph_only)}"
        )

    def padded(array: np.ndarray) -> np.ndarray:
        return np.concatenate([array, np.full((len(absent), *array.shape[1:]), np.nan)])

    y, sigma = padded(signal.values), None
    if signal.sigma is not None:
        # An unobserved node's sigma is never used, but has to pass validation.
        typical = np.median(signal.sigma[~np.isnan(signal.values)])
        sigma = np.where(np.isnan(y), typical, padded(signal.sigma))
    coordinates = None if signal.coordinates is None else padded(signal.coordinates)
    ids = signal.ids + graph_only
    others = {name: padded(values) for name, values in signal.others.items()}
    pairs = position[edges.edge_index]
    geometry = None if signal.geometry is None else signal.geometry.reindex(range(len(ids)))
    if edges.frame is not None and signal.geometry is None:
        geometry = edges.frame.geometry.set_axis(position).reindex(range(len(ids)))
    return Problem(ids, pairs, edges.edge_weight, y, sigma, coordinates, notes, others, geometry)


def _check_same_spelling(graph_only: list[str], signal_only: list[str]) -> None:
    """Reject ids that match only as numbers, as when a spreadsheet turns 01001 into 1001."""
    if not graph_only or not signal_only:
        return
    numbers = {Decimal(id_): id_ for id_ in graph_only if _NUMBER.fullmatch(id_)}
    for id_ in signal_only:
        if _NUMBER.fullmatch(id_) and Decimal(id_) in numbers:
            raise ValueError(
                f"the graph has the id {numbers[Decimal(id_)]!r} and the signal has {id_!r}; ids "
                "are matched as text, so write them alike in both files"
            )


def _count_and_preview(ids: list[str]) -> str:
    return f"{len(ids):,} ({preview(ids)})"
