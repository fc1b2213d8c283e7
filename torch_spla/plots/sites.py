"""The plot of any posterior: a forest plot of intervals, beside trace plots."""

from typing import TYPE_CHECKING

import numpy as np

from .style import ESTIMATE_COLOUR, INTERVAL_COLOUR, despine

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRACED_CHAINS, _TRACES = 4, 6


def draw_sites(figure: "Figure", labels: list[str], draws: np.ndarray, left_out: int) -> "Figure":
    """Draw `draws[chains, draws, elements]`, with traces where the chains differ most."""
    from matplotlib.ticker import MaxNLocator

    with np.errstate(all="ignore"):
        between_share = np.nan_to_num(draws.mean(1).var(0) / draws.var((0, 1)))
    traced = np.sort(np.argsort(-between_share, kind="stable")[:_TRACES])
    height = max(3, 1 + 0.25 * len(labels), 1.1 * len(traced))
    figure.set(size_inches=(11, height), layout_engine="constrained")
    grid = figure.add_gridspec(len(traced), 2)

    ax, rows = figure.add_subplot(grid[:, 0]), np.arange(len(labels))
    low, lower, median, upper, high = np.quantile(draws, [0.025, 0.25, 0.5, 0.75, 0.975], (0, 1))
    ax.hlines(rows, low, high, color=INTERVAL_COLOUR, linewidth=2)
    ax.hlines(rows, lower, upper, color=ESTIMATE_COLOUR, linewidth=4)
    ax.scatter(median, rows, s=22, color="white", edgecolors=ESTIMATE_COLOUR, zorder=3)
    ax.set_yticks(rows, [label[-40:] for label in labels])
    more = f" ({left_out:,} more elements are left out)" if left_out else ""
    ax.set(
        ylim=(len(labels) - 0.5, -0.5),
        title="Medians, with 50% and 95% intervals",
        xlabel=more.strip(),
    )
    despine(ax)

    why = ", where they differ most" if len(traced) < len(labels) else ""
    for row, element in enumerate(traced):
        ax = figure.add_subplot(grid[row, 1])
        ax.plot(draws[:_TRACED_CHAINS, :, element].T, linewidth=0.7, alpha=0.8)
        ax.set_ylabel(labels[element][-20:], rotation=0, ha="right", va="center")
        ax.tick_params(labelbottom=row == len(traced) - 1)
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
        despine(ax)
        if row == 0:
            ax.set_title(f"Traces of {min(len(draws), _TRACED_CHAINS)} of {len(draws)} chains{why}")
    ax.set_xlabel("stored draw")
    return figure
