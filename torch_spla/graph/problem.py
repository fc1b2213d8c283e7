"""A trend filtering problem, checked and put in standard units."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import arguments
from ..errors import ImproperPosteriorError
from ..kernels.edges import component_roots, weighted_degrees
from ..terms.edge_list import own_weight, weigh_by_graph
from ..terms.edge_tv import EdgeTV


class TrendProblem:
    """exp(-precision * (x - y)^2 / 2 - lam * TV(x)), where users see `offset + unit * x`.

    TV does not change when a component is shifted, so each is centred on its own data; the unit is
    the median sigma. Nothing downstream then depends on the units or the offset of the data.
    """

    def __init__(self, graph: Any, y: Any, sigma: Any, lam: Any, edge_weight: Any) -> None:
        given = arguments.real_tensor("y", y).detach()
        self.shape, self.device = given.shape, given.device
        self.dtype = torch.promote_types(given.dtype, torch.float32)
        is_data = hasattr(graph, "edge_index")
        size = graph.num_nodes if is_data and _states_size(graph) else None
        values = _one_for_each_node(given, size).cpu().double()
        arguments.require("y", values, ~values.isinf(), "finite, or NaN for an unobserved node")
        self.size = len(values)
        pointers = getattr(graph, "ptr", None)
        self.graph_sizes = None if pointers is None else pointers.diff().tolist()
        sigmas = _sigmas(sigma, values.isnan(), self.graph_sizes)
        if is_data and edge_weight is None:
            edge_weight = own_weight(graph)
        strength = self.given_lam = None
        if not (isinstance(lam, str) and lam == "auto"):
            self.given_lam = arguments.weights("lam", lam).squeeze().tolist()
            lam, edge_weight = weigh_by_graph(graph, lam, edge_weight)
            strength = arguments.number("lam", lam)
        try:
            self.tv = EdgeTV(graph.edge_index if is_data else graph, 1.0, edge_weight, self.size)
        except ValueError as error:
            if "out of range" not in str(error):
                raise
            raise ValueError(f"{error}: the length of y is {self.size}") from None

        edges = self.tv.edges(torch.device("cpu"))
        roots = component_roots(edges if strength != 0 else edges.select(slice(0)), self.size)
        observed = ~np.isnan(values.numpy())
        counts = np.bincount(roots, observed, self.size)[roots]
        if not counts.all():
            raise ImproperPosteriorError(int(counts.argmin()))
        filled = np.where(observed, values.numpy(), 0)
        self.offset = np.bincount(roots, filled, self.size)[roots] / counts
        self.unit = float(np.median(sigmas))
        self.y = np.where(observed, (filled - self.offset) / self.unit, 0)
        self.precision = observed * (self.unit / sigmas) ** 2
        self.lam = None if strength is None else strength * self.unit  # None: to be chosen
        self.components = int(np.count_nonzero(roots == np.arange(self.size)))
        self.degree, self.square_degree = weighted_degrees(edges, self.size)


def _states_size(data: Any) -> bool:
    """Whether a `Data` knows its number of nodes, rather than guessing it from its edges."""
    keys = set(data.keys())
    return bool(keys & {"num_nodes", "x", "pos", "batch"})


def _one_for_each_node(y: Tensor, size: int | None) -> Tensor:
    if y.dim() == 0 or y.numel() != len(y) or not len(y):
        raise ValueError(f"y must have one value for each node, got shape {list(y.shape)}")
    if size not in (None, len(y)):
        raise ValueError(f"y has length {len(y)}, but the graph has {size} nodes")
    return y.reshape(-1)


def _sigmas(sigma: Any, unobserved: Tensor, graph_sizes: list[int] | None) -> np.ndarray:
    values = arguments.real_tensor("sigma", sigma).detach().cpu().double()
    size = len(unobserved)
    if values.numel() == size > 1:
        values = values.reshape(-1)
        values = values.where(~(unobserved & values.isnan()), values.nanmedian())
    values = arguments.weights("sigma", values, positive=True).reshape(-1)
    if graph_sizes is not None and len(values) == len(graph_sizes) > 1:
        if len(values) == size and set(graph_sizes) != {1}:
            raise ValueError(
                f"sigma has {size} values, and the Batch has as many graphs as nodes, so it could "
                "mean either. Leave the empty graphs out."
            )
        return np.repeat(values.numpy(), graph_sizes)
    if len(values) not in (1, size):
        raise ValueError(
            f"sigma must be one value or one for each of {size} nodes, got {len(values)}"
        )
    return values.numpy()
