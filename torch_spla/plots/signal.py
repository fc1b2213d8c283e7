"""The plot of a signal on a path graph."""

from typing import TYPE_CHECKING

import numpy as np

from .style import ESTIMATE_COLOUR, INTERVAL_COLOUR, despine

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_signal(
    figure: "Figure", y: np.ndarray, mean: np.ndarray, interval: np.ndarray, label: str
) -> "Figure":
    """Draw the data, the posterior mean and the band `interval[2, nodes]` on `figure`."""
    figure.set(size_inches=(9, 4), layout_engine="constrained")
    ax, nodes = figure.subplots(), np.arange(len(y))
    ax.fill_between(nodes, *interval, color=INTERVAL_COLOUR, linewidth=0, label="95% interval")
    size = float(np.clip(3000 / len(y), 1, 20))
    ax.scatter(nodes, y, s=size, color="0.35", linewidths=0, label="data")
    ax.plot(nodes, mean, color=ESTIMATE_COLOUR, label="posterior mean")
    ax.set(xlabel="node", ylabel=label[:60])
    despine(ax)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
