"""Total variation on a graph."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from .. import arguments
from ..kernels import edges as kernels
from ..kernels.edges import Edges
from ..kernels.updates import Step
from .base import ChainTerm
from .edge_list import edge_list

METHODS = ("auto", "sweep")


def _by_node(x: Tensor) -> Tensor:
    """`[chains, nodes, *features]` as `[nodes, features, chains]`; a view where one exists."""
    return x.movedim(0, -1).reshape(x.shape[1], math.prod(x.shape[2:]), len(x))


def _by_chain(x: Tensor, shape: torch.Size) -> Tensor:
    return x.movedim(-1, 0).reshape(shape)


@contextmanager
def _contiguous(x: Tensor) -> Iterator[Tensor]:
    """`x` itself if it is contiguous, or else a copy that is written back."""
    dense = x.contiguous()
    yield dense
    if not x.is_contiguous():
        x.copy_(dense)


class EdgeTV(ChainTerm):
    """G(x) = lam * sum over edges {u, v} of weight * |x_u - x_v|, for `x` of `[nodes, *features]`.

    An undirected edge counts once however `edge_index` lists it, and a self-loop counts nothing.
    The prox of one edge moves both ends by clip((x_u - x_v) / 2, -t, t), t = step * lam * weight.
    `prox` applies that to each edge in turn, which is SPLA with one term an edge.

    Args:
        edge_index: integers of shape `[2, E]`.
        lam: the strength.
        edge_weight: one weight for each column of `edge_index`.
        num_nodes: if given, `x` must have exactly this many rows.
        batch_size: draw this many edges a step, uniformly with replacement, each weighted
            `|E| / batch_size` (the paper's Algorithm 2). None uses every edge.
        method: how the edges of a step are applied.
        reduce: how to merge copies of an edge whose weights differ: "sum", "mean", "min", "max".
    """

    split = True
    lam: Any
    source: Tensor
    target: Tensor
    weight: Tensor | None

    def __init__(
        self,
        edge_index: Any,
        lam: Any = 1.0,
        edge_weight: Any = None,
        num_nodes: int | None = None,
        batch_size: int | None = None,
        method: str = "auto",
        *,
        reduce: str | None = None,
    ) -> None:
        super().__init__()
        if method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, got {method!r}")
        strength = arguments.weights("lam", lam)
        if strength.numel() != 1:
            raise ValueError(f"lam must be one number, got shape {list(strength.shape)}")
        self.keep("lam", strength.reshape(()))
        self.method = method
        self.coupled = False
        self.batch_size = None if batch_size is None else arguments.count("batch_size", batch_size)
        self.num_nodes = None if num_nodes is None else arguments.count("num_nodes", num_nodes, 0)
        self.stochastic = self.stochastic or batch_size is not None
        listed = edge_list(edge_index, edge_weight, self.num_nodes, reduce)
        self._matchings, self._min_nodes, self._back = listed.matchings, listed.num_nodes, False
        for name in ("source", "target", "weight"):
            self.register_buffer(name, getattr(listed, name), persistent=False)

    @classmethod
    def from_data(cls, data: Any, lam: Any = 1.0, **options: Any) -> "EdgeTV":
        """The TV of a PyG `Data` or `Batch`, weighted by its `edge_weight` if it has one."""
        options.setdefault("edge_weight", getattr(data, "edge_weight", None))
        return cls(data.edge_index, lam, num_nodes=data.num_nodes, **options)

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
            self.to(device)
        scale = float(self.lam) if scale is None else scale
        return Edges(self.source, self.target, self.weight, scale)

    def forward(self, x: Tensor) -> Tensor:
        self.check_shape(x.shape)
        edges = self.edges(x.device, 1.0)
        sizes = edges.differences(_by_node(x[None])).abs()
        return self.setting("lam", x) * (sizes * edges.strength(x.dtype)).sum()

    def usable_step(self, step: Tensor) -> Step:
        return step.amin(tuple(range(1, step.dim())), keepdim=True) if step.dim() > 1 else step

    def reversed(self) -> "EdgeTV":
        twin = copy.copy(self)
        twin._back = not self._back
        return twin

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        if not self.num_edges or not x.numel():
            return
        if isinstance(step, Tensor):
            step = step.reshape(x.shape[1], -1)[:, 0]
        edges = self.edges(x.device)
        if self.batch_size is not None:
            self._prox_random_edges_(x, edges, step, self.batch_size)
            return
        with _contiguous(x.movedim(0, -1)) as dense:
            rows = dense.view(len(dense), -1, len(x))
            kernels.sweep_(rows, edges, step, self.coupled, self._matchings, self._back)

    def _prox_random_edges_(self, x: Tensor, edges: Edges, step: Step, size: int) -> None:
        # Each chain draws its own edges, so the chains become one graph of disjoint copies.
        chains, nodes = x.shape[:2]
        picked = edges.select(torch.randint(self.num_edges, (size * chains,), device=x.device))
        shift = torch.arange(0, chains * nodes, nodes, dtype=torch.int32, device=x.device)
        shift = shift.repeat(size)
        scale = edges.scale * self.num_edges / size
        batch = Edges(picked.source + shift, picked.target + shift, picked.weight, scale)
        step = step.repeat(chains) if isinstance(step, Tensor) else step
        with _contiguous(x) as dense:
            rows = dense.view(chains * nodes, -1, 1)
            kernels.sweep_(rows, batch, step, self.coupled, range(0, size * chains + 1, chains))

    def subgradient_chains(self, x: Tensor) -> Tensor:
        slope = kernels.subgradient(_by_node(x), self.edges(x.device), self.coupled)
        return _by_chain(slope, x.shape)
