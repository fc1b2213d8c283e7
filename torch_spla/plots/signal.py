"""A signal along a path, with its band."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_signal(
    figure: "Figure", y: np.ndarray, mean: np.ndarray, interval: np.ndarray, label: str
) -> "Figure":
    figure.set(size_inches=(9, 4), layout_engine="constrained")
    ax, nodes = figure.subplots(), np.arange(len(y))
    ax.fill_between(nodes, *interval, color="#f4b6a0", linewidth=0, label="95% interval")
    size = float(np.clip(3000 / len(y), 1, 20))
    ax.scatter(nodes, y, s=size, color="0.35", linewidths=0, label="data")
    ax.plot(nodes, mean, color="#8c2981", label="posterior mean")
    ax.set(xlabel="node", ylabel=label[:60])
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
