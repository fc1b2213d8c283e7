"""The geometry of maps: nodes' polygons, or the pixels nearest to each node."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.path import Path

# Polygons as rings: the arrays or tensors "points", "lengths" and "owners", and the flag "degrees".
Outlines = Mapping[str, object]

_MAP_PIXELS = 720
_MAX_PROBES = 4000  # nodes sampled to estimate the spacing between nodes


def paths(outlines: Outlines) -> tuple[list["Path"], np.ndarray, np.ndarray]:
    """One Matplotlib path for each node that has rings, those nodes, and all the points."""
    from matplotlib.path import Path

    points, lengths, owners = (np.asarray(outlines[k]) for k in ("points", "lengths", "owners"))
    points = project(points) if outlines["degrees"] else points
    starts = np.cumsum(lengths) - lengths
    codes = np.full(len(points), Path.LINETO, Path.code_type)
    codes[starts], codes[starts + lengths - 1] = Path.MOVETO, Path.CLOSEPOLY
    nodes, first_rings = np.unique(owners, return_index=True)
    bounds = [*starts[first_rings].tolist(), len(points)]
    spans = zip(bounds, bounds[1:], strict=False)
    return [Path(points[low:high], codes[low:high]) for low, high in spans], nodes, points


def on_map(coordinates: np.ndarray) -> np.ndarray | None:
    """A mask of the nodes with finite coordinates, or None without two distinct positions."""
    placed = np.isfinite(coordinates).all(axis=1)
    return placed if placed.any() and np.ptp(coordinates[placed], axis=0).any() else None


def project(degrees: np.ndarray) -> np.ndarray:
    """An equidistant conic projection about the middle of the data, for regional maps."""
    if np.abs(degrees[:, 1]).max() > 90 or np.abs(degrees[:, 0]).max() > 360:
        return degrees
    lon, lat = np.radians(degrees).T
    if np.ptp(lon % (2 * np.pi)) < np.ptp(lon) - 1e-6:  # the region straddles the date line
        lon = lon % (2 * np.pi)
    lon, middle = lon - (lon.min() + lon.max()) / 2, (lat.min() + lat.max()) / 2
    if np.ptp(lon) > np.pi or abs(middle) < 0.1:
        return np.column_stack([lon, lat])
    radius, angle = 1 / np.tan(middle) + middle - lat, np.sin(middle) * lon
    return np.column_stack([radius * np.sin(angle), -radius * np.cos(angle)])


def nearest_nodes(points: np.ndarray) -> np.ndarray:
    """An image of the node nearest to each pixel, with -1 where none is near.

    This fills each node's region without needing its outline, at a cost set by the pixels.
    """
    from scipy.spatial import KDTree

    points = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
    # Duplicate positions are dropped, as they make the k-d tree take quadratic time.
    places, nodes = np.unique(points[:, 0] + 1j * points[:, 1], return_index=True)
    tree = KDTree(points[nodes], balanced_tree=False)
    neighbour = [min(5, len(places))]
    probes = tree.data[:: len(places) // _MAX_PROBES + 1]
    widest = np.quantile(tree.query(probes, neighbour)[0], 0.99)
    widest = np.clip(widest, 4 / _MAP_PIXELS, 0.15)

    across, up = (np.arange(-widest, top + widest, 1 / _MAP_PIXELS) for top in points.max(axis=0))
    pixels = np.stack(np.meshgrid(across, up), axis=-1)
    distance, nearest = tree.query(pixels, distance_upper_bound=widest)
    shown, nearest = np.unique(np.minimum(nearest, len(places) - 1), return_inverse=True)
    spacing = np.clip(tree.query(tree.data[shown], neighbour)[0][:, 0], 4 / _MAP_PIXELS, widest)
    covered = _close_gaps(distance <= 0.6 * spacing[nearest], 0.45 * widest * _MAP_PIXELS)
    return np.where(covered & np.isfinite(distance), nodes[shown][nearest], -1)


def _close_gaps(mask: np.ndarray, radius: float) -> np.ndarray:
    """Morphological closing, which fills small holes in the mask and smooths its edge."""
    from scipy.ndimage import distance_transform_edt

    margin = int(radius) + 2
    grown = distance_transform_edt(~np.pad(mask, margin)) <= radius
    return mask | (distance_transform_edt(grown) > radius)[margin:-margin, margin:-margin]
