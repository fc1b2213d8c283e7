"""Total variation over edges, vectorised over each matching."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..operands import Edges, Step


def clip(flow: Tensor, limit: Step, coupled: bool) -> Tensor:
    """Project each edge's flow onto the box, or if `coupled` the ball, of radius `limit`."""
    if not coupled:
        return flow.clamp(-limit, limit)  # type: ignore[arg-type]
    size = torch.linalg.vector_norm(flow, dim=1, keepdim=True)
    return flow * (limit / size.clamp_min(torch.finfo(flow.dtype).tiny)).clamp_max(1)


def _at_ends(values: Step, edges: Edges) -> tuple[Step, Step]:
    if not isinstance(values, Tensor):
        return values, values
    column = values[:, None, None]
    return column.index_select(0, edges.source), column.index_select(0, edges.target)


def parallel_(x: Tensor, edges: Edges, step: Step, coupled: bool, degree: Step = 1.0) -> None:
    """Apply all edges' proxes at once (a Jacobi step), damped by the `degree` of their ends.

    This is exact if the edges form a matching.
    """
    damped_source, damped_target = _at_ends(step * degree, edges)
    flow = edges.differences(x) / (damped_source + damped_target)
    flow = clip(flow, edges.strength(x.dtype), coupled)
    step_source, step_target = _at_ends(step, edges)
    edges.add_flows_(x, flow * -step_source, flow * -step_target)


def sweep_(
    x: Tensor, edges: Edges, step: Step, coupled: bool, matchings: Sequence[int], back: bool
) -> None:
    runs = list(zip(matchings[:-1], matchings[1:], strict=True))
    for start, stop in reversed(runs) if back else runs:
        parallel_(x, edges.select(slice(start, stop)), step, coupled)


def subgradient(x: Tensor, edges: Edges, coupled: bool) -> Tensor:
    out = torch.zeros_like(x, memory_format=torch.contiguous_format)
    gaps = edges.differences(x)
    tiny = torch.finfo(x.dtype).tiny
    direction = torch.nn.functional.normalize(gaps, dim=1, eps=tiny) if coupled else gaps.sign()
    flow = direction * edges.strength(x.dtype)
    return edges.add_flows_(out, flow, flow)


def degrees(edges: Edges, num_nodes: int) -> Tensor:
    ones = torch.ones_like(edges.source)
    return edges.add_flows_(ones.new_zeros(num_nodes), ones, -ones)
