"""Forces of rounded kinks, with the chains last. Values are those of the unrounded kinks."""

from torch import Tensor

from .backend import uses_numba
from .cpu import kinks as cpu
from .operands import Edges
from .torch import kinks as plain
from .torch.kinks import rounded_sign, sum_dtype

__all__ = ["edge_forces", "rounded_sign", "slopes", "sum_dtype"]


def slopes(z: Tensor, kinks: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
    """The rounded slope at each of `z[count, chains]`, and each chain's value if asked.

    A row of `kinks[count, 4]` holds an offset, an inverse half-width, a middle and a half-range.
    It costs middle * r + half_range * |r|, where r = z + offset.
    """
    return (cpu if uses_numba(z) else plain).slopes(z, kinks, with_value)


def edge_forces(
    x: Tensor, edges: Edges, inverse_widths: Tensor, with_value: bool
) -> tuple[Tensor, Tensor | None]:
    """The rounded force of total variation on `x[nodes, features, chains]`, and its value if asked.

    `inverse_widths` is `[edges, features]`.
    """
    return (cpu if uses_numba(x) else plain).edge_forces(x, edges, inverse_widths, with_value)
