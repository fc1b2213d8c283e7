"""Total variation over edges, one edge at a time."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..layouts import mark_modified
from ..operands import Edges, Step
from ..threads import split_range
from ..torch import edges as torch_edges
from . import loops
from .loops.arguments import EdgeArrays

_NO_WEIGHTS = np.empty(0, np.float32)


def edge_arrays(edges: Edges) -> EdgeArrays:
    weight = edges.weight
    if weight is not None and weight.dtype != torch.float64:
        weight = weight.float()
    source, target = edges.source.numpy().view(np.uint32), edges.target.numpy().view(np.uint32)
    return EdgeArrays(source, target, _NO_WEIGHTS if weight is None else weight.detach().numpy())


def sweep_(
    x: Tensor, edges: Edges, step: Step, coupled: bool, matchings: Sequence[int], back: bool
) -> None:
    bind_sweep(x, edges, step, coupled)(back)


def bind_sweep(x: Tensor, edges: Edges, step: Step, coupled: bool) -> Callable[[bool], None]:
    """`sweep_` as a function of `back` alone, so that its arguments are converted only once."""
    assert x.is_contiguous()
    array = x.detach().numpy()
    if isinstance(step, Tensor):
        steps, scale = step.to(x.dtype).contiguous().numpy(), edges.scale
    else:
        steps, scale = np.empty(0, array.dtype), edges.scale * step
    arguments = (array, edge_arrays(edges), steps, array.dtype.type(scale))
    width = x.shape[1] * x.shape[2]
    work = width * len(edges.source) // 4

    def sweep(back: bool) -> None:
        if coupled:
            loops.edges.sweep_coupled(*arguments, back)
        else:
            split_range(loops.edges.sweep, width, *arguments, back, work=work, multiple=16)
        mark_modified(x)

    return sweep


def subgradient(x: Tensor, edges: Edges, coupled: bool) -> Tensor:
    if coupled:
        return torch_edges.subgradient(x, edges, coupled)
    out = torch.zeros_like(x, memory_format=torch.contiguous_format)
    array = x.detach().contiguous().numpy()
    scale = array.dtype.type(edges.scale)
    loops.edges.add_subgradient(out.numpy(), array, edge_arrays(edges), scale)
    return out
