"""Total variation on a graph."""

import copy
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import arguments
from ..inputs.graphs import as_graph
from ..kernels import edges as kernels
from ..kernels.backend import backend_for, uses_numba
from ..kernels.edges import Edges
from ..kernels.operands import NeighbourLists
from ..kernels.updates import Step
from .base import ChainTerm
from .edge_list import UnequalCopies, checked_order, edge_list, weigh_by_graph
from .edge_solver import solve_
from .edge_stream import EdgeStream
from .higher_order import DifferenceRows, difference_matrix

METHODS = ("auto", "sweep", "parallel", "exact")
MAX_MATCHINGS = 8  # in torch operations, "auto" sweeps only graphs with no more than these


def _by_node(x: Tensor) -> Tensor:
    """`[chains, nodes, *features]` as `[nodes, features, chains]`; a view where one exists."""
    return x.movedim(0, -1).reshape(x.shape[1], math.prod(x.shape[2:]), len(x))


@contextmanager
def _contiguous(x: Tensor) -> Iterator[Tensor]:
    """`x` itself if it is contiguous, or else a copy that is written back."""
    dense = x.contiguous()
    yield dense
    if not x.is_contiguous():
        x.copy_(dense)


def _is_followed(value: Any) -> bool:
    """Whether it may be a Pyro model's latent."""
    return isinstance(value, Tensor) and (value.requires_grad or not arguments.has_values(value))


