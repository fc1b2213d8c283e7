"""Forces of total variation on graphs and grids."""

import torch
from torch import Tensor

from ...kernels import kinks as kernels
from ...kernels.operands import Step
from ..dims import from_end
from ..edge_tv import EdgeTV
from ..grid_tv import GridTV
from .base import Curvature, RoundedTerm, blocks, half_widths, rms
from .composed import Composed
from .differences import EdgeDifferences, HigherDifferences, grid_differences
from .elements import Absolute
from .groups import Norms


class AllEdges(RoundedTerm):
    """Total variation of order 0, in one pass over the edges."""

    def __init__(self, operator: EdgeDifferences, moves: Tensor, coupled: bool = False) -> None:
        self.operator, self.coupled = operator, coupled and operator.features > 1
        self.widths = half_widths(self._rms_differences(moves)[None], 0)
        self._inverse_widths = 1 / self.widths

    def _rms_differences(self, x: Tensor) -> Tensor:
        """`[edges, features]`, or `[edges, 1]` if the features are coupled."""
        edges, rows = self.operator.edges, self.operator.by_node(x)
        parts = blocks(len(edges.source), rows.shape[1] * len(x), x)
        sizes = torch.cat([rms(edges.select(part).differences(rows), 2) for part in parts])
        return rms(sizes, 1)[:, None] if self.coupled else sizes

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        edges, rows = self.operator.edges, self.operator.by_node(x)
        if self.coupled:
            force, value = kernels.coupled_forces(rows, edges, self.widths, with_value)
        else:
            force, value = kernels.edge_forces(rows, edges, self._inverse_widths, with_value)
        return self.operator.by_chain(force), value

    def curvature(self, x: Tensor) -> Curvature:
        """A graph Laplacian, with the weights of iteratively reweighted least squares."""
        operator, edges = self.operator, self.operator.edges
        norms = self._rms_differences(x) * (operator.features**0.5 if self.coupled else 1)
        weights = edges.strength(x.dtype) / norms.hypot(self.widths)[:, :, None]
        weights = weights[:, :, 0].expand(-1, operator.features).contiguous()

        def times(vectors: Tensor) -> Tensor:
            rows = operator.by_node(vectors)
            return operator.by_chain(kernels.laplacian_times(rows, edges, weights))

        return Curvature(operator.gram_diagonal(weights), times)


class SampledEdges(RoundedTerm):
    """The force of a mini-batch of edges. The value and the curvature are those of `whole`."""

    is_random = True

    def __init__(self, term: EdgeTV, whole: AllEdges) -> None:
        self._term, self._whole = term, whole

    def _draw(self, x: Tensor) -> tuple[Tensor, Step]:
        """Positions in the list of edges, `[chains, batch]`, and their weights."""
        term = self._term
        if term.stream is not None:
            positions, weights = map(torch.from_numpy, term.stream.take())
            return positions.to(x.device).expand(len(x), -1), weights.to(x.dtype).to(x.device)
        assert term.batch_size is not None
        picks = torch.randint(term.num_edges, (len(x), term.batch_size), device=x.device)
        return picks, term.num_edges / term.batch_size

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        operator, (picks, share) = self._whole.operator, self._draw(x)
        batch, widths = operator.edges.select(picks), self._whole.widths[picks]
        weight = x.new_ones(picks.shape) if batch.weight is None else batch.weight.to(x.dtype)
        rows = x.reshape(len(x), operator.nodes, operator.features)
        source, target = (
            end.long()[:, :, None].expand(-1, -1, operator.features) for end in batch[:2]
        )
        gaps = rows.gather(1, source) - rows.gather(1, target)
        if self._whole.coupled:
            norms = torch.linalg.vector_norm(gaps, dim=2, keepdim=True)
            flows = gaps * kernels.norm_slope(norms, widths, operator.features)
        else:
            flows = kernels.rounded_sign(gaps / widths)
        flows *= (weight * (batch.scale * share))[:, :, None]
        out = torch.zeros_like(rows).scatter_add_(1, source, flows).scatter_add_(1, target, -flows)
        return out.reshape(x.shape), self._whole.evaluate(x, True)[1] if with_value else None

    def curvature(self, x: Tensor) -> Curvature:
        return self._whole.curvature(x)


def _feature_norms(strength: Step, moves: Tensor) -> Norms:
    return Norms(strength, lambda z: z.square().sum(2, keepdim=True), lambda z, _: z, moves)


def rounded_edges(term: EdgeTV, x: Tensor, moves: Tensor, subsamples: bool) -> RoundedTerm:
    edges = term.edges(x.device)
    if term.higher is not None:
        higher = HigherDifferences(term.higher, x)
        moved = higher.apply(moves)
        if term.coupled:
            return Composed(_feature_norms(edges.scale, moved), higher)
        return Composed(Absolute(edges.scale, 0.0, moved), higher)
    whole = AllEdges(EdgeDifferences(edges, x.shape[1:], x.shape[1]), moves, term.coupled)
    takes_batches = term.batch_size is not None or term.stream is not None
    if subsamples and takes_batches and term.num_edges:
        return SampledEdges(term, whole)
    return whole


def rounded_grid(term: GridTV, x: Tensor, moves: Tensor) -> RoundedTerm:
    dims, lam = from_end(term.dim, x.shape[1:]), float(term.setting("lam", x))
    return AllEdges(grid_differences(x, dims, lam), moves)
