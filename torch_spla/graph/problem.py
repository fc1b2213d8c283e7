"""A trend filtering problem, checked and put in standard units."""

import copy
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Distribution

from .. import arguments
from ..inputs.graphs import Graph, as_graph
from ..kernels.edges import Edges, component_roots
from ..likelihoods import (
    GAUSSIAN,
    CountLikelihood,
    NodeData,
    Observations,
    check_arguments,
    likelihood_named,
)
from ..run.options import AUTO, is_auto
from ..terms.edge_list import checked_order, distinct_edges, weigh_by_graph
from .covariates import Covariates, standardised
from .differences import Differences
from .parts import Part
from .scales import Prior
from .signal_data import ScaleArgument

_FIRST_SIGMA = 0.7  # the share of the spread between neighbours that is first taken as noise
_MAD_TO_SD = 1.4826


class Model(NamedTuple):
    """The keywords of `trend_filter` that choose among its models."""

    likelihood: str = "gaussian"
    exposure: ArrayLike | None = None
    trials: ArrayLike | None = None
    covariates: ArrayLike | None = None
    order: int = 0


_PLAIN = Model()


class TrendProblem:
    """The posterior of x, where users see `offset + unit * x`.

    TV does not change when a component is shifted, so each is centred on its own data. A Gaussian's
    unit is the median sigma, or a first guess of it. Nothing downstream then depends on the units
    or the offset of the data. `y` and `precision` are exact for a Gaussian whose sigma is the unit.
    """

    def __init__(
        self,
        graph: object,
        y: ArrayLike,
        sigma: ScaleArgument,
        lam: ScaleArgument,
        edge_weight: ArrayLike | None,
        model: Model = _PLAIN,
    ) -> None:
        self.likelihood = likelihood = likelihood_named(model.likelihood)
        check_arguments(
            likelihood,
            sigma=None if is_auto(sigma) else sigma,
            exposure=model.exposure,
            trials=model.trials,
        )
        order = checked_order(model.order)
        given = arguments.real_tensor("y", y).detach()
        self.shape, self.device = given.shape, given.device
        self.dtype = torch.promote_types(given.dtype, torch.float32)
        graph = as_graph(graph, edge_weight)
        values = _one_for_each_node(given, graph.num_nodes).cpu().double()
        arguments.require("y", values, ~values.isinf(), "finite, or NaN for an unobserved node")
        self.size = len(values)
        self.graph_sizes = graph.sizes
        self.priors: dict[str, Prior] = {}
        self.chosen: list[str] = []  # the scales that empirical Bayes chooses
        self.given: dict[str, float | list[float]] = {}  # the fixed scales, as `info` reports them
        edges, strength = self._edges(graph, lam, order)
        self.num_edges, self.part = len(edges.source), Part(self.size)
        self.differences = Differences(edges, self.size, order)
        self.degree, self.square_degree = self.differences.column_sizes()
        self.mean_degree = float(self.degree.mean())
        roots = component_roots(edges if strength != 0 else edges.select(slice(0)), self.size)
        self.components = int(np.count_nonzero(roots == np.arange(self.size)))
        self.unit = 1.0
        if isinstance(likelihood, CountLikelihood):
            observations = likelihood.observe(
                values.numpy(), getattr(model, likelihood.argument), roots
            )
        else:
            observations = self._gaussian(values, sigma, roots)
        self.data, self.offset, self.y, self.precision, _ = observations
        self.lam = None if strength is None else strength * self.unit  # None: not given
        columns = model.covariates
        self.covariates = None if columns is None else standardised(columns, observations, roots)
        self.observed = int(np.count_nonzero(self.precision))
        self.unsplit: TrendProblem | None = None  # the whole problem, for beta's proposal

    def restricted(self, part: Part) -> "TrendProblem":
        """A copy with the arrays and edges of `part` only. Totals stay those of the whole graph."""
        if part.is_as_given:
            return self
        likelihood, anchor, size, counts = self.data
        own, nodes, order = copy.copy(self), part.nodes, self.differences.order
        # A Gaussian's counts are zeros, and its y and precision are its data: share their memory.
        counts = counts[: part.own] if likelihood.is_gaussian else counts[nodes]
        own.part, own.data = part, NodeData(likelihood, anchor[nodes], size[nodes], counts)
        own.differences = Differences(
            part.local_edges(self.differences.edges), part.num_rows, order
        )
        if likelihood.is_gaussian:
            own.y, own.precision = own.data.anchor, own.data.size
        else:
            own.y, own.precision = self.y[nodes], self.precision[nodes]
        own.offset, own.degree = self.offset[nodes], self.degree[nodes]
        own.square_degree = self.square_degree[nodes]
        if self.covariates is not None:
            values, level, unit = self.covariates
            own.covariates, own.unsplit = Covariates(values[nodes], level[nodes], unit), self
        return own

    def identity(self) -> list[object]:
        """The values that must be equal on all ranks."""
        edges = [part.numpy() for part in self.differences.edges[:3] if part is not None]
        settings = (self.given, self.chosen, list(self.priors), self.differences.order, self.unit)
        return [*edges, *self.data, self.offset, *(self.covariates or ()), settings]

    def _register_scale(self, name: str, value: object) -> bool:
        """Whether the scale is fixed. If it is not, record its prior or that it is "auto"."""
        if isinstance(value, Distribution):
            self.priors[name] = Prior(name, value)
        elif is_auto(value):
            self.chosen.append(name)
        elif value is None or isinstance(value, str):
            raise TypeError(
                f"{name} must be a number, {AUTO!r} or a torch.distributions prior, got {value!r}"
            )
        return name not in (*self.priors, *self.chosen)

    def _edges(self, graph: Graph, lam: ScaleArgument, order: int) -> tuple[Edges, float | None]:
        """The distinct edges, and lam if it is fixed."""
        edge_weight, strength = graph.edge_weight, None
        if self._register_scale("lam", lam):
            self.given["lam"] = arguments.weights("lam", lam).squeeze().tolist()
            lam, edge_weight = weigh_by_graph(graph, cast(ArrayLike, lam), order)
            strength = arguments.number("lam", lam)
        try:
            return distinct_edges(graph.edge_index, edge_weight, self.size)[0], strength
        except ValueError as error:
            if "out of range" not in str(error):
                raise
            raise ValueError(f"{error}: the length of y is {self.size}") from None

    def _gaussian(self, values: Tensor, sigma: ScaleArgument, roots: np.ndarray) -> Observations:
        observed = ~np.isnan(values.numpy())
        if is_given := self._register_scale("sigma", sigma):
            sigmas = _sigmas(sigma, values.isnan(), self.graph_sizes)
        offset, y = GAUSSIAN.centred(values.numpy(), roots)
        if is_given:
            self.unit = self.given["sigma"] = float(np.median(sigmas))
        else:
            self.unit = self._first_sigma(y, observed)
        precision = observed * ((self.unit / sigmas) ** 2 if is_given else 1.0)
        return GAUSSIAN.observe(offset, y / self.unit, precision)

    def _first_sigma(self, y: np.ndarray, observed: np.ndarray) -> float:
        """A robust guess of sigma, from the differences between neighbours."""
        source, target = (end.numpy() for end in self.differences.edges[:2])
        gaps = np.abs(y[source] - y[target])[observed[source] & observed[target]] / np.sqrt(2)
        spreads = [_MAD_TO_SD * np.median(gaps), gaps.mean()] if gaps.size else []
        guess = _FIRST_SIGMA * next((float(s) for s in (*spreads, y[observed].std()) if s), 0.0)
        if "sigma" in self.priors:
            return self.priors["sigma"].start_near(guess or None)
        if not guess:
            raise ValueError(
                "sigma='auto' cannot separate signal from noise, as no two connected nodes have "
                "different values of y. Give sigma a value."
            )
        return guess


def _one_for_each_node(y: Tensor, size: int | None) -> Tensor:
    if y.dim() == 0 or y.numel() != len(y) or not len(y):
        raise ValueError(f"y must have one value for each node, got shape {list(y.shape)}")
    if size not in (None, len(y)):
        raise ValueError(f"y has length {len(y)}, but the graph has {size} nodes")
    return y.reshape(-1)


def _sigmas(sigma: ScaleArgument, unobserved: Tensor, graph_sizes: list[int] | None) -> np.ndarray:
    """The checked sigma: one value, or one for each node."""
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
