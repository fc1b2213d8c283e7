"""Total variation over edges, on `x` of shape `[nodes, features, chains]`.

`step` is one number, or one for each node with shape `[nodes]`. With `coupled`, an edge costs the
Euclidean norm of its difference of features; without, the sum of their absolute values.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .backend import cpu, mark_modified, uses_numba
from .threads import split_range
from .updates import Step

_ONES = np.empty(0, np.float32)


class Edges(NamedTuple):
    """Edge `e` joins `source[e]` and `target[e]` (int32) and has strength `scale * weight[e]`."""

    source: Tensor
    target: Tensor
    weight: Tensor | None
    scale: float

    def select(self, index: slice | Tensor) -> "Edges":
        weight = None if self.weight is None else self.weight[index]
        return Edges(self.source[index], self.target[index], weight, self.scale)

    def strength(self, dtype: torch.dtype) -> Step:
        """Shaped to multiply a tensor of differences."""
        return self.scale if self.weight is None else self.scale * _column(self.weight.to(dtype))

    def differences(self, x: Tensor) -> Tensor:
        return x.index_select(0, self.source) - x.index_select(0, self.target)

    def add_flows_(self, out: Tensor, at_source: Tensor, at_target: Tensor) -> Tensor:
        """Add `at_source` to each edge's source, and take `at_target` from its target."""
        return out.index_add_(0, self.source, at_source).index_add_(0, self.target, -at_target)

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        weight = self.weight
        if weight is not None and weight.dtype != torch.float64:
            weight = weight.float()
        source, target = (ends.numpy().view(np.uint32) for ends in (self.source, self.target))
        return source, target, _ONES if weight is None else weight.detach().numpy()


def _column(values: Tensor) -> Tensor:
    return values[:, None, None]


def clip(flow: Tensor, limit: Step, coupled: bool) -> Tensor:
    """The nearest flow whose size on each edge is at most `limit`."""
    if not coupled:
        return flow.clamp(-limit, limit)  # type: ignore[arg-type]
    size = torch.linalg.vector_norm(flow, dim=1, keepdim=True)
    return flow * (limit / size.clamp_min(torch.finfo(flow.dtype).tiny)).clamp_max(1)


def _at_ends(values: Step, edges: Edges) -> tuple[Any, Any]:
    if not isinstance(values, Tensor):
        return values, values
    return _column(values.index_select(0, edges.source)), _column(
        values.index_select(0, edges.target)
    )


def parallel_(x: Tensor, edges: Edges, step: Step, coupled: bool, degree: Step = 1.0) -> None:
    """All edges at once, each slowed by the `degree` of its ends. Exact on a matching."""
    slow_source, slow_target = _at_ends(step * degree, edges)
    flow = edges.differences(x) / (slow_source + slow_target)
    flow = clip(flow, edges.strength(x.dtype), coupled)
    step_source, step_target = _at_ends(step, edges)
    edges.add_flows_(x, flow * -step_source, flow * -step_target)


def sweep_(
    x: Tensor, edges: Edges, step: Step, coupled: bool, matchings: Sequence[int], back: bool = False
) -> None:
    """Each edge's exact prox in turn. `matchings` bounds runs of edges that share no node."""
    if not uses_numba(x):
        runs = list(zip(matchings[:-1], matchings[1:], strict=True))
        for start, stop in reversed(runs) if back else runs:
            parallel_(x, edges.select(slice(start, stop)), step, coupled)
        return
    assert x.is_contiguous()
    array = x.detach().numpy()
    if isinstance(step, Tensor):
        steps, scale = step.to(x.dtype).contiguous().numpy(), edges.scale
    else:
        steps, scale = np.empty(0, array.dtype), edges.scale * step
    given = (array, edges.arrays(), steps, array.dtype.type(scale), back)
    if coupled:
        cpu("edges").sweep_coupled(*given)
    else:
        width = x.shape[1] * x.shape[2]
        work = width * len(edges.source) // 4
        split_range(cpu("edges").sweep, width, *given, work=work, multiple=16)
    mark_modified(x)


def subgradient(x: Tensor, edges: Edges, coupled: bool) -> Tensor:
    """The subgradient that gives no flow to an edge whose ends are equal."""
    out = torch.zeros_like(x, memory_format=torch.contiguous_format)
    if uses_numba(x) and not coupled:
        array = x.detach().contiguous().numpy()
        cpu("edges").add_subgradient(
            out.numpy(), array, edges.arrays(), array.dtype.type(edges.scale)
        )
        return out
    gaps = edges.differences(x)
    tiny = torch.finfo(x.dtype).tiny
    direction = torch.nn.functional.normalize(gaps, dim=1, eps=tiny) if coupled else gaps.sign()
    flow = direction * edges.strength(x.dtype)
    return edges.add_flows_(out, flow, flow)


def degrees(edges: Edges, num_nodes: int) -> Tensor:
    ones = torch.ones_like(edges.source)
    return edges.add_flows_(ones.new_zeros(num_nodes), ones, -ones)


def order_by_key(keys: np.ndarray) -> np.ndarray:
    """The order that sorts keys of the form `node << 32 | node`."""
    return cpu("topology").order_by_key(keys)


def order_by_matching(
    source: np.ndarray, target: np.ndarray, num_nodes: int
) -> tuple[np.ndarray, list[int], np.ndarray]:
    """An order in which neighbouring edges share no node, its matchings' bounds, and degrees."""
    order, starts, degree = cpu("topology").order_by_matching(source, target, num_nodes)
    return order, starts.tolist(), degree


def component_roots(edges: Edges, num_nodes: int) -> np.ndarray:
    """For each node, the lowest node of its connected component. For edges on the CPU."""
    return cpu("topology").component_roots(*edges.arrays()[:2], num_nodes)


def weighted_degrees(edges: Edges, num_nodes: int) -> np.ndarray:
    """Two rows: each node's sum of weights, and of their squares. For edges on the CPU."""
    return cpu("topology").weighted_degrees(*edges.arrays(), num_nodes).T
