"""Signal files: a value for each node id, perhaps with coordinates and a noise level."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from . import frames, maps
from .edges import has_endpoint_columns
from .layout import HeaderTest
from .numbers import is_number, is_text
from .table import Table, name_key
from .text import FilePath, first_bytes, read_text, suffix

if TYPE_CHECKING:
    from geopandas import GeoSeries

_IDS = ("id", "node", "nodeid", "vertex")
_VALUES = ("value", "signal", "observed", "observation")
_LONGITUDES = ("lon", "longitude", "lng", "long")
_LATITUDES = ("lat", "latitude")


@dataclass
class Signal:
    """A value for each node id, as `read_signal` returns it.

    Attributes:
        ids: The distinct ids, as text, in the file's order.
        values: `[ids]`, NaN where a value is missing.
        name: The name of the column of values.
        sigma: `[ids]`, the noise sd, if the file has one.
        coordinates: `[ids, 2]`, NaN where they are missing, if the file has them.
        geographic: Whether the coordinates are longitude and latitude.
        notes: Remarks for the user, such as lines that were skipped.
        others: The further columns that were asked for, each `[ids]`, by name.
        id_column: The name of the column of ids, if the file has a header.
        geometry: Each id's polygon, if the file is a map of polygons.

    Example:
        >>> import numpy as np
        >>> from torch_spla.files import Signal
        >>> signal = Signal(["a", "b"], np.array([2.5, np.nan]))
        >>> signal.name, signal.values.tolist()
        ('value', [2.5, nan])
    """

    ids: list[str]
    values: np.ndarray
    name: str = "value"
    sigma: np.ndarray | None = None
    coordinates: np.ndarray | None = None
    geographic: bool = False
    notes: list[str] = field(default_factory=list)
    others: dict[str, np.ndarray] = field(default_factory=dict)
    id_column: str | None = None
    geometry: "GeoSeries | None" = None


class _Columns(NamedTuple):
    """The indices of a table's columns, by their role."""

    id: int
    value: int
    sigma: int | None
    axes: list[int]  # the two coordinates, or none
    others: dict[str, int]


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
    r"""Read a table of node ids and values: text, xlsx, Parquet, or the attributes of a map.

    A column is chosen by its name, or by its number from "1". Columns with the usual names, which
    docs/files.md lists, are found without that.

    Args:
        path: The file. Text may be compressed with gzip, bzip2 or xz.
        id: The column of node ids.
        value: The column of values.
        sigma: The column of noise sds, or False to ignore a column named "sigma".
        coordinates: The columns of x and y, or of longitude and latitude.
        others: Further columns of numbers to read, such as exposures or covariates.
        header: Whether the first row names the columns, for files where that is unclear.
        encoding: The code page of a file that is not Unicode, such as "cp1252".
        decimal: "." or ",", for files where a number such as 1,234 is unclear.
        layer: The layer of a map, or the sheet of a workbook, that has several.

    Returns:
        The ids and values in the file's order, ready for `join`.

    Raises:
        ValueError: The file is malformed or ambiguous. The message names the line and the cause.
        OSError: The file cannot be opened.
        ImportError: The format needs an optional package that is not installed.
        MemoryError: The file would not fit in the available memory.

    Example:
        >>> import pathlib, tempfile
        >>> from torch_spla.files import read_signal
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "signal.csv")
        ...     _ = path.write_text("id;value\nABE;0,5\nATL;2,5\n")
        ...     signal = read_signal(path)
        >>> signal.ids, signal.values.tolist()
        (['ABE', 'ATL'], [0.5, 2.5])
    """

    def is_header(cells: list[str]) -> bool:
        keys = {name_key(cell) for cell in cells}
        chosen = {name_key(name) for name in (id, value, *others) if name and not is_number(name)}
        usual = not keys.isdisjoint(_IDS + _VALUES) and not any(map(is_number, cells[:2]))
        usual |= name_key(cells[0]) in ("id", "nodeid")  # above a column named 2024, say
        return usual or (bool(chosen) and chosen <= keys)

    table = _open(path, is_header, header, encoding, decimal, layer)
    geometry = table.geometry
    if (
        id is None
        and value is None
        and has_endpoint_columns(table)
        and table.find(*_IDS, *_VALUES) is None
    ):
        raise ValueError(f"{path} has the columns {table.labels()}, so it lists edges, not values")
    if len(table.columns) < 2 - (geometry is not None):
        raise ValueError(f"{path} has one column; a signal needs a node id beside each value")
    if len(table) == 0:
        raise ValueError(f"{path} has a header but no rows")

    columns = _choose_columns(table, id, value, sigma, coordinates, others)
    ids, values, notes = read_ids(table, columns.id), table.numbers(columns.value), table.notes()
    points, geographic, polygons = None, False, None
    if geometry is not None and coordinates is None:
        if (geometry.geom_type == "Point").all():
            points = np.column_stack([geometry.x, geometry.y])
            geographic = bool(geometry.crs and geometry.crs.is_geographic)
        elif geometry.geom_type.dropna().isin(["Polygon", "MultiPolygon"]).all():
            polygons = geometry
    other_values = {name: table.numbers(column) for name, column in columns.others.items()}
    if np.isnan(values).all():
        raise ValueError(f"{path}: column {table.label(columns.value)} has no values")
    noise_sd = None
    if columns.sigma is not None and sigma is not False:
        noise_sd = _read_sigma(table, columns.sigma, values)
    if columns.axes:
        try:
            points = np.column_stack([table.numbers(axis) for axis in columns.axes])
        except ValueError as error:
            if coordinates is not None:
                raise
            notes.append(f"no map is drawn: {error}")
        geographic = bool(table.names and name_key(table.names[columns.axes[1]]) in _LATITUDES)
    return Signal(
        ids,
        values,
        name=(table.names[columns.value] if table.names else "") or "value",
        sigma=noise_sd,
        coordinates=points,
        geographic=geographic,
        notes=notes,
        others=other_values,
        id_column=table.names[columns.id] if table.names else None,
        geometry=polygons,
    )


