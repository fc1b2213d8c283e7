"""Rounded kinks in plain torch."""

import torch
from torch import Tensor

from ..operands import Edges, Step
from ..trend_operands import OVERSHOOT


def sum_dtype(x: Tensor) -> torch.dtype:
    """The dtype of long sums: float64 on the CPU, as other devices may lack it."""
    return torch.float64 if x.is_cpu else x.dtype


def rounded_sign(scaled: Tensor) -> Tensor:
    """The sign of a distance that is given in half-widths, rounded between -1 and 1."""
    clipped = scaled.clamp(-1, 1)
    return clipped.square().mul_(-OVERSHOOT).add_(1 + OVERSHOOT).mul_(clipped)


def slopes(z: Tensor, kinks: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
    offset, inverse_width, middle, half_range = kinks.T[:, :, None]
    gap = z + offset
    out = rounded_sign(gap * inverse_width).mul_(half_range).add_(middle)
    if not with_value:
        return out, None
    costs = torch.maximum(gap * (middle - half_range), gap * (middle + half_range))
    return out, costs.sum(0, dtype=sum_dtype(z))


def row_forces(
    x: Tensor, X: Tensor, kinks: Tensor, with_value: bool
) -> tuple[Tensor, Tensor | None]:
    derivatives, value = slopes(X @ x, kinks, with_value)
    return X.T @ derivatives, value


def edge_forces(
    x: Tensor, edges: Edges, inverse_widths: Tensor, with_value: bool
) -> tuple[Tensor, Tensor | None]:
    gaps, strength = edges.differences(x), edges.strength(x.dtype)
    flows = rounded_sign(gaps * inverse_widths[:, :, None]).mul_(strength)
    out = edges.add_flows_(x.new_zeros(x.shape), flows, flows)
    return out, (gaps.abs() * strength).sum((0, 1), dtype=sum_dtype(x)) if with_value else None


def norm_overshoot(sizes: Step) -> Step:
    """The overshoot that keeps a norm's integral over a ball of `sizes` dimensions unchanged."""
    return (sizes + 4) / (2 * sizes + 2)


def norm_slope(norms: Tensor, widths: Tensor, sizes: Step) -> Tensor:
    """The factor that turns a group of `sizes` elements into the rounded gradient of its norm."""
    reach = torch.maximum(norms, widths)
    return (1 + norm_overshoot(sizes) * (1 - (norms / reach).square())) / reach


def coupled_forces(
    x: Tensor, edges: Edges, widths: Tensor, with_value: bool
) -> tuple[Tensor, Tensor | None]:
    gaps, strength = edges.differences(x), edges.strength(x.dtype)
    norms = gaps.square().sum(1, keepdim=True).sqrt()
    flows = gaps.mul_(norm_slope(norms, widths[:, :, None], x.shape[1])).mul_(strength)
    out = edges.add_flows_(x.new_zeros(x.shape), flows, flows)
    return out, (norms * strength).sum((0, 1), dtype=sum_dtype(x)) if with_value else None


def laplacian_times(x: Tensor, edges: Edges, weights: Tensor) -> Tensor:
    flows = edges.differences(x).mul_(weights[:, :, None])
    return edges.add_flows_(x.new_zeros(x.shape), flows, flows)
