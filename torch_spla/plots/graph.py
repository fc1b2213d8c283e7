"""The plot of a graph's posterior: data, posterior mean and uncertainty, side by side."""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..atomic import atomic_write
from . import places
from .style import ESTIMATE_COLOUR, INTERVAL_COLOUR, despine, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TITLES = ("Data", "Posterior mean", "Uncertainty (posterior sd)")
_RATE_TITLES = ("Observed rate", "Posterior mean rate", "Probability above the overall rate")
_MAX_POINTS = 4000  # nodes shown in a ranked plot
_MAX_OUTLINED = 4000  # with more polygons, their edges are not drawn
_UNOBSERVED = "#b8b8b8"
_LOG_SCALE_RATIO = 30  # rates that span this factor get a logarithmic scale

Painter = Callable[["Axes", np.ndarray], None]  # draws a map, given each node's colour


class _LastPanel(NamedTuple):
    """What the third panel shows: the sd, or for rates the probability of exceedance."""

    values: np.ndarray
    caption: str
    colours: str  # the name of a colour map
    is_of_rates: bool


def plot_posterior(path: str | os.PathLike[str], *results: Any, **options: Any) -> "Figure":
    """Write the PNG of `draw_graph` to `path`, and return its figure."""
    from matplotlib.figure import Figure

    with plain_text():
        figure = draw_graph(Figure(), *results, **options)
        with atomic_write(path) as file:
            figure.savefig(file, format="png", dpi=120)
    return figure


def draw_graph(
    figure: "Figure",
    y: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    interval: np.ndarray,
    *,
    exceedance: np.ndarray | None = None,
    coordinates: np.ndarray | None = None,
    geographic: bool = False,
    outlines: places.Outlines | None = None,
    label: str = "value",
    title: str = "",
) -> "Figure":
    """Draw the three panels on `figure`, and return it.

    With `outlines` or `coordinates` the panels are maps, without the nodes that have no position.
    Otherwise they show the nodes in order of their mean.

    Args:
        figure: an empty figure.
        y: each node's observation, NaN if it has none.
        mean: each node's posterior mean.
        sd: each node's posterior sd.
        interval: `[2, nodes]`, the 95% intervals.
        exceedance: for rates, the probability of exceeding the overall rate. It replaces `sd`.
        coordinates: `[nodes, 2]`.
        geographic: whether the coordinates are longitudes and latitudes.
        outlines: the nodes' polygons.
        label: the name of the values.
        title: the figure's title.
    """
    figure.set(size_inches=(15, 4.4), layout_engine="constrained")
    axes, label = figure.subplots(1, 3), label[:60]
    last = _LastPanel(sd, f"sd of {label}", "YlGnBu", False)
    if exceedance is not None:
        last = _LastPanel(exceedance, "probability", "RdBu_r", True)
    placed = None if coordinates is None else places.on_map(coordinates)
    if outlines is not None and len(np.asarray(outlines["points"])):
        _draw_maps(figure, axes, *_polygon_painter(outlines), y, mean, last, label)
    elif coordinates is not None and placed is not None:
        points = places.project(coordinates[placed]) if geographic else coordinates[placed]
        last = last._replace(values=last.values[placed])
        _draw_maps(figure, axes, *_pixel_painter(points), y[placed], mean[placed], last, label)
    else:
        _draw_ranked(axes, y, mean, last, interval, label)
    for ax, heading in zip(axes, _RATE_TITLES if last.is_of_rates else _TITLES, strict=True):
        ax.set_title(heading, fontsize=14)
    figure.suptitle(title, fontsize=12, color="0.3")
    return figure


def _pixel_painter(points: np.ndarray) -> tuple[Painter, float]:
    """A painter that gives each pixel its nearest node's colour, and the map's height / width."""
    nearest = places.nearest_nodes(points)

    def paint(ax: "Axes", colours: np.ndarray) -> None:
        ax.imshow(np.where(nearest[..., None] < 0, 1.0, colours[nearest]), origin="lower")

    return paint, nearest.shape[0] / nearest.shape[1]


def _polygon_painter(outlines: places.Outlines) -> tuple[Painter, float]:
    """A painter that fills each node's polygons, and the map's height / width."""
    from matplotlib.collections import PathCollection

    paths, nodes, points = places.paths(outlines)
    (left, bottom), (right, top) = np.nanmin(points, 0), np.nanmax(points, 0)
    is_outlined = len(paths) <= _MAX_OUTLINED

    def paint(ax: "Axes", colours: np.ndarray) -> None:
        shapes = PathCollection(
            paths,
            facecolors=colours[nodes],
            edgecolors="0.45",
            linewidths=0.25 * is_outlined,
            antialiaseds=is_outlined,
        )
        shapes.set_in_layout(False)
        ax.add_collection(shapes, autolim=False)
        ax.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")

    return paint, (top - bottom) / max(right - left, 1e-300)


