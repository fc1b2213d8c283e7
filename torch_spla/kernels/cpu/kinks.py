"""Rounded kinks in one fused pass, with the chains split over threads."""

import numpy as np
import torch
from torch import Tensor

from ..operands import Edges
from ..threads import split_range
from ..torch.kinks import norm_overshoot
from . import loops
from .edges import edge_arrays

_NARROW = 32  # features; with more, BLAS is faster than the fused loop


def slopes(z: Tensor, kinks: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
    array, chains = z.detach().contiguous().numpy(), z.shape[1]
    out, value = torch.empty(z.shape, dtype=z.dtype, device="cpu"), np.zeros(chains * with_value)
    arguments = (out.numpy(), array, kinks.contiguous().numpy(), value)
    split_range(loops.kinks.slopes, chains, *arguments, work=array.size // 4, multiple=16)
    return out, torch.from_numpy(value) if with_value else None


def row_forces(
    x: Tensor, X: Tensor, kinks: Tensor, with_value: bool
) -> tuple[Tensor, Tensor | None]:
    if X.shape[1] > _NARROW:
        derivatives, costs = slopes(X @ x, kinks, with_value)
        return X.T @ derivatives, costs
    array, chains, table = x.detach().contiguous().numpy(), x.shape[1], kinks.contiguous().numpy()
    if len(table) % 4:
        table = np.concatenate([table, np.zeros((-len(table) % 4, 4), table.dtype)])
    out, value = np.zeros(array.shape, array.dtype), np.zeros(chains * with_value)
    arguments = (out, array, X.detach().contiguous().numpy(), table, value)
    work = X.numel() * chains // 16
    split_range(loops.kinks.add_row_forces, chains, *arguments, work=work, multiple=16)
    return torch.from_numpy(out), torch.from_numpy(value) if with_value else None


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


def coupled_forces(
    x: Tensor, edges: Edges, widths: Tensor, with_value: bool
) -> tuple[Tensor, Tensor | None]:
    array, chains = x.detach().contiguous().numpy(), x.shape[2]
    out, value = x.new_zeros(x.shape), np.zeros(chains * with_value)
    scale, overshoot = map(array.dtype.type, (edges.scale, norm_overshoot(x.shape[1])))
    arrays = (out.numpy(), array, edge_arrays(edges))
    arguments = (*arrays, scale, widths.contiguous().numpy(), overshoot, value)
    work = len(widths) * x.shape[1] * chains // 4
    split_range(loops.kinks.add_coupled_forces, chains, *arguments, work=work, multiple=16)
    return out, torch.from_numpy(value) if with_value else None


def laplacian_times(x: Tensor, edges: Edges, weights: Tensor) -> Tensor:
    out, array = x.new_zeros(x.shape), x.detach().contiguous().numpy()
    loops.kinks.add_laplacian(out.numpy(), array, edge_arrays(edges), weights.contiguous().numpy())
    return out
