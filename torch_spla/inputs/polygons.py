"""Which polygons are neighbours, and their outlines."""

from typing import Any

import numpy as np

from .. import extras

CONTIGUITIES = ("queen", "rook")
_POLYGONAL = (-1, 3, 6)  # Shapely's codes of no geometry, a polygon, and several


def _polygons(geometry: Any) -> tuple[Any, np.ndarray]:
    shapely = extras.require("shapely", "maps", "a map of polygons")
    shapes = np.asarray(geometry, dtype=object)
    if (odd := ~np.isin(shapely.get_type_id(shapes), _POLYGONAL)).any():
        raise ValueError(
            f"row {odd.argmax()} of the map is a {shapes[odd.argmax()].geom_type}, and only "
            "polygons have neighbours. Build a graph first, as with libpysal.weights.KNN"
        )
    return shapely, shapes


def neighbours(geometry: Any, contiguity: str = "queen") -> np.ndarray:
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
    relations = shapely.relate(*shapes[pairs]).astype("U9").view("U1").reshape(-1, 9)
    return pairs[:, (relations[:, 4] == "1") | (relations[:, 0] == "2")]


def outlines(geometry: Any) -> dict[str, Any]:
    """All rings' `points`, each ring's `lengths` and `owners`, and whether they are `degrees`.

    Holes run the other way round.
    """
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
