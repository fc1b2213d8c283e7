"""Joining a pandas Series or DataFrame to a graph's nodes, by its index."""

import warnings
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .graphs import Graph

if TYPE_CHECKING:
    from pandas import DataFrame, Index, Series


def is_labelled(value: object) -> bool:
    """Whether the value is a pandas Series or DataFrame."""
    return hasattr(value, "iloc")


def preview(ids: Sequence[Hashable]) -> str:
    """The first three ids, for a message."""
    return ", ".join(map(repr, ids[:3])) + (", ..." if len(ids) > 3 else "")


def as_text(label: object) -> str:
    """A label as text, with 3.0 as "3": pandas makes floats of integers if one is missing."""
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def is_off_by_one(zero: Sequence[str], one: Sequence[str]) -> bool:
    """Whether `zero` holds the ids 0 to n - 1 and `one` holds 1 to n, in any order."""
    numbers = [str(number) for number in range(len(zero) + 1)]
    return set(zero) == set(numbers[:-1]) and set(one) == set(numbers[1:])


def _numbers(name: str, value: "Series | DataFrame") -> np.ndarray:
    """The values as a float array, with NaN where missing. Raises TypeError if not numeric."""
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


def _rows(name: str, index: "Index", ids: list[Hashable]) -> np.ndarray:
    """For each of `ids`, its row in `index`, or -1 if it has none."""
    labels = index.tolist()
    if labels == ids:
        return np.arange(len(ids))
    if index.has_duplicates:
        raise ValueError(
            f"the index of {name} has {preview(index[index.duplicated()].tolist())} twice"
        )
    if len(set(ids)) < len(ids):
        raise ValueError(
            f"the graph has an id twice, so {name} cannot be joined to it by its index"
        )
    if isinstance(labels[0], str) != isinstance(ids[0], str):  # a file's ids are text
        labels, ids = [*map(as_text, labels)], [*map(as_text, ids)]
    known, row_of = set(ids), {label: row for row, label in enumerate(labels)}
    if unknown := [label for label in labels if label not in known]:
        remedy = (
            f"Set its index to the ids, or pass {name}.to_numpy() if it is in the graph's order"
        )
        if is_off_by_one([*map(as_text, labels)], [*map(as_text, ids)]):
            remedy = f"The graph counts from 1, and {name} from 0. {remedy}"
        elif len(unknown) < len(labels) / 2:
            remedy = "Drop those rows, or add those nodes to the graph"
        raise ValueError(
            f"the index of {name} has {len(unknown):,} labels that are not among the graph's "
            f"ids: {preview(unknown)}. The ids are {preview(ids)}. {remedy}"
        )
    return np.array([row_of.get(id_, -1) for id_ in ids])


def by_node(graph: Graph, name: str, value: Any) -> Any:
    """A pandas value as an array in node order, NaN at missing nodes. Others pass unchanged."""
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
                f"the index of {name} is {preview(value.index[:4].tolist())}, and the graph has no "
                f"ids to join it to. Pass {name}.to_numpy() if row i is node i, or "
                f"{name}.sort_index() if the labels are the nodes' numbers"
            )
        return values
    rows = _rows(name, value.index, graph.ids)
    values = values[rows]
    if (absent := np.flatnonzero(rows < 0)).size:
        values[absent] = np.nan
        if name == "y":
            missing = preview([graph.ids[node] for node in absent[:4]])
            warnings.warn(
                f"{len(absent):,} nodes that y lacks are unobserved: {missing}", stacklevel=4
            )
    return values


def from_columns(table: Any, name: str, value: Any) -> Any:
    """Look up a value that names columns of a GeoDataFrame. Others pass unchanged."""
    names = [value] if isinstance(value, str) else value
    is_names = isinstance(names, list) and names and all(isinstance(n, str) for n in names)
    if not (is_names and is_labelled(table) and table.ndim == 2):
        return value
    for column in names:
        if column not in table:
            raise ValueError(f"{name} names {column!r}, but the columns are {list(table)}")
    return table[value]


def join_all(graph: Graph, y: Any, **others: Any) -> dict[str, Any]:
    """Align `y` and the other arguments with the graph's nodes, and return them by name.

    A Series that is indexed by the columns of `y` gives one value for each column, not each node.
    """
    columns = list(getattr(y, "columns", ())) if is_labelled(y) else []
    joined = {"y": by_node(graph, "y", y)}
    for name, value in others.items():
        if not is_labelled(value):
            joined[name] = value
        elif value.ndim == 1 and len(columns) > 1 and set(value.index) == set(columns):
            joined[name] = _numbers(name, value.loc[columns])[None]
        else:
            has_columns_of_y = (
                value.ndim == 2 and name != "covariates" and set(value) == set(columns)
            )
            joined[name] = by_node(graph, name, value[columns] if has_columns_of_y else value)
    return joined
