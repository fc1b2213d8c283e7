"""Chooses the force of a term."""

from typing import cast

import torch
from torch import Tensor

from ..base import ChainTerm, ProxTerm, map_chains
from ..constraints import is_plain
from ..edge_tv import EdgeTV
from ..elementwise import L1, ElasticNet, Gaussian
from ..grid_tv import GridTV
from ..group_lasso import GroupLasso
from ..linear_losses import LinearLoss
from ..subgradient import Subgradient
from .base import ROUNDING, Curvature, RoundedTerm
from .by_prox import ByProx
from .elements import Absolute, Elastic, Quadratic
from .groups import Norms
from .rows import rounded_rows
from .total_variation import rounded_edges, rounded_grid


class Unrounded(RoundedTerm):
    """A subgradient as the force. The value and the curvature are those of the rounded term."""

    step_limit = ROUNDING.unrounded_step

    def __init__(self, term: ProxTerm, x: Tensor, moves: Tensor) -> None:
        self._term, self._rounded = term, rounded(term, x, moves)
        self.is_random, self.has_value = self._rounded.is_random, self._rounded.has_value

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        value = map_chains(self._term, x).detach() if with_value and self.has_value else None
        return self._term.sampled_subgradient_chains(x), value

    def curvature(self, x: Tensor) -> Curvature:
        return self._rounded.curvature(x)


@torch.no_grad()
def rounded(term: ProxTerm, x: Tensor, moves: Tensor, rows: int | None = None) -> RoundedTerm:
    """Turn a term into a force, with its kinks rounded over the distance of a step.

    Args:
        term: any term but a constraint.
        x: the chains now, `[chains, *shape]`.
        moves: independent samples of one step's displacement, `[k, *shape]`.
        rows: None takes mini-batches as the term asks. A number gives a deterministic force, for
            a line search: a fixed subset of that many rows, a stream's next batch, or all edges.

    Returns:
        The force, for any number of chains with the dtype and device of `x`.

    Raises:
        ValueError: if `term` is a constraint, or cannot act on that shape.

    Example:
        >>> import torch
        >>> from torch_spla import L1
        >>> from torch_spla.terms.rounding import rounded
        >>> x = torch.tensor([[-3.0, 0.0, 2.0]])
        >>> rounded(L1(2.0), x, torch.full((16, 3), 0.1)).force(x).tolist()
        [[-2.0, 0.0, 2.0]]
    """
    if term.constraint:
        raise ValueError(f"term is a constraint ({type(term).__name__}): it has no force")
    term.check_shape(x.shape[1:])
    x, moves = x.detach(), moves.detach().to(x.dtype)

    def setting(name: str) -> float | Tensor:
        value = ChainTerm.setting(cast(ChainTerm, term), name, x)
        return value.detach() if isinstance(value, Tensor) else value

    if is_plain(term, L1):
        return Absolute(setting("lam") * setting("weight"), setting("center"), moves)
    if is_plain(term, Gaussian):
        return Quadratic(1 / setting("scale"), setting("center"))
    if is_plain(term, ElasticNet):
        return Elastic(setting("l1"), setting("l2"), moves)
    if is_plain(term, GroupLasso):
        return Norms(setting("lam"), term._squared_norms, term._to_elements, moves)
    if is_plain(term, LinearLoss):
        return rounded_rows(term, x, moves, rows)
    if is_plain(term, EdgeTV):
        return rounded_edges(term, x, moves, subsamples=rows is None)
    if is_plain(term, GridTV):
        return rounded_grid(term, x, moves)
    if is_plain(term, Subgradient):
        if rows is not None and term.stochastic:
            return rounded(term.term, x, moves, rows)
        return Unrounded(term.term, x, moves)
    return ByProx(term, x, moves, fixed=rows is not None)


def subsampled_rows(term: ProxTerm) -> int:
    """The size of the data set from which a term draws its batches, or 0 if it has none."""
    if is_plain(term, Subgradient):
        return subsampled_rows(term.term)
    return term.num_data if is_plain(term, LinearLoss) and term.batch_size is not None else 0
