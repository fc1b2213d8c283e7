"""Total variation on a graph."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .. import arguments
from ..inputs.graphs import as_graph
from ..kernels import edges as kernels
from ..kernels.backend import backend_for, uses_numba
from ..kernels.edges import Edges
from ..kernels.operands import NeighbourLists
from ..kernels.updates import Step
from .base import SweptTerm
from .edge_batches import streamed_batch, uniform_batch
from .edge_list import UnequalCopies, checked_order, edge_list, weigh_by_graph
from .edge_solver import solve_
from .edge_stream import EdgeStream
from .higher_order import DifferenceRows, difference_matrix
from .node_layout import by_chain, by_node, contiguous, step_by_node

METHODS = ("auto", "sweep", "parallel", "exact")
MAX_MATCHINGS = 8  # with torch kernels, "auto" sweeps only graphs with at most this many


def _is_tracked(value: object) -> bool:
    """Whether autograd or `vmap` tracks it, as they do a Pyro latent variable."""
    return isinstance(value, Tensor) and (value.requires_grad or not arguments.has_values(value))


class EdgeTV(SweptTerm):
    """Total variation on a graph, for `x` of shape `[nodes, *features]`:

        G(x) = lam * sum over edges {u, v} of weight * |x_u - x_v|

    This is the prior of graph trend filtering (Wang, Sharpnack, Smola and Tibshirani, 2016). An
    undirected edge counts once however `edge_index` lists it, and self-loops are ignored. The prox
    of one edge moves both ends by clip((x_u - x_v) / 2, -t, t), t = step * lam * weight.

    Args:
        edge_index: integers of shape `[2, E]`, or any other graph that `trend_filter` takes.
        lam: the strength.
        edge_weight: one weight for each column of `edge_index`.
        num_nodes: if given, `x` must have exactly this many rows.
        batch_size: draw this many edges at each step, uniformly with replacement, each weighted
            `|E| / batch_size` (Algorithm 2 of the SPLA paper). None uses every edge.
        method: "sweep" applies each edge's prox in turn, which is SPLA with a term for each edge.
            "parallel" moves all edges at once, by clip((x_u - x_v) / (deg u + deg v), -t, t).
            "exact" is the full prox of the sum (ProxLA), by a dual solver on the CPU. "auto" sweeps
            on the CPU and is parallel under Triton. Elsewhere it sweeps up to 8 matchings.
        order: 1 penalises the Laplacian of x at each node, and 2 the Laplacian's difference along
            each edge. "sweep" then needs the CPU, and there is no `batch_size` or `stream`.
        coupled: an edge costs the Euclidean norm of its difference of features, not their sum.
        stream: take each step's edges from this iterable of `edge_index` batches, or PyG loader.
            They are weighted so that the target stays the TV of the whole `edge_index`.
        reduce: how to merge copies of an edge whose weights differ: "sum", "mean", "min", "max".
        tolerance: "exact" stops when the duality gap is this times the value G(x).
        max_iterations: "exact" warns and stops after this many iterations.

    Raises:
        TypeError: if `edge_index` is not a graph or an array of integers.
        ValueError: if a node is out of range, a weight or `lam` is negative, copies of an edge
            differ in weight without `reduce`, or the options conflict.

    Example:
        >>> import torch
        >>> from torch_spla import EdgeTV
        >>> path = EdgeTV(torch.tensor([[0, 1], [1, 2]]), lam=2.0)
        >>> path(torch.tensor([0.0, 1.0, 3.0])).item()
        6.0
    """

    lam: float | Tensor
    source: Tensor
    target: Tensor
    weight: Tensor | None
    degree: Tensor
    higher: DifferenceRows | None  # the difference operator, at orders 1 and 2
    _has_moving_weights: bool  # whether the edge weights came from a Pyro latent variable

    def __init__(
        self,
        edge_index: object,
        lam: ArrayLike = 1.0,
        edge_weight: ArrayLike | None = None,
        num_nodes: int | None = None,
        batch_size: int | None = None,
        method: str = "auto",
        *,
        order: int = 0,
        coupled: bool = False,
        stream: Iterable[object] | None = None,
        reduce: str | None = None,
        tolerance: float = 1e-11,
        max_iterations: int = 10_000,
    ) -> None:
        super().__init__()
        if method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, got {method!r}")
        if batch_size is not None and stream is not None:
            raise ValueError("give batch_size or stream, not both")
        takes_batches = batch_size is not None or stream is not None
        if takes_batches and method == "exact":
            raise ValueError("method='exact' uses every edge, so it takes no batch_size or stream")
        self.order = checked_order(order)
        if self.order and (takes_batches or (coupled and method == "exact")):
            raise ValueError(
                f"order={order} takes no batch_size or stream, and method='exact' only uncoupled"
            )
        self.keep_number("lam", lam)
        self.method, self.coupled, self.split = method, coupled, method != "exact"
        self.batch_size = None if batch_size is None else arguments.count("batch_size", batch_size)
        graph = as_graph(edge_index, edge_weight)
        if None not in (num_nodes, graph.num_nodes) and num_nodes != graph.num_nodes:
            raise ValueError(f"num_nodes is {num_nodes}, but the graph has {graph.num_nodes}")
        edge_index, edge_weight = graph.edge_index, graph.edge_weight
        num_nodes = graph.num_nodes if num_nodes is None else num_nodes
        self.num_nodes = None if num_nodes is None else arguments.count("num_nodes", num_nodes, 0)
        self.tolerance = arguments.number("tolerance", tolerance, positive=True)
        self.max_iterations = arguments.count("max_iterations", max_iterations)
        self.stochastic = self.stochastic or takes_batches
        try:
            listed = edge_list(edge_index, edge_weight, self.num_nodes, reduce)
        except UnequalCopies as error:
            remedy = "Or pass reduce= 'sum', 'mean', 'min' or 'max'."
            raise ValueError(f"{error} {remedy}") from error
        self._matchings, self._min_nodes = listed.matchings, listed.num_nodes
        self.stream = None if stream is None else EdgeStream(stream, listed)
        for name in ("source", "target", "weight", "degree"):
            self.register_buffer(name, getattr(listed, name), persistent=False)
        self._has_moving_weights = _is_tracked(edge_weight)
        self._lists: NeighbourLists | None = None  # cached by `gathered`
        self.higher = None
        if self.order:
            edges = Edges(listed.source, listed.target, listed.weight, 1.0)
            self.higher = DifferenceRows(difference_matrix(edges, listed.num_nodes, self.order))
        if isinstance(edge_index, Tensor) and not edge_index.is_cpu:
            self.follow(edge_index)

    def __setstate__(self, state: dict[str, object]) -> None:
        """Fill in the attributes that pickles of release 0.1 lack."""
        absent = {"order": 0, "_lists": None, "_has_moving_weights": False}
        super().__setstate__(absent | ({} if "order" in state else {"higher": None}) | state)

    @classmethod
    def from_data(cls, data: object, lam: ArrayLike = 1.0, **options: Any) -> "EdgeTV":
        """Build the total variation of a PyG graph, weighted by its `edge_weight` or `weight`.

        Args:
            data: a `Data` or a `Batch`.
            lam: the strength. For a `Batch`, it may be one value for each graph.
            **options: other arguments of `EdgeTV`. `edge_weight=None` ignores the graph's weights.

        Returns:
            The term.

        Raises:
            ValueError: if `lam` is neither one number nor one for each graph, and as `EdgeTV` does.
        """
        is_unweighted = options.get("edge_weight", False) is None
        graph = as_graph(data, options.pop("edge_weight", None))
        graph = graph._replace(edge_weight=None) if is_unweighted else graph
        weight, size = graph.edge_weight, graph.num_nodes or getattr(data, "num_nodes", None)
        strength, weights = weigh_by_graph(graph, lam, checked_order(options.get("order", 0)))
        term = cls(graph.edge_index, strength, weights, size, **options)
        term._has_moving_weights |= strength is not lam and any(map(_is_tracked, (lam, weight)))
        return term

    @property
    def num_edges(self) -> int:
        """The number of distinct undirected edges, without self-loops and edges of weight 0."""
        return len(self.source)

    @property
    def _uses_all_edges(self) -> bool:
        return self.batch_size is None and self.stream is None

    def extra_repr(self) -> str:
        return f"num_edges={self.num_edges}, lam={self.lam}, method={self.method!r}"

    def check_shape(self, shape: torch.Size) -> None:
        rows = shape[0] if shape else -1
        if rows < self._min_nodes or self.num_nodes not in (None, rows):
            raise ValueError(
                f"EdgeTV needs one row for each of the {self._min_nodes} nodes of edge_index and "
                f"num_nodes, but the tensor has shape {list(shape)}"
            )

    def edges(self, device: torch.device, scale: float | None = None) -> Edges:
        """Get the edges as the kernels take them.

        Args:
            device: where they are needed. The term moves there permanently on first use.
            scale: the factor on their weights, by default `lam`.

        Returns:
            The edges, which share the term's buffers.
        """
        if self.source.device != device:
            self.follow(torch.empty(0, device=device))
        scale = float(self.lam) if scale is None else scale
        return Edges(self.source, self.target, self.weight, scale)

    def forward(self, x: Tensor) -> Tensor:
        self.check_shape(x.shape)
        edges = self.edges(x.device, 1.0)
        edges = edges._replace(source=edges.source.long(), target=edges.target.long())  # for vmap
        differences = (self.higher or edges.differences)(x.reshape(len(x), math.prod(x.shape[1:])))
        sizes = (
            torch.linalg.vector_norm(differences, dim=1, keepdim=True)
            if self.coupled
            else differences.abs()
        )
        if edges.weight is not None and not self.order:
            sizes = sizes * edges.weight.to(x.dtype)[:, None]
        return self.setting("lam", x) * sizes.sum()

    def log_normaliser(self, x: Tensor) -> Tensor:
        if self._has_moving_weights:
            raise NotImplementedError("it has no closed form in the edges' weights")
        return self._seminorm_log_normaliser(x, self._rank * math.prod(x.shape[1:]))

    @functools.cached_property
    def _rank(self) -> int:
        """The rank of the incidence matrix: nodes minus connected components."""
        edges = Edges(self.source.cpu(), self.target.cpu(), None, 1.0)
        roots = kernels.component_roots(edges, self._min_nodes)
        return int(np.count_nonzero(roots != np.arange(len(roots))))

    def second_moments(self, x: Tensor) -> Tensor:
        if self.stream is not None:
            raise ValueError("a stream's batches are not known to be independent. Use batch_size")
        if self.runs_in_parallel(x):
            raise ValueError("moving all edges at once is not a prox. Use method='sweep'")
        features = 1 if self.coupled else math.prod(x.shape[1:])
        if self.higher is not None:
            squares = self.higher.square_norms().cpu().double() * features * float(self.lam) ** 2
            return squares.sqrt().sum().square() if self.method == "exact" else squares
        strength = torch.full((self.num_edges,), float(self.lam), dtype=torch.float64)
        strength *= 1 if self.weight is None else self.weight.cpu()
        if self.method == "exact":  # one part, largest when all edges at a node have the same sign
            ends = torch.cat([self.source, self.target]).cpu()
            node_strength = strength.new_zeros(len(x)).index_add(0, ends, strength.repeat(2))
            return features * node_strength.square().sum()
        edges = 2 * features * strength.square()
        if self.batch_size is None or not self.num_edges:
            return edges
        return (edges.mean() * (self.num_edges / self.batch_size) ** 2).expand(self.batch_size)

    def usable_step(self, step: Tensor) -> Step:
        return step.amin(tuple(range(1, step.dim())), keepdim=True) if step.dim() > 1 else step

    def runs_in_parallel(self, x: Tensor) -> bool:
        """Resolve `method` for a tensor.

        Args:
            x: a tensor that the term acts on, whose device and dtype select the kernels.

        Returns:
            Whether all edges move at once.
        """
        if self.method != "auto" or uses_numba(x):
            return self.method == "parallel"
        if self.order or backend_for(x).gather is not None:
            return True
        return self.batch_size is not None or len(self._matchings) - 1 > MAX_MATCHINGS

    def gathered(self, x: Tensor, step: Step | None) -> Tensor | None:
        """Compute the parallel prox or a subgradient in one kernel, which gathers by node.

        Args:
            x: the chains, `[chains, nodes, *features]`.
            step: the step size of the prox, or None for the subgradient.

        Returns:
            A new tensor shaped like `x`, or None if no such kernel applies.
        """
        backend = backend_for(x)
        if backend.gather is None or self.order or not (self.num_edges and x.numel()):
            return None
        if step is not None and not (self._uses_all_edges and self.runs_in_parallel(x)):
            return None
        lists = self._lists
        if lists is None or (lists.degree.device, len(lists.degree)) != (x.device, x.shape[1]):
            edges = self.edges(x.device)
            lists = self._lists = kernels.neighbour_lists(edges, x[0], backend.trend.pieces)
        step = None if step is None else step_by_node(step, x)
        rows = backend.gather(by_node(x), lists, float(self.lam), step, self.coupled)
        return by_chain(rows, x)

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        if not self.num_edges or not x.numel():
            return
        if (moved := self.gathered(x, step)) is not None:
            x.copy_(moved)
            return
        step = step_by_node(step, x)
        if self.batch_size is not None:
            edges, matchings = uniform_batch(self.edges(x.device), self.batch_size, x)
            step = step.repeat(len(x)) if isinstance(step, Tensor) else step
            with contiguous(x) as dense:
                self._prox_(dense.view(len(x) * x.shape[1], -1, 1), edges, step, matchings)
            return
        edges, matchings = self._next_edges(x.device)
        with contiguous(x.movedim(0, -1)) as dense:
            self._prox_(dense.view(len(dense), -1, len(x)), edges, step, matchings)

    def bind_sweep(self, x: Tensor, step: Step) -> Callable[[bool], None] | None:
        """Bind a CPU sweep to its tensors, so that repeated steps skip the setup.

        Args:
            x: the chains, `[chains, nodes, *features]`.
            step: a number, or what `usable_step` returned.

        Returns:
            A function of `reverse` that does `prox_chains_(x, step)` in either direction, or None
            unless the prox is a deterministic sweep of order 0 under Numba.
        """
        dense = x.movedim(0, -1)
        sweeps = type(self) is EdgeTV and self.method in ("auto", "sweep") and not self.stochastic
        if self.order or not (
            sweeps and self.num_edges and uses_numba(x) and dense.is_contiguous()
        ):
            return None
        step = step_by_node(step, x)
        rows = dense.view(len(dense), -1, len(x))
        sweep = kernels.bind_sweep(rows, self.edges(x.device), step, self.coupled)
        return lambda reverse: sweep(reverse != self._back)

    def _prox_(self, rows: Tensor, edges: Edges, step: Step, matchings: Sequence[int]) -> None:
        if self.method == "exact":
            solve_(
                rows, edges, self.higher, step, self.coupled, self.tolerance, self.max_iterations
            )
        elif self.higher is not None:
            if self.runs_in_parallel(rows):
                self.higher.parallel_(rows, edges.scale, step, self.coupled)
            elif rows.is_cpu and rows.dtype.itemsize >= 4:
                self.higher.sweep_(rows, edges.scale, step, self.coupled, self._back)
            else:
                raise ValueError(f"order={self.order} sweeps only in float32 or float64 on the CPU")
        elif self.runs_in_parallel(rows):
            degree = self.degree if self._uses_all_edges else kernels.degrees(edges, len(rows))
            degree = torch.nn.functional.pad(degree.to(rows.dtype), (0, len(rows) - len(degree)))
            kernels.parallel_(rows, edges, step, self.coupled, degree)
        else:
            kernels.sweep_(rows, edges, step, self.coupled, matchings, self._back)

    def _next_edges(self, device: torch.device) -> tuple[Edges, Sequence[int]]:
        """This step's edges for all the chains, and the offsets of their matchings."""
        edges = self.edges(device)
        if self.stream is None:
            return edges, self._matchings
        return streamed_batch(edges, self._matchings, self.stream)

    def _subgradient(self, x: Tensor, edges: Edges) -> Tensor:
        if self.higher is None:
            gradient = kernels.subgradient(by_node(x), edges, self.coupled)
        else:
            gradient = edges.scale * self.higher.subgradient(by_node(x), self.coupled)
        return by_chain(gradient, x)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        gradient = self.gathered(x, None)
        return self._subgradient(x, self.edges(x.device)) if gradient is None else gradient

    def sampled_subgradient_chains(self, x: Tensor) -> Tensor:
        if not self.num_edges:
            return torch.zeros_like(x)
        if self.batch_size is None:
            return self._subgradient(x, self._next_edges(x.device)[0])
        batch = uniform_batch(self.edges(x.device), self.batch_size, x)
        copies = x.reshape(1, len(x) * x.shape[1], -1)
        return self._subgradient(copies, batch.edges).view(x.shape)
