"""Rounded kinks in one fused pass, with the chains split over threads."""

import numpy as np
import torch
from torch import Tensor

from ..operands import Edges
from ..threads import split_range
from . import loops
from .edges import edge_arrays


def slopes(z: Tensor, kinks: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
    array, chains = z.detach().contiguous().numpy(), z.shape[1]
    out, value = torch.empty(z.shape, dtype=z.dtype, device="cpu"), np.zeros(chains * with_value)
    arguments = (out.numpy(), array, kinks.contiguous().numpy(), value)
    split_range(loops.kinks.slopes, chains, *arguments, work=array.size // 4, multiple=16)
    return out, torch.from_numpy(value) if with_value else None


def edge_forces(
    x: Tensor, edges: Edges, inverse_widths: Tensor, with_value: bool
) -> tuple[Tensor, Tensor | None]:
    array, chains = x.detach().contiguous().numpy(), x.shape[2]
    out, value = x.new_zeros(x.shape), np.zeros(chains * with_value)
    scale, widths = array.dtype.type(edges.scale), inverse_widths.contiguous().numpy()
    arguments = (out.numpy(), array, edge_arrays(edges), scale, widths, value)
    work = widths.size * chains // 4
    split_range(loops.kinks.add_edge_forces, chains, *arguments, work=work, multiple=16)
    return out, torch.from_numpy(value) if with_value else None
