"""A posterior as a pandas DataFrame."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .contents import Contents
from .fitted import count_signals, fitted

if TYPE_CHECKING:
    import pandas as pd


def _index(labels: Sequence[object]) -> "pd.Index":
    import pandas as pd

    def restored(label: object) -> object:  # saving turns tuples into lists
        return tuple(map(restored, label)) if isinstance(label, list) else label

    return pd.Index([*map(restored, labels)], name="id", tupleize_cols=False)


def by_node(posterior: Contents) -> "pd.DataFrame":
    """The fitted values of a graph's posterior, with a row for each node."""
    import pandas as pd

    nodes, count = posterior.nodes, count_signals(posterior)
    index = _index(nodes["ids"]) if "ids" in nodes else pd.RangeIndex(len(nodes["y"]), name="id")
    frames = [pd.DataFrame(fitted(posterior, k).columns(), index) for k in range(count)]
    if count == 1:
        return frames[0]
    return pd.concat(frames, axis=1, keys=nodes["names"].get("y", range(count)))


def by_element(posterior: Contents, sites: list[str]) -> "pd.DataFrame":
    """The mean, sd and 95% interval, with a row for each element of the `sites`."""
    import pandas as pd

    frames, nodes = [], posterior.nodes
    for name in sites:
        site = posterior.statistics[name]
        mean, draws = site.mean.cpu(), posterior.draws[name]
        flat = draws.to(mean.dtype).reshape(-1, mean.numel()).numpy()
        low, high = np.quantile(flat, [0.025, 0.975], axis=0)
        columns = {"mean": mean.ravel().numpy(), "sd": site.std.cpu().ravel().numpy()}
        labels = {"x": nodes.get("ids"), "beta": nodes.get("names", {}).get("covariates")}.get(name)
        if len(sites) == 1 and labels is not None and len(labels) == mean.numel():
            index = _index(labels)
        else:
            index = [f"{name}{list(at)}" if at else name for at in np.ndindex(*mean.shape)]
        frames.append(pd.DataFrame(columns | {"lower95": low, "upper95": high}, index))
    return pd.concat(frames)
