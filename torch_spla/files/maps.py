"""Shapefiles, GeoJSON and GeoPackage, through pyogrio."""

import io
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from numpy.typing import ArrayLike

from .. import extras
from ..memory import require_memory
from .edge_list import read_by_library
from .text import FilePath, first_bytes, read_legacy_text, suffix

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries

SUFFIXES = (".shp", ".gpkg", ".geojson", ".topojson")
_MAGIC_BYTES = (b"\x00\x00\x27\x0a", b"SQLite format 3")  # a shapefile, a GeoPackage
_NO_GEOMETRY = re.compile(rb'"(?:geometry|type)"\s*:\s*null')
_JSON = re.compile(r'\s*\{\s*"')


def is_map(path: FilePath) -> bool:
    """Whether the file is a map, judged by its suffix and its first bytes."""
    start = first_bytes(path)
    if suffix(path) == ".zip":
        return _has_shapefile(path)
    is_json = suffix(path) == ".json" and _JSON.match(read_legacy_text(path)[0])
    return suffix(path) in SUFFIXES or start.startswith(_MAGIC_BYTES) or bool(is_json)


def _has_shapefile(path: FilePath) -> bool:
    import zipfile

    with read_by_library(path, "a zip archive"), zipfile.ZipFile(path) as archive:
        return any(name.lower().endswith(".shp") for name in archive.namelist())


def _announced_size(start: bytes, kind: str) -> int:
    """The file size in bytes that a dBase, GeoPackage or shapefile header declares."""

    def number(first: int, last: int, order: Literal["big", "little"] = "big") -> int:
        return int.from_bytes(start[first:last], order)

    if kind == ".dbf":
        return max(number(8, 10, "little") + number(4, 8, "little") * number(10, 12, "little"), 32)
    if kind == ".gpkg":
        return max(number(16, 18) * number(28, 32), 100)
    return max(2 * number(24, 28), 100)


def _check_not_truncated(path: Path) -> None:
    """GDAL reads a truncated file without an error, and reports the missing features as empty."""
    parts = [path]
    for kind in (".shx", ".dbf") if suffix(path) == ".shp" else ():
        existing = [
            p for p in (path.with_suffix(kind), path.with_suffix(kind.upper())) if p.exists()
        ]
        if not existing and kind == ".shx":
            raise ValueError(f"{path} needs {path.with_suffix(kind).name} beside it")
        parts += existing[:1]
    for part in parts:
        size, announced = part.stat().st_size, _announced_size(first_bytes(part), suffix(part))
        if size < announced:
            raise ValueError(
                f"{path} is truncated or damaged: {part.name} announces {announced:,} bytes, and "
                f"has {size:,}"
            )
        require_memory(f"reading {path}", 10 * size)


@contextmanager
def _reading_quietly(path: FilePath) -> Iterator[None]:
    with read_by_library(path, "a map"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def read_frame(path: FilePath, layer: str | None, encoding: str | None) -> "GeoDataFrame":
    """Read a map with at least one row. A dBase table gives a plain DataFrame."""
    purpose = f"reading {path}"
    extras.require("geopandas", "maps", purpose)
    pyogrio, options = extras.require("pyogrio", "maps", purpose), {}
    source: str | bytes = os.path.abspath(path)  # absolute, so that GDAL never takes it for a URL
    if suffix(path) in (".shp", ".gpkg", ".dbf"):
        _check_not_truncated(Path(path))
        options = {} if suffix(path) == ".gpkg" else {"encoding": encoding}
    elif suffix(path) in (".json", ".geojson", ".topojson"):
        source = read_legacy_text(path, encoding)[0].strip().encode()
        if not source.startswith(b"{"):
            raise ValueError(f"{path} is not GeoJSON")
    with _reading_quietly(path):
        layers = pyogrio.list_layers(source)
    names = [name for name, kind in layers if kind or len(layers) == 1]
    if layer not in names and (layer is not None or len(names) != 1):
        raise ValueError(f"{path} has the layers {names}; choose one (--layer)")
    with _reading_quietly(path):
        is_json, chosen = isinstance(source, bytes), layer or names[0] if len(layers) > 1 else 0
        frame = pyogrio.read_dataframe(source, chosen, fid_as_index=is_json, **options)
    if not len(frame):
        raise ValueError(f"{path} has no features")
    if isinstance(source, bytes):
        lost = frame.geometry.isna()
        if lost.sum() > len(_NO_GEOMETRY.findall(source)):
            raise ValueError(
                f"{path} is damaged: feature {lost.argmax() + 1} has no valid geometry"
            )
    # GDAL moves a feature's integer "id" into the index. Restore it as a column.
    has_own_ids = frame.index.tolist() != list(range(len(frame))) and "id" not in frame
    return frame.reset_index(names="id") if has_own_ids else frame.reset_index(drop=True)


def as_geopackage(geometry: "GeoSeries", columns: Mapping[str, ArrayLike]) -> bytes:
    """The bytes of a GeoPackage with one layer, named "posterior"."""
    import geopandas
    import pyogrio

    frame, file = geopandas.GeoDataFrame(columns, geometry=geometry.array), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.write_dataframe(frame, file, "posterior", "GPKG", promote_to_multi=True)
    return file.getvalue()
