"""The picture of a graph posterior: data, posterior mean and uncertainty, side by side."""

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = ("Data", "Posterior mean", "Uncertainty (posterior sd)")
_RATE_TITLES = ("Observed rate", "Posterior mean rate", "Probability above the overall rate")
_MAP_PIXELS = 720
_MAX_POINTS = 4000
_UNOBSERVED = "#b8b8b8"


class _Third(NamedTuple):
    """The last panel."""

    values: np.ndarray
    caption: str
    colours: str
    limits: tuple[float, float] | None


def plot_posterior(
    path: str | os.PathLike[str],
    y: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    interval: np.ndarray,
    *,
    exceedance: np.ndarray | None = None,
    coordinates: np.ndarray | None = None,
    geographic: bool = False,
    label: str = "value",
    title: str = "",
) -> "Figure":
    """Write a PNG to `path` and return its figure.

    `y` (NaN where unobserved), `mean` and `sd` have one entry a node; `interval` is [2, nodes].
    With `coordinates` [nodes, 2] the panels are maps, of longitude and latitude if `geographic`;
    nodes with NaN coordinates are left out. Otherwise they show the nodes in order of their mean.
    With `exceedance` the values are rates, and it takes the place of `sd`.
    """
    from matplotlib import style
    from matplotlib.figure import Figure

    # Labels come from users' files: a $ is a dollar, and a missing glyph is no reason to warn.
    with style.context(["default", {"text.parse_math": False}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=(15, 4.4), layout="constrained")
        axes = figure.subplots(1, 3)
        label = label[:60]
        third = _Third(sd, f"sd of {label}", "YlGnBu", None)
        if exceedance is not None:
            third = _Third(exceedance, "probability", "RdBu_r", (0, 1))
        placed = None if coordinates is None else _on_map(coordinates)
        if coordinates is None or placed is None:
            _draw_ranked(axes, y, mean, third, interval, label)
        else:
            points = _project(coordinates[placed]) if geographic else coordinates[placed]
            third = third._replace(values=third.values[placed])
            _draw_maps(figure, axes, points, y[placed], mean[placed], third, label)
        for ax, heading in zip(axes, _TITLES if exceedance is None else _RATE_TITLES, strict=True):
            ax.set_title(heading, fontsize=14)
        figure.suptitle(title, fontsize=12, color="0.3")
        with atomic_write(path) as file:
            figure.savefig(file, format="png", dpi=120)
    return figure


def _on_map(coordinates: np.ndarray) -> np.ndarray | None:
    """Which nodes have a place, or None if there are not two places to make a map of."""
    placed = np.isfinite(coordinates).all(axis=1)
    return placed if placed.any() and np.ptp(coordinates[placed], axis=0).any() else None


def _project(degrees: np.ndarray) -> np.ndarray:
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


def _nearest_nodes(points: np.ndarray) -> np.ndarray:
    """An image of the node nearest to each pixel, with -1 where none is near.

    This fills each node's region without needing its outline, at a cost set by the pixels.
    """
    from scipy.spatial import KDTree

    points = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
    # Many nodes at one place would make the tree quadratic.
    places, nodes = np.unique(points[:, 0] + 1j * points[:, 1], return_index=True)
    tree = KDTree(points[nodes], balanced_tree=False)
    neighbour = [min(5, len(places))]
    probes = tree.data[:: len(places) // _MAX_POINTS + 1]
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
    """Grow the mask and shrink it back, which fills pinholes and smooths its edge."""
    from scipy.ndimage import distance_transform_edt

    margin = int(radius) + 2
    grown = distance_transform_edt(~np.pad(mask, margin)) <= radius
    return mask | (distance_transform_edt(grown) > radius)[margin:-margin, margin:-margin]


def _draw_maps(
    figure: "Figure",
    axes: Sequence["Axes"],
    points: np.ndarray,
    y: np.ndarray,
    mean: np.ndarray,
    third: _Third,
    label: str,
) -> None:
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    nearest = _nearest_nodes(points)
    figure.set_figheight(1.35 + 4.9 * min(nearest.shape[0] / nearest.shape[1], 1))
    observed = y[~np.isnan(y)]
    # One scale, so that the two maps compare. The rates of small areas would swamp it.
    shared = observed if observed.size else mean
    if third.limits and observed.size:
        shared = np.r_[mean, observed.clip(*np.quantile(observed, [0.1, 0.9]))]
    data_label = label + (" (grey: unobserved)" if observed.size < y.size else "")
    panels = (
        (y, shared, "magma_r", data_label),
        (mean, shared, "magma_r", label),
        (third.values, third.values, third.colours, third.caption),
    )
    for ax, (values, scale, colours, caption) in zip(axes, panels, strict=True):
        fixed = third.limits if ax is axes[-1] else None
        low, high = fixed or np.quantile(np.nan_to_num(scale), [0.005, 0.995])
        palette = colormaps[colours].with_extremes(bad=_UNOBSERVED)
        mapping = ScalarMappable(Normalize(low, high), palette)
        # The colour bar comes first, as it widens a scale that has no range.
        extend = "neither" if fixed else "both"
        bar = figure.colorbar(
            mapping, ax=ax, location="bottom", shrink=0.7, aspect=35, pad=0.01, extend=extend
        )
        bar.set_label(caption, fontsize=11)
        image = mapping.to_rgba(values[nearest])
        image[nearest < 0] = 1.0
        ax.imshow(image, origin="lower")
        ax.set_axis_off()


def _draw_ranked(
    axes: Sequence["Axes"],
    y: np.ndarray,
    mean: np.ndarray,
    third: _Third,
    interval: np.ndarray,
    label: str,
) -> None:
    from matplotlib.ticker import MaxNLocator

    ranks = np.linspace(0, len(mean) - 1, min(len(mean), _MAX_POINTS)).round().astype(int)
    nodes, x = np.argsort(mean, kind="stable")[ranks], ranks + 1
    size = float(np.clip(4000 / len(nodes), 4, 30))
    data, posterior, spread = axes
    posterior.sharey(data)

    data.scatter(x, y[nodes], s=size, color="0.35", linewidths=0)
    width = float(np.clip(150 / len(nodes), 0.4, 5))
    posterior.vlines(x, *interval[:, nodes], color="#f4b6a0", lw=width, label="95% interval")
    posterior.scatter(x, mean[nodes], s=size, color="#8c2981", linewidths=0, zorder=3, label="mean")
    posterior.legend(loc="upper left", frameon=False).get_lines()[0].set_linewidth(4)
    missing = np.isnan(y[nodes])
    for group, colour, name in ((~missing, "#225ea8", "observed"), (missing, "0.6", "unobserved")):
        values = third.values[nodes][group]
        spread.scatter(x[group], values, s=size, color=colour, linewidths=0, label=name)
    if missing.any():
        spread.legend(frameon=False)
    spread.update_datalim([(1, 0)])
    spread.autoscale_view()
    spread.set_ylim(bottom=0)

    thinned = f" ({len(nodes):,} of {len(mean):,} shown)" if len(nodes) < len(mean) else ""
    for ax, caption in zip(axes, (label, label, third.caption), strict=True):
        ax.set(xlabel="nodes in order of posterior mean" + thinned, ylabel=caption)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.spines[["top", "right"]].set_visible(False)