class EdgeTV(ChainTerm):
    """G(x) = lam * sum over edges {u, v} of weight * |x_u - x_v|, for `x` of `[nodes, *features]`.

    An undirected edge counts once however `edge_index` lists it, and a self-loop counts nothing.
    The prox of one edge moves both ends by clip((x_u - x_v) / 2, -t, t), t = step * lam * weight.

    Args:
        edge_index: integers of shape `[2, E]`, or any other graph that `trend_filter` takes.
        lam: the strength.
        edge_weight: one weight for each column of `edge_index`.
        num_nodes: if given, `x` must have exactly this many rows.
        batch_size: draw this many edges a step, uniformly with replacement, each weighted
            `|E| / batch_size` (the paper's Algorithm 2). None uses every edge.
        method: "sweep" takes each edge's prox in turn, which is SPLA with one term an edge.
            "parallel" moves all edges at once, by clip((x_u - x_v) / (deg u + deg v), -t, t).
            "exact" is the full prox of the sum (ProxLA), by a dual solver on the CPU. "auto" sweeps
            on the CPU and is parallel under Triton. Elsewhere it sweeps up to 8 matchings.
        order: 1 penalises the Laplacian of x at each node, and 2 the Laplacian's difference along
            each edge. "sweep" then needs the CPU, and there is no `batch_size` or `stream`.
        coupled: an edge costs the Euclidean norm of its difference of features, not their sum.
        stream: take each step's edges from this iterable of `edge_index` batches, or PyG loader.
            They are weighted so that the target stays the TV of the whole `edge_index`.
        reduce: how to merge copies of an edge whose weights differ: "sum", "mean", "min", "max".
        tolerance, max_iterations: "exact" stops when the duality gap is `tolerance` times the
            value G(x), and warns if `max_iterations` ends first.
    """

    lam: Any
    source: Tensor
    target: Tensor
    weight: Tensor | None
    degree: Tensor
    higher: DifferenceRows | None

    def __init__(
        self,
        edge_index: Any,
        lam: Any = 1.0,
        edge_weight: Any = None,
        num_nodes: int | None = None,
        batch_size: int | None = None,
        method: str = "auto",
        *,
        order: int = 0,
        coupled: bool = False,
        stream: Iterable[Any] | None = None,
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
        strength = arguments.weights("lam", lam)
        if strength.numel() != 1:
            raise ValueError(f"lam must be one number, got shape {list(strength.shape)}")
        self.keep("lam", strength.reshape(()))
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
        self._matchings, self._min_nodes, self._back = listed.matchings, listed.num_nodes, False
        self.stream = None if stream is None else EdgeStream(stream, listed)
        for name in ("source", "target", "weight", "degree"):
            self.register_buffer(name, getattr(listed, name), persistent=False)
        self._has_moving_weights = _is_followed(edge_weight)
        self._lists: NeighbourLists | None = None
        self.higher = None
        if self.order:
            edges = Edges(listed.source, listed.target, listed.weight, 1.0)
            self.higher = DifferenceRows(difference_matrix(edges, listed.num_nodes, self.order))
        if isinstance(edge_index, Tensor) and not edge_index.is_cpu:
            self.follow(edge_index)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1 pickled it without these."""
        absent = {"order": 0, "_lists": None, "_has_moving_weights": False}
        super().__setstate__(absent | ({} if "order" in state else {"higher": None}) | state)

    @classmethod
    def from_data(cls, data: Any, lam: Any = 1.0, **options: Any) -> "EdgeTV":
        """The TV of a PyG `Data` or `Batch`, weighted by its `edge_weight` or `weight` if any.

        For a `Batch`, `lam` may be one value for each graph.
        """
        is_unweighted = options.get("edge_weight", False) is None
        graph = as_graph(data, options.pop("edge_weight", None))
        graph = graph._replace(edge_weight=None) if is_unweighted else graph
        weight, size = graph.edge_weight, graph.num_nodes or getattr(data, "num_nodes", None)
        strength, weights = weigh_by_graph(graph, lam, checked_order(options.get("order", 0)))
        term = cls(graph.edge_index, strength, weights, size, **options)
        term._has_moving_weights |= strength is not lam and any(map(_is_followed, (lam, weight)))
        return term

    @property
    def num_edges(self) -> int:
        return len(self.source)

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
        """The edges, moved to `device` for good on first use there."""
        if self.source.device != device:
            self.follow(torch.empty(0, device=device))
        scale = float(self.lam) if scale is None else scale
        return Edges(self.source, self.target, self.weight, scale)

    def forward(self, x: Tensor) -> Tensor:
        self.check_shape(x.shape)
        edges = self.edges(x.device, 1.0)
        edges = edges._replace(source=edges.source.long(), target=edges.target.long())  # for vmap
        gaps = (self.higher or edges.differences)(x.reshape(len(x), math.prod(x.shape[1:])))
        sizes = torch.linalg.vector_norm(gaps, dim=1, keepdim=True) if self.coupled else gaps.abs()
        if edges.weight is not None and not self.order:
            sizes = sizes * edges.weight.to(x.dtype)[:, None]
        return self.setting("lam", x) * sizes.sum()

    def log_normaliser(self, x: Tensor) -> Tensor:
        if self._has_moving_weights:
            raise NotImplementedError("it has no closed form in the edges' weights")
        return self._homogeneous(x, self._rank * math.prod(x.shape[1:]))

    @functools.cached_property
    def _rank(self) -> int:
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
        if self.method == "exact":  # one part, steepest if all the edges at each node pull one way
            ends = torch.cat([self.source, self.target]).cpu()
            pull = strength.new_zeros(len(x)).index_add(0, ends, strength.repeat(2))
            return features * pull.square().sum()
        edges = 2 * features * strength.square()
        if self.batch_size is None or not self.num_edges:
            return edges
        return (edges.mean() * (self.num_edges / self.batch_size) ** 2).expand(self.batch_size)

    def usable_step(self, step: Tensor) -> Step:
        return step.amin(tuple(range(1, step.dim())), keepdim=True) if step.dim() > 1 else step

    def reversed(self) -> "EdgeTV":
        twin = copy.copy(self)
        twin._back = not self._back
        return twin

    def runs_in_parallel(self, x: Tensor) -> bool:
        """What `method` comes to for this tensor."""
        if self.method != "auto" or uses_numba(x):
            return self.method == "parallel"
        if self.order or backend_for(x).gather is not None:
            return True
        return self.batch_size is not None or len(self._matchings) - 1 > MAX_MATCHINGS

    def gathered(self, x: Tensor, step: Step | None) -> Tensor | None:
        """The prox of the chains as a new tensor, or their subgradient, if one kernel gives it."""
        backend, is_whole = backend_for(x), self.batch_size is None and self.stream is None
        if backend.gather is None or self.order or not (self.num_edges and x.numel()):
            return None
        if step is not None and not (is_whole and self.runs_in_parallel(x)):
            return None
        lists = self._lists
        if lists is None or (lists.degree.device, len(lists.degree)) != (x.device, x.shape[1]):
            edges = self.edges(x.device)
            lists = self._lists = kernels.neighbour_lists(edges, x[0], backend.trend.pieces)
        step = step.reshape(x.shape[1], -1)[:, 0] if isinstance(step, Tensor) else step
        rows = backend.gather(_by_node(x), lists, float(self.lam), step, self.coupled)
        return rows.movedim(-1, 0).reshape(x.shape)

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        if not self.num_edges or not x.numel():
            return
        if (moved := self.gathered(x, step)) is not None:
            x.copy_(moved)
            return
        if isinstance(step, Tensor):
            step = step.reshape(x.shape[1], -1)[:, 0]
        if self.batch_size is not None:
            edges, matchings = self._random_edges(x, self.batch_size)
            step = step.repeat(len(x)) if isinstance(step, Tensor) else step
            with _contiguous(x) as dense:
                self._prox_(dense.view(len(x) * x.shape[1], -1, 1), edges, step, matchings)
            return
        edges, matchings = self._next_edges(x.device)
        with _contiguous(x.movedim(0, -1)) as dense:
            self._prox_(dense.view(len(dense), -1, len(x)), edges, step, matchings)

    def bind_sweep(self, x: Tensor, step: Step) -> Callable[[bool], None] | None:
        """`prox_chains_(x, step)` as a function of whether to reverse it, if it is a CPU sweep."""
        dense = x.movedim(0, -1)
        sweeps = type(self) is EdgeTV and self.method in ("auto", "sweep") and not self.stochastic
        if self.order or not (
            sweeps and self.num_edges and uses_numba(x) and dense.is_contiguous()
        ):
            return None
        if isinstance(step, Tensor):
            step = step.reshape(x.shape[1], -1)[:, 0]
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
            is_whole = self.batch_size is None and self.stream is None
            degree = self.degree if is_whole else kernels.degrees(edges, len(rows))
            degree = torch.nn.functional.pad(degree.to(rows.dtype), (0, len(rows) - len(degree)))
            kernels.parallel_(rows, edges, step, self.coupled, degree)
        else:
            kernels.sweep_(rows, edges, step, self.coupled, matchings, self._back)

    def _next_edges(self, device: torch.device) -> tuple[Edges, Sequence[int]]:
        """This step's edges for all the chains, and the bounds of their matchings."""
        edges = self.edges(device)
        if self.stream is None:
            return edges, self._matchings
        positions, weights = self.stream.take()
        batch = edges.select(torch.from_numpy(positions).to(device))
        weight = torch.from_numpy(weights).float().to(device)
        weight = weight if batch.weight is None else weight * batch.weight
        bounds = np.unique(np.searchsorted(positions, self._matchings))
        return batch._replace(weight=weight), bounds.tolist()

    def _random_edges(self, x: Tensor, size: int) -> tuple[Edges, Sequence[int]]:
        """Each chain draws its own edges, so the chains become one graph of disjoint copies."""
        chains, nodes = x.shape[:2]
        picks = torch.randint(self.num_edges, (size * chains,), device=x.device)
        source, target, weight, scale = self.edges(x.device).select(picks)
        if chains > 1:
            shift = torch.arange(0, chains * nodes, nodes, dtype=torch.int32, device=x.device)
            source, target = source + shift.repeat(size), target + shift.repeat(size)
        batch = Edges(source, target, weight, scale * self.num_edges / size)
        return batch, range(0, size * chains + 1, chains)

    def _subgradient(self, x: Tensor, edges: Edges) -> Tensor:
        if self.higher is None:
            slope = kernels.subgradient(_by_node(x), edges, self.coupled)
        else:
            slope = edges.scale * self.higher.subgradient(_by_node(x), self.coupled)
        return slope.movedim(-1, 0).reshape(x.shape)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        slope = self.gathered(x, None)
        return self._subgradient(x, self.edges(x.device)) if slope is None else slope

    def sampled_subgradient_chains(self, x: Tensor) -> Tensor:
        if not self.num_edges:
            return torch.zeros_like(x)
        if self.batch_size is None:
            return self._subgradient(x, self._next_edges(x.device)[0])
        copies = x.reshape(1, len(x) * x.shape[1], -1)
        return self._subgradient(copies, self._random_edges(x, self.batch_size)[0]).view(x.shape)
