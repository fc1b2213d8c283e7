"""Displaying a posterior: the HTML table for notebooks, and the choice of plot."""

import html
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..plots.graph import draw_graph
from ..plots.signal import draw_signal
from ..plots.sites import draw_sites
from ..plots.style import plain_text
from . import mixing
from .contents import Contents
from .fitted import count_signals, fitted
from .folder import StoredDraws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_ROWS = 30


class Head(NamedTuple):
    """The first few elements of each site."""

    labels: list[str]
    draws: Tensor  # [chains, draws, elements]
    mean: Tensor
    std: Tensor
    left_out: int  # the number of other elements


def _head(posterior: Contents, sites: list[str]) -> Head:
    sizes = {name: site.mean.numel() for name, site in posterior.statistics.items()}
    labels, parts, stored = [], [], posterior.draws
    shown = sorted(sites[:_MAX_ROWS], key=lambda name: sizes[name])
    counts, room = {}, _MAX_ROWS
    for place, name in enumerate(shown):  # rows that a small site does not use go to the others
        counts[name] = min(sizes[name], room // (len(shown) - place))
        room -= counts[name]
    for name in filter(counts.get, sites):
        site, count = posterior.statistics[name], counts[name]
        mean, std = site.mean, site.std
        indices = list(zip(np.ndindex(*mean.shape), range(count), strict=False))
        labels += [f"{name}{list(at)}" if at else name for at, _ in indices]
        if isinstance(stored, StoredDraws):
            draws = stored.first(name, count)
        else:
            draws = torch.stack([stored[name][(..., *at)] for at, _ in indices], -1)
        parts.append([v.cpu().double() for v in (draws, mean.ravel()[:count], std.ravel()[:count])])
    total = sum(sizes[name] for name in sites)
    draws, mean, std = (torch.cat(column, -1) for column in zip(*parts, strict=True))
    return Head(labels, draws, mean, std, total - len(labels))


def as_html(posterior: Contents, problems: Sequence[str]) -> str:
    """The `problems`, and a table of the first few elements."""
    head = _head(posterior, list(posterior.statistics))
    num_chains, num_draws = head.draws.shape[:2]
    columns = {"mean": head.mean, "sd": head.std}
    if num_draws:
        ends = np.quantile(head.draws.numpy(), [0.025, 0.975], axis=(0, 1))
        columns |= {"2.5%": ends[0], "97.5%": ends[1]}
    if num_draws and posterior.info.get("sites_are_judged", True):
        r_hat, ess, _ = mixing.from_draws(head.draws)
        columns |= {"stored ESS": ess.round(), "R-hat": r_hat}
    rows = ["<tr><th></th>" + "".join(f"<th>{name}</th>" for name in columns)]
    for row, label in enumerate(head.labels):
        cells = "".join(f"<td>{float(values[row]):.5g}</td>" for values in columns.values())
        rows.append(f"<tr><th>{html.escape(label)}</th>{cells}")
    more = f"<p>{head.left_out:,} more elements: see <code>summary()</code>.</p>" * bool(
        head.left_out
    )
    items = "".join(f"<li>{html.escape(problem)}</li>" for problem in problems)
    verdict = f"<p><b>Problems</b></p><ul>{items}</ul>" if items else "<p>No problems found.</p>"
    title = f"Posterior: {num_chains} chains of {num_draws} stored draws"
    return f"<p><b>{title}</b></p>{verdict}<table>{'</tr>'.join(rows)}</tr></table>{more}"


def plot(posterior: Contents, sites: list[str] | None, column: int) -> "Figure":
    """The figure of `Posterior.plot`. The posterior must have stored draws."""
    from matplotlib import pyplot

    if sites is not None or not posterior.nodes:
        head = _head(posterior, sites or list(posterior.statistics))
        with plain_text():
            return draw_sites(pyplot.figure(), head.labels, head.draws.numpy(), head.left_out)
    nodes, count = posterior.nodes, count_signals(posterior)
    if column >= count:
        raise ValueError(f"column must be below {count}, the number of signals, got {column}")
    fit, name = fitted(posterior, column), nodes["names"].get("y", [None] * count)[column]
    label = "value" if name in (None, "None") else str(name)
    label = label if fit.overall is None else "rate" if label == "value" else f"rate of {label}"
    outlines, coordinates = nodes.get("outlines"), nodes.get("coordinates")
    with plain_text():
        if nodes.get("is_path") and outlines is None:
            return draw_signal(pyplot.figure(), fit.observed, fit.mean, fit.interval, label)
        return draw_graph(
            pyplot.figure(),
            *fit[:4],
            exceedance=fit.exceedance,
            coordinates=None if coordinates is None else coordinates.double().numpy(),
            outlines=outlines,
            label=label,
        )