def _choose_columns(
    table: Table,
    id: str | None,
    value: str | None,
    sigma: str | bool | None,
    coordinates: tuple[str, str] | None,
    others: Sequence[str],
) -> _Columns:
    """Choose each column by the user's option, else by its usual name, else by elimination."""
    id_column = table.find(*_IDS) if id is None else table.select(id)
    value_column = table.find(*_VALUES) if value is None else table.select(value)
    if isinstance(sigma, str):
        sigma_column: int | None = table.select(sigma)
    else:
        sigma_column = table.find("sigma")
    further = {name: table.select(name) for name in others}
    if isinstance(table, frames.FrameTable) and table.geometry is not None and id_column is None:
        id_column = _map_id_column(table)
    if coordinates is None and table.geometry is not None:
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
            raise ValueError(f"{table.path}: none of the columns {table.labels()} holds ids (--id)")
        id_column = _likely_id_column(table, free, needs_value=value_column is None)
        free.remove(id_column)
    if value_column is None:
        value_column = _only_value_column(table, free)
    if id_column == value_column:
        raise ValueError(f"{table.path}: the id and the value must be different columns")
    return _Columns(id_column, value_column, sigma_column, axes, further)


def _open(
    path: FilePath,
    is_header: HeaderTest,
    header: bool | None,
    encoding: str | None,
    decimal: str | None,
    layer: str | None,
) -> Table:
    if suffix(path) == ".parquet" or first_bytes(path).startswith(b"PAR1\x15"):
        return frames.FrameTable(frames.read_parquet(path), path, decimal)
    if suffix(path) == ".dbf" or maps.is_map(path):
        return frames.FrameTable(maps.read_frame(path, layer, encoding), path, decimal)
    is_workbook = suffix(path) in (".xlsx", ".xlsm")
    text = frames.workbook_as_text(path, layer) if is_workbook else read_text(path, encoding)
    return Table(text, path, is_header, header, decimal)


def _map_id_column(table: frames.FrameTable) -> int:
    """The first text column whose cells are distinct, or else a new column of row numbers."""
    for column, cells in enumerate(table.columns):
        if table.is_text(column) and len({cell.strip() for cell in cells} - {""}) == len(cells):
            return column
    return table.add_row_numbers()


def _find_axes(table: Table, taken: tuple[int | None, ...]) -> list[int]:
    """The two coordinate columns, if both have a usual name and are not `taken`."""
    for across, up in ((_LONGITUDES, _LATITUDES), (("x",), ("y",))):
        candidates = (table.find(*across), table.find(*up))
        axes = [axis for axis in candidates if axis is not None and axis not in taken]
        if len(axes) == 2:
            return axes
    return []


def _likely_id_column(table: Table, free: list[int], needs_value: bool) -> int:
    """The first free column, or the second if that is text and the first seems to be data.

    A numeric first column is passed over if it has no name, like pandas' row numbers, or if it is
    the only candidate for the values.
    """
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
    """The one free column that can hold the values. Raises ValueError if that is ambiguous."""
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
    """The column's ids, in row order. Raises ValueError if one is repeated."""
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
