"""Which polygons are neighbours, and their outlines."""

from types import ModuleType
from typing import TYPE_CHECKING, TypedDict

import numpy as np

from .. import extras

if TYPE_CHECKING:
    from geopandas import GeoSeries

CONTIGUITIES = ("queen", "rook")
_POLYGONAL = (-1, 3, 6)  # Shapely's type ids of None, Polygon and MultiPolygon


class Outlines(TypedDict):
    """The rings of some polygons, as flat arrays. Holes have the opposite orientation."""

    points: np.ndarray  # [vertices, 2], ring after ring
    lengths: np.ndarray  # each ring's number of vertices
    owners: np.ndarray  # the index of each ring's polygon
    degrees: bool  # whether the points are longitude and latitude


def _polygons(geometry: "GeoSeries") -> tuple[ModuleType, np.ndarray]:
    """The shapely module, and the geometry as an array that holds only polygons and None."""
    shapely = extras.require("shapely", "maps", "a map of polygons")
    shapes = np.asarray(geometry, dtype=object)
    if (odd := ~np.isin(shapely.get_type_id(shapes), _POLYGONAL)).any():
        raise ValueError(
            f"row {odd.argmax()} of the map is a {shapes[odd.argmax()].geom_type}, and only "
            "polygons have neighbours. Build a graph first, as with libpysal.weights.KNN"
        )
    return shapely, shapes


def neighbours(geometry: "GeoSeries", contiguity: str = "queen") -> np.ndarray:
    """`[2, edges]`: the polygons that share a point, or under "rook" a side. An overlap counts."""
    shapely, shapes = _polygons(geometry)
    if (is_broken := ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)).any():
        shapes = shapes.copy()
        shapes[is_broken] = shapely.make_valid(shapes[is_broken])
    pairs = shapely.STRtree(shapes).query(shapes)
    pairs = pairs[:, pairs[0] < pairs[1]]
    if contiguity == "queen":
        shapely.prepare(shapes)
        return pairs[:, shapely.intersects(*shapes[pairs])]
    # DE-9IM matrices: the boundaries share a line (entry 4), or the interiors overlap (entry 0).
    relations = shapely.relate(*shapes[pairs]).astype("U9").view("U1").reshape(-1, 9)
    return pairs[:, (relations[:, 4] == "1") | (relations[:, 0] == "2")]


def outlines(geometry: "GeoSeries") -> Outlines:
    """The polygons' rings, for drawing without Shapely."""
    shapely, shapes = _polygons(geometry)
    parts, owners = shapely.get_parts(shapely.normalize(shapes), return_index=True)
    rings, part_of = shapely.get_rings(parts, return_index=True)
    points, crs = shapely.get_coordinates(rings), geometry.crs
    fits = bool(len(points)) and (np.abs(points).max(0) <= (180, 90)).all()
    return {
        "points": points,
        "lengths": shapely.get_num_coordinates(rings).astype(np.int64),
        "owners": owners[part_of],
        "degrees": bool(fits and (crs.is_geographic if crs else points.min() < 0)),
    }
