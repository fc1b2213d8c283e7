"""Total variation over edges, on `x` of shape `[nodes, features, chains]`.

`step` is one number, or one for each node with shape `[nodes]`. With `coupled`, an edge costs the
Euclidean norm of its difference of features; without, the sum of their absolute values.
"""

from collections.abc import Sequence

from torch import Tensor

from .backend import backend_for
from .cpu.edges import bind_sweep
from .cpu.topology import (
    Neighbours,
    breadth_first,
    component_roots,
    list_neighbours,
    neighbour_lists,
    order_by_matching,
    weighted_degrees,
)
from .operands import Edges, Step
from .torch.edges import clip, degrees, parallel_

__all__ = [
    "Edges",
    "Neighbours",
    "bind_sweep",
    "breadth_first",
    "clip",
    "component_roots",
    "degrees",
    "list_neighbours",
    "neighbour_lists",
    "order_by_matching",
    "parallel_",
    "subgradient",
    "sweep_",
    "weighted_degrees",
]


def sweep_(
    x: Tensor, edges: Edges, step: Step, coupled: bool, matchings: Sequence[int], back: bool = False
) -> None:
    """Apply each edge's exact prox in turn, in reverse order if `back`.

    `matchings` holds the bounds of runs of edges that share no node.
    """
    backend_for(x).edges.sweep_(x, edges, step, coupled, matchings, back)


def subgradient(x: Tensor, edges: Edges, coupled: bool) -> Tensor:
    """The subgradient to which an edge with equal ends contributes zero."""
    return backend_for(x).edges.subgradient(x, edges, coupled)
