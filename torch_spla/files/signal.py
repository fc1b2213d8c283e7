"""Signal files: a value for each node id, perhaps with coordinates and a noise level."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import frames, maps
from .edges import names_ends
from .layout import HeaderTest
from .numbers import is_number, is_text
from .table import Table, name_key
from .text import FilePath, read_text, start_of, suffix

_IDS = ("id", "node", "nodeid", "vertex")
_VALUES = ("value", "signal", "observed", "observation")
_LONGITUDES = ("lon", "longitude", "lng", "long")
_LATITUDES = ("lat", "latitude")


@dataclass
class Signal:
    """One entry for each id. NaN marks a value or a coordinate that is missing."""

    ids: list[str]
    values: np.ndarray
    name: str = "value"
    sigma: np.ndarray | None = None
    coordinates: np.ndarray | None = None  # [ids, 2]
    geographic: bool = False  # whether the coordinates are longitude and latitude
    notes: list[str] = field(default_factory=list)
    others: dict[str, np.ndarray] = field(default_factory=dict)  # by the names asked for
    id_column: str | None = None
    geometry: Any = None  # a map's GeoSeries


def read_signal(
    path: FilePath,
    *,
    id: str | None = None,
    value: str | None = None,
    sigma: str | bool | None = None,
    coordinates: tuple[str, str] | None = None,
    others: Sequence[str] = (),
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    layer: str | None = None,
) -> Signal:
    """Read a table of node ids and values: text, xlsx, Parquet, or the attributes of a map.

    `id`, `value`, `sigma` and `coordinates` choose columns by name or by number from "1", where
    the usual names do not; `sigma=False` ignores a column named sigma. `others` are further
    columns of numbers to read. The other options are those of `read_graph`.
    """

    def is_header(cells: list[str]) -> bool:
        keys = {name_key(cell) for cell in cells}
        chosen = {name_key(name) for name in (id, value, *others) if name and not is_number(name)}
        usual = not keys.isdisjoint(_IDS + _VALUES) and not any(map(is_number, cells[:2]))
        usual |= name_key(cells[0]) in ("id", "nodeid")  # above a column named 2024, say
        return usual or (bool(chosen) and chosen <= keys)

    table = _open(path, is_header, header, encoding, decimal, layer)
    geometry = getattr(table, "geometry", None)
    if id is None and value is None and names_ends(table) and table.find(*_IDS, *_VALUES) is None:
        raise ValueError(f"{path} has the columns {table.labels()}, so it lists edges, not values")
    if len(table.columns) < 2 - (geometry is not None):
        raise ValueError(f"{path} has one column; a signal needs a node id beside each value")
    if len(table) == 0:
        raise ValueError(f"{path} has a header but no rows")

    id_column = table.find(*_IDS) if id is None else table.select(id)
    value_column = table.find(*_VALUES) if value is None else table.select(value)
    if isinstance(sigma, str):
        sigma_column: int | None = table.select(sigma)
    else:
        sigma_column = table.find("sigma")
    further = {name: table.select(name) for name in others}
    if geometry is not None and id_column is None:
        id_column = _ids_of_a_map(table)
    if coordinates is None and geometry is not None:
        axes = []
    elif coordinates is None:
        axes = _find_axes(table, taken=(id_column, value_column))
    else:
        axes = [table.select(name) for name in coordinates]
    free = [
        column
        for column in range(len(table.columns))
        if column not in (id_column, value_column, sigma_column, *axes, *further.values())
    ]
    if id_column is None:
        if not free:
            raise ValueError(f"{path}: none of the columns {table.labels()} holds ids (--id)")
        id_column = _likely_id_column(table, free, needs_value=value_column is None)
        free.remove(id_column)
    if value_column is None:
        value_column = _only_value_column(table, free)
    if id_column == value_column:
        raise ValueError(f"{path}: the id and the value must be different columns")

    signal = Signal(read_ids(table, id_column), table.numbers(value_column), notes=table.notes())
    signal.id_column = table.names[id_column] if table.names else None
    if geometry is not None and coordinates is None:
        if (geometry.geom_type == "Point").all():
            signal.coordinates = np.column_stack([geometry.x, geometry.y])
            signal.geographic = bool(geometry.crs and geometry.crs.is_geographic)
        elif geometry.geom_type.dropna().isin(["Polygon", "MultiPolygon"]).all():
            signal.geometry = geometry
    signal.others = {name: table.numbers(column) for name, column in further.items()}
    if np.isnan(signal.values).all():
        raise ValueError(f"{path}: column {table.label(value_column)} has no values")
    if table.names and table.names[value_column]:
        signal.name = table.names[value_column]
    if sigma_column is not None and sigma is not False:
        signal.sigma = _read_sigma(table, sigma_column, signal.values)
    if axes:
        try:
            signal.coordinates = np.column_stack([table.numbers(axis) for axis in axes])
        except ValueError as error:
            if coordinates is not None:
                raise
            signal.notes.append(f"no map is drawn: {error}")
        signal.geographic = bool(table.names and name_key(table.names[axes[1]]) in _LATITUDES)
    return signal


def _open(
    path: FilePath,
    is_header: HeaderTest,
    header: bool | None,
    encoding: str | None,
    decimal: str | None,
    layer: str | None,
) -> Table:
    if suffix(path) == ".parquet" or start_of(path).startswith(b"PAR1\x15"):
        return frames.FrameTable(frames.read_parquet(path), path, decimal)
    if suffix(path) == ".dbf" or maps.is_map(path):
        return frames.FrameTable(maps.read_frame(path, layer, encoding), path, decimal)
    is_workbook = suffix(path) in (".xlsx", ".xlsm")
    text = frames.workbook_as_text(path, layer) if is_workbook else read_text(path, encoding)
    return Table(text, path, is_header, header, decimal)


def _ids_of_a_map(table: Any) -> int:
    """The first column of distinct words, such as names or codes, or else the row numbers."""
    for column, cells in enumerate(table.columns):
        if table.is_text(column) and len({cell.strip() for cell in cells} - {""}) == len(cells):
            return column
    return table.add_row_numbers()


def _find_axes(table: Table, taken: tuple[int | None, ...]) -> list[int]:
    for across, up in ((_LONGITUDES, _LATITUDES), (("x",), ("y",))):
        found = (table.find(*across), table.find(*up))
        axes = [axis for axis in found if axis is not None and axis not in taken]
        if len(axes) == 2:
            return axes
    return []


def _likely_id_column(table: Table, free: list[int], needs_value: bool) -> int:
    """The first column, unless words follow it and it holds the values or pandas' row numbers."""
    if table.names and len(free) > 1 and table.is_numeric(free[0]):
        otherwise_used = not table.names[free[0]] or (needs_value and len(free) == 2)
        if otherwise_used and is_text(table.columns[free[1]][0]) and not table.is_numeric(free[1]):
            return free[1]
        if not table.names[free[0]] and len(free) > 1 + needs_value:
            raise ValueError(
                f"{table.path}: column {table.label(free[0])} has no name, so it may be row "
                f"numbers; say which of the columns {table.labels()} holds the ids (--id)"
            )
    return free[0]


def _only_value_column(table: Table, free: list[int]) -> int:
    if table.names and len(free) > 1:
        free = [column for column in free if table.names[column]]
    if len(free) > 1:
        free = [column for column in free if table.is_numeric(column)]
    if len(free) != 1:
        raise ValueError(
            f"{table.path}: cannot tell which of the columns {table.labels()} holds the values; "
            "name it (--value)"
        )
    return free[0]


def read_ids(table: Table, column: int) -> list[str]:
    codes, ids = table.ids(column)
    if len(ids) < len(table):
        row = int(np.argmax(codes[:, 0] != np.arange(len(table))))
        first = int(codes[row, 0])
        raise table.error(
            row,
            f"the id {ids[first]!r} is already on {table.place(first)}; a node takes one "
            f"value (repeats in all: {len(table) - len(ids):,})",
        )
    return ids


def _read_sigma(table: Table, column: int, values: np.ndarray) -> np.ndarray:
    sigma = table.numbers(column)
    if (bad := ~(sigma > 0) & ~np.isnan(values)).any():
        message = f"column {table.label(column)} must be positive wherever there is a value"
        raise table.error(int(np.argmax(bad)), message)
    return sigma
