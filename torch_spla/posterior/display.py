"""A posterior in a notebook, and as a picture."""

import html
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..plots.graph import draw_graph
from ..plots.signal import draw_signal
from ..plots.sites import draw_sites
from ..plots.style import plain_text
from . import mixing
from .fitted import count_signals, fitted
from .folder import StoredDraws

if TYPE_CHECKING:
    from .result import Posterior

_MAX_ROWS = 30


class Head(NamedTuple):
    """The first few elements of each site."""

    labels: list[str]
    draws: Tensor  # [chains, draws, elements]
    mean: Tensor
    std: Tensor
    left_out: int


def _head(posterior: "Posterior", sites: list[str]) -> Head:
    labels, parts, stored = [], [], posterior._draws
    shown = sorted(sites[:_MAX_ROWS], key=lambda name: posterior.mean[name].numel())
    counts, room = {}, _MAX_ROWS
    for place, name in enumerate(shown):  # small sites leave their room to the others
        counts[name] = min(posterior.mean[name].numel(), room // (len(shown) - place))
        room -= counts[name]
    for name in filter(counts.get, sites):
        mean, std, count = posterior.mean[name], posterior.std[name], counts[name]
        places = list(zip(np.ndindex(*mean.shape), range(count), strict=False))
        labels += [f"{name}{list(at)}" if at else name for at, _ in places]
        if isinstance(stored, StoredDraws):
            draws = stored.first(name, count)
        else:
            draws = torch.stack([stored[name][(..., *at)] for at, _ in places], -1)
        parts.append([v.cpu().double() for v in (draws, mean.ravel()[:count], std.ravel()[:count])])
    total = sum(posterior.mean[name].numel() for name in sites)
    draws, mean, std = (torch.cat(column, -1) for column in zip(*parts, strict=True))
    return Head(labels, draws, mean, std, total - len(labels))


def as_html(posterior: "Posterior") -> str:
    head = _head(posterior, list(posterior.mean))
    columns = {"mean": head.mean, "sd": head.std}
    if posterior.num_draws:
        ends = np.quantile(head.draws.numpy(), [0.025, 0.975], axis=(0, 1))
        columns |= {"2.5%": ends[0], "97.5%": ends[1]}
    if posterior.num_draws and posterior.info.get("sites_are_judged", True):
        r_hat, ess, _ = mixing.from_draws(head.draws)
        columns |= {"stored ESS": ess.round(), "R-hat": r_hat}
    rows = ["<tr><th></th>" + "".join(f"<th>{name}</th>" for name in columns)]
    for row, label in enumerate(head.labels):
        cells = "".join(f"<td>{float(values[row]):.5g}</td>" for values in columns.values())
        rows.append(f"<tr><th>{html.escape(label)}</th>{cells}")
    more = f"<p>{head.left_out:,} more elements: see <code>summary()</code>.</p>" * bool(
        head.left_out
    )
    problems = "".join(f"<li>{html.escape(problem)}</li>" for problem in posterior.problems())
    verdict = (
        f"<p><b>Problems</b></p><ul>{problems}</ul>" if problems else "<p>No problems found.</p>"
    )
    title = f"Posterior: {posterior.num_chains} chains of {posterior.num_draws} stored draws"
    return f"<p><b>{title}</b></p>{verdict}<table>{'</tr>'.join(rows)}</tr></table>{more}"


def plot(posterior: "Posterior", sites: list[str] | None, column: int) -> Any:
    from matplotlib import pyplot

    if not posterior.num_draws:
        raise ValueError("the run ended before it stored a draw, so there is nothing to plot")
    if sites is not None or not posterior._nodes:
        head = _head(posterior, sites or list(posterior.mean))
        with plain_text():
            return draw_sites(pyplot.figure(), head.labels, head.draws.numpy(), head.left_out)
    nodes, count = posterior._nodes, count_signals(posterior)
    if column >= count:
        raise ValueError(f"column must be below {count}, the number of signals, got {column}")
    found, name = fitted(posterior, column), nodes["names"].get("y", [None] * count)[column]
    label = "value" if name in (None, "None") else str(name)
    label = label if found.overall is None else "rate" if label == "value" else f"rate of {label}"
    places: dict[str, Any] = {
        "outlines": nodes.get("outlines"),
        "coordinates": nodes.get("coordinates"),
    }
    with plain_text():
        if nodes.get("is_path") and places["outlines"] is None:
            return draw_signal(pyplot.figure(), found.observed, found.mean, found.interval, label)
        if places["coordinates"] is not None:
            places["coordinates"] = places["coordinates"].double().numpy()
        return draw_graph(
            pyplot.figure(), *found[:4], exceedance=found.exceedance, label=label, **places
        )
