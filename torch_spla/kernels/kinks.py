"""Forces of rounded kinks, with the chains last. Values are those of the unrounded kinks."""

from torch import Tensor

from .backend import uses_numba
from .cpu import kinks as cpu
from .operands import Edges
from .torch import kinks as plain
from .torch.kinks import norm_slope, rounded_sign, sum_dtype

__all__ = [
    "coupled_forces",
    "edge_forces",
    "laplacian_times",
    "norm_slope",
    "rounded_sign",
    "row_forces",
    "slopes",
    "sum_dtype",
]


def slopes(z: Tensor, kinks: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
    """The rounded slope at each of `z[count, chains]`, and each chain's value if asked.

    A row of `kinks[count, 4]` holds an offset, an inverse half-width, a middle and a half-range.
    It costs middle * r + half_range * |r|, where r = z + offset.
    """
    return (cpu if uses_numba(z) else plain).slopes(z, kinks, with_value)


def row_forces(
    x: Tensor, X: Tensor, kinks: Tensor, with_value: bool
) -> tuple[Tensor, Tensor | None]:
    """X' times the `slopes` at X x, for `x[features, chains]`, and the value if asked."""
    return (cpu if uses_numba(x) else plain).row_forces(x, X, kinks, with_value)


def edge_forces(
    x: Tensor, edges: Edges, inverse_widths: Tensor, with_value: bool
) -> tuple[Tensor, Tensor | None]:
    """The rounded force of total variation on `x[nodes, features, chains]`, and its value if asked.

    `inverse_widths` is `[edges, features]`.
    """
    return (cpu if uses_numba(x) else plain).edge_forces(x, edges, inverse_widths, with_value)


def coupled_forces(
    x: Tensor, edges: Edges, widths: Tensor, with_value: bool
) -> tuple[Tensor, Tensor | None]:
    """`edge_forces` for the norm of an edge's difference of features. `widths` is `[edges, 1]`."""
    return (cpu if uses_numba(x) else plain).coupled_forces(x, edges, widths, with_value)


def laplacian_times(x: Tensor, edges: Edges, weights: Tensor) -> Tensor:
    """The Laplacian with `weights[edges, features]`, in place of the edges' own, times `x`."""
    return (cpu if uses_numba(x) else plain).laplacian_times(x, edges, weights)
