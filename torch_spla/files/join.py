"""Joining a signal to a graph by id."""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np

from ..inputs.labels import counts_from_zero_and_one, some
from .edge_list import EdgeList
from .signal import Signal
from .table import TOTALS, name_key

_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?([eE][+-]?\d{1,3})?")


@dataclass
class Problem:
    """A graph and a signal on the same nodes: the signal's ids, then those only the graph has."""

    ids: list[str]
    edge_index: np.ndarray
    edge_weight: np.ndarray | None
    y: np.ndarray  # NaN where unobserved
    sigma: np.ndarray | None
    coordinates: np.ndarray | None
    notes: list[str]
    others: dict[str, np.ndarray] = field(default_factory=dict)
    geometry: Any = None  # a GeoSeries


def join(edges: EdgeList, signal: Signal) -> Problem:
    """Match ids as text. `notes` reports those that only one of the two files has."""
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
            f"no id in the signal ({some(signal.ids)}) is in the graph ({some(edges.ids)}); "
            "check the id column (--id)"
        )
    shifted = []
    if signal_only and counts_from_zero_and_one(signal.ids, edges.ids):
        shifted = ["the graph numbers its nodes from 1 and the signal from 0"]
    elif signal_only and counts_from_zero_and_one(edges.ids, signal.ids):
        shifted = ["the graph numbers its nodes from 0 and the signal from 1"]
    if shifted and edges.lists_nodes:
        raise ValueError(f"{shifted[0]}, so each value would go to the wrong node; renumber one")
    last = signal.ids[-1]
    if last in signal_only[-1:] and name_key(last) in TOTALS:
        raise ValueError(f"the signal's last row, {last!r}, is a total and not a node; remove it")

    notes = edges.notes + signal.notes + [f"{doubt}: is that meant?" for doubt in shifted]
    if signal_only:
        notes.append(f"ids with no edge, kept as isolated nodes: {_count(signal_only)}")
    if graph_only:
        notes.append(f"ids not in the signal, treated as unobserved: {_count(graph_only)}")

    def padded(array: np.ndarray) -> np.ndarray:
        return np.concatenate([array, np.full((len(absent), *array.shape[1:]), np.nan)])

    y, sigma = padded(signal.values), None
    if signal.sigma is not None:
        # An unobserved node's sigma is never used, but must be a valid one.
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
    """A spreadsheet turns 01001 into 1001, which would silently cut a node off from its value."""
    if not graph_only or not signal_only:
        return
    numbers = {Decimal(id_): id_ for id_ in graph_only if _NUMBER.fullmatch(id_)}
    for id_ in signal_only:
        if _NUMBER.fullmatch(id_) and Decimal(id_) in numbers:
            raise ValueError(
                f"the graph has the id {numbers[Decimal(id_)]!r} and the signal has {id_!r}; ids "
                "are matched as text, so write them alike in both files"
            )


def _count(ids: list[str]) -> str:
    return f"{len(ids):,} ({some(ids)})"