def _spans_decades(last: _LastPanel, mean: np.ndarray) -> bool:
    return last.is_of_rates and 0 < _LOG_SCALE_RATIO * mean.min() < mean.max()


def _draw_maps(
    figure: "Figure",
    axes: Sequence["Axes"],
    paint: Painter,
    aspect: float,
    y: np.ndarray,
    mean: np.ndarray,
    last: _LastPanel,
    label: str,
) -> None:
    from matplotlib import colormaps
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import LogNorm, Normalize

    figure.set_figheight(1.35 + 4.9 * min(aspect, 1))
    observed = y[~np.isnan(y)]
    # The first two maps share a scale. Raw rates are clipped, as small areas have extreme ones.
    shared = observed if observed.size else mean
    if last.is_of_rates and observed.size:
        shared = np.r_[mean, observed.clip(*np.quantile(observed, [0.1, 0.9]))]

    def limits(values: np.ndarray) -> np.ndarray:
        return np.quantile(np.nan_to_num(values), [0.005, 0.995])

    scale = Normalize(*limits(shared))
    if _spans_decades(last, mean):
        scale, y = LogNorm(*limits(mean)), y.clip(mean.min())
    data_label = label + (" (grey: unobserved)" if observed.size < y.size else "")
    last_scale = Normalize(0, 1) if last.is_of_rates else Normalize(*limits(last.values))
    panels = (
        (y, scale, "magma_r", data_label),
        (mean, scale, "magma_r", label),
        (last.values, last_scale, last.colours, last.caption),
    )
    for ax, (values, norm, colours, caption) in zip(axes, panels, strict=True):
        mapping = ScalarMappable(norm, colormaps[colours].with_extremes(bad=_UNOBSERVED))
        # The colour bar comes first, as it widens a scale that has no range.
        extend = "neither" if norm is last_scale and last.is_of_rates else "both"
        bar = figure.colorbar(
            mapping, ax=ax, location="bottom", shrink=0.7, aspect=35, pad=0.01, extend=extend
        )
        bar.set_label(caption, fontsize=11)
        if isinstance(norm, LogNorm):  # the default labels need math text, which is off
            bar.ax.xaxis.set_major_formatter("{x:g}")
            bar.ax.xaxis.set_minor_formatter("")
        else:
            bar.ax.locator_params(nbins=6)
        paint(ax, mapping.to_rgba(values))
        ax.set_axis_off()


def _draw_ranked(
    axes: Sequence["Axes"],
    y: np.ndarray,
    mean: np.ndarray,
    last: _LastPanel,
    interval: np.ndarray,
    label: str,
) -> None:
    from matplotlib.ticker import MaxNLocator

    ranks = np.linspace(0, len(mean) - 1, min(len(mean), _MAX_POINTS)).round().astype(int)
    nodes, x = np.argsort(mean, kind="stable")[ranks], ranks + 1
    size = float(np.clip(4000 / len(nodes), 4, 30))
    data, posterior, spread = axes
    posterior.sharey(data)
    if _spans_decades(last, mean):  # linear near zero, where raw rates may lie
        data.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(mean.min())), linscale=0.4)
        data.yaxis.set_major_formatter("{x:g}")

    data.scatter(x, y[nodes], s=size, color="0.35", linewidths=0)
    width = float(np.clip(150 / len(nodes), 0.4, 5))
    posterior.vlines(x, *interval[:, nodes], color=INTERVAL_COLOUR, lw=width, label="95% interval")
    posterior.scatter(
        x, mean[nodes], s=size, color=ESTIMATE_COLOUR, linewidths=0, zorder=3, label="mean"
    )
    posterior.legend(loc="upper left", frameon=False).get_lines()[0].set_linewidth(4)
    missing = np.isnan(y[nodes])
    for group, colour, name in ((~missing, "#225ea8", "observed"), (missing, "0.6", "unobserved")):
        values = last.values[nodes][group]
        spread.scatter(x[group], values, s=size, color=colour, linewidths=0, label=name)
    if missing.any():
        spread.legend(frameon=False)
    spread.update_datalim([(1, 0)])
    spread.autoscale_view()
    spread.set_ylim(bottom=0)
    if last.is_of_rates:
        data.set_ylim(bottom=0)

    thinned = f" ({len(nodes):,} of {len(mean):,} shown)" if len(nodes) < len(mean) else ""
    for ax, caption in zip(axes, (label, label, last.caption), strict=True):
        ax.set(xlabel="nodes in order of posterior mean" + thinned, ylabel=caption)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        despine(ax)
