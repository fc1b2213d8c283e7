"""Joining a pandas Series or DataFrame to a graph's nodes, by its index."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .graphs import Graph


def is_labelled(value: Any) -> bool:
    return hasattr(value, "iloc")


def some(ids: Sequence[Any]) -> str:
    return ", ".join(map(repr, ids[:3])) + (", ..." if len(ids) > 3 else "")


def as_text(label: Any) -> str:
    """A column of whole numbers with a gap in it has become floats."""
    is_whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return str(int(label) if is_whole else label)


def counts_from_zero_and_one(zero: Sequence[str], one: Sequence[str]) -> bool:
    numbers = [str(number) for number in range(len(zero) + 1)]
    return set(zero) == set(numbers[:-1]) and set(one) == set(numbers[1:])


def _numbers(name: str, value: Any) -> np.ndarray:
    kinds = [value.dtype] if value.ndim == 1 else list(value.dtypes)
    dtype = np.float32 if all(kind == np.float32 for kind in kinds) else np.float64
    for column, kind in zip(getattr(value, "columns", [value]), kinds, strict=True):
        part = value if value.ndim == 1 else value[[column]]
        try:
            if kind.kind not in "biuf":
                part.to_numpy(dtype, na_value=np.nan)
            if kind.kind in "mM" or kind.name == "category":
                raise TypeError
        except (TypeError, ValueError):
            where = name if value.ndim == 1 else f"column {column!r} of {name}"
            hint = ". Use pandas.get_dummies(..., drop_first=True)" if name == "covariates" else ""
            raise TypeError(f"{where} must hold numbers, got {kind}{hint}") from None
    return value.to_numpy(dtype, na_value=np.nan)


def _rows(name: str, index: Any, ids: list[Any]) -> np.ndarray:
    """For each node, its row, or -1."""
    labels = index.tolist()
    if labels == ids:
        return np.arange(len(ids))
    if index.has_duplicates:
        raise ValueError(
            f"the index of {name} has {some(index[index.duplicated()].tolist())} twice"
        )
    if len(set(ids)) < len(ids):
        raise ValueError(
            f"the graph has an id twice, so {name} cannot be joined to it by its index"
        )
    if isinstance(labels[0], str) != isinstance(ids[0], str):  # a file's ids are text
        labels, ids = [*map(as_text, labels)], [*map(as_text, ids)]
    known, row_of = set(ids), {label: row for row, label in enumerate(labels)}
    if strangers := [label for label in labels if label not in known]:
        remedy = (
            f"Set its index to the ids, or pass {name}.to_numpy() if it is in the graph's order"
        )
        if counts_from_zero_and_one([*map(as_text, labels)], [*map(as_text, ids)]):
            remedy = f"The graph counts from 1, and {name} from 0. {remedy}"
        elif len(strangers) < len(labels) / 2:
            remedy = "Drop those rows, or add those nodes to the graph"
        raise ValueError(
            f"the index of {name} has {len(strangers):,} labels that are not among the graph's "
            f"ids: {some(strangers)}. The ids are {some(ids)}. {remedy}"
        )
    return np.array([row_of.get(id_, -1) for id_ in ids])


def by_node(graph: Graph, name: str, value: Any) -> Any:
    """A labelled value as an array in the graph's order, with NaN for a node that it lacks."""
    if not is_labelled(value):
        if graph.is_relisted and name == "y":
            warnings.warn(
                "the graph lists its nodes in another order than 0, 1, 2, ..., and y[i] is taken "
                "to be that of node i. Pass a pandas Series indexed by node to say so.",
                stacklevel=4,
            )
        return value
    values = _numbers(name, value)
    if not len(values):
        return values
    if graph.ids is None:
        if value.index.tolist() != list(range(len(value))):
            raise ValueError(
                f"the index of {name} is {some(value.index[:4].tolist())}, and the graph has no "
                f"ids to join it to. Pass {name}.to_numpy() if row i is node i, or "
                f"{name}.sort_index() if the labels are the nodes' numbers"
            )
        return values
    rows = _rows(name, value.index, graph.ids)
    values = values[rows]
    if (absent := np.flatnonzero(rows < 0)).size:
        values[absent] = np.nan
        if name == "y":
            missing = some([graph.ids[node] for node in absent[:4]])
            warnings.warn(
                f"{len(absent):,} nodes that y lacks are unobserved: {missing}", stacklevel=4
            )
    return values


def from_columns(table: Any, name: str, value: Any) -> Any:
    """Where the graph is a table of polygons, a value may name its columns."""
    names = [value] if isinstance(value, str) else value
    is_names = isinstance(names, list) and names and all(isinstance(n, str) for n in names)
    if not (is_names and is_labelled(table) and table.ndim == 2):
        return value
    for column in names:
        if column not in table:
            raise ValueError(f"{name} names {column!r}, but the columns are {list(table)}")
    return table[value]


def join_all(graph: Graph, y: Any, **others: Any) -> dict[str, Any]:
    """A Series whose index is the columns of `y` has one value for each of those."""
    columns = list(getattr(y, "columns", ())) if is_labelled(y) else []
    joined = {"y": by_node(graph, "y", y)}
    for name, value in others.items():
        if not is_labelled(value):
            joined[name] = value
        elif value.ndim == 1 and len(columns) > 1 and set(value.index) == set(columns):
            joined[name] = _numbers(name, value.loc[columns])[None]
        else:
            is_alike = value.ndim == 2 and name != "covariates" and set(value) == set(columns)
            joined[name] = by_node(graph, name, value[columns] if is_alike else value)
    return joined
