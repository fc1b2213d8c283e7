"""Forces of the piecewise linear losses of a linear model: two matrix products, and no sweep."""

import copy
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels import kinks as kernels
from ..linear_losses import LinearLoss
from .base import Curvature, RoundedTerm, blocks, columns, from_columns, half_widths, rms


class _Density(NamedTuple):
    """The nearest-neighbour estimate of the residuals' density at the kink."""

    power: float = 0.8  # of n rows it uses share * n^power, the usual rate for a density
    share: float = 0.5
    rows_per_feature: int = 4  # and at least this many for each feature


_DENSITY = _Density()


class _NearRows(NamedTuple):
    """Which rows a sub-sampling loss evaluates at every step, as their kinks may be crossed."""

    half_widths: float = 4.0  # from the kink, or:
    sds: float = 3.0  # of the residual over the chains
    most: float = 8.0  # times the root of rows times features, which is how their number grows


_NEAR = _NearRows()


class AllRows(RoundedTerm):
    """`weight` times the loss of the rows `X` and `y`.

    Residuals are computed once at a centre among the chains, in float64 on the CPU. A step adds
    only their change from there, so large targets and collinear columns cost no digits.
    """

    def __init__(
        self, term: LinearLoss, X: Tensor, y: Tensor, weight: float, x: Tensor, moves: Tensor
    ) -> None:
        self.X, precise = X, kernels.sum_dtype(x)
        self.centre = columns(x).nan_to_num(0, 0, 0).median(1, keepdim=True).values
        self.kinks = x.new_empty(len(y), 4)
        centre, steps = self.centre[:, 0].to(precise), columns(moves)
        for part in self._blocks(len(moves)):
            low, high = term.slopes(y[part].to(x.dtype), weight)
            residuals = (X[part].to(precise) @ centre - y[part].to(precise)).to(x.dtype)
            widths = half_widths(X[part].to(x.dtype) @ steps, 1)
            table = [residuals, 1 / widths, (high + low) / 2, (high - low) / 2]
            self.kinks[part] = torch.stack(table, 1)

    def select(self, index: Tensor) -> "AllRows":
        part = copy.copy(self)
        part.X, part.kinks = self.X[index].to(self.kinks.dtype), self.kinks[index]
        return part

    def _blocks(self, chains: int) -> list[slice]:
        # A block of a wide matrix keeps enough rows for its products to be efficient.
        return blocks(len(self.X), max(chains, min(self.X.shape[1], 256)), self.centre)

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        shift = columns(x) - self.centre
        force, total = shift.new_zeros(shift.shape), None
        for part in self._blocks(len(x)):
            X = self.X[part].to(x.dtype)
            some, value = kernels.row_forces(shift, X, self.kinks[part], with_value)
            force += some
            total = value if total is None or value is None else total + value
        return from_columns(force, x), total

    def _weights(self, x: Tensor) -> Tensor:
        """The weights of iteratively reweighted least squares, rescaled near the mode.

        Far from the mode they give steps of the right length. Near it they overstate the mean
        Hessian, which is the jump in slope times the residuals' density at the kink (Powell, 1991).
        """
        shift, (offset, inverse_width, _, half_range) = columns(x) - self.centre, self.kinks.T
        sizes, distances = torch.empty_like(offset), torch.empty_like(offset)
        for part in self._blocks(len(x)):
            residuals = (self.X[part].to(x.dtype) @ shift).add_(offset[part, None])
            sizes[part], distances[part] = rms(residuals, 1), residuals.mean(1).abs()
        sizes = sizes.hypot(1 / inverse_width)
        count, features = self.X.shape
        usual = math.ceil(_DENSITY.share * count**_DENSITY.power)
        near = min(count, max(usual, _DENSITY.rows_per_feature * features))
        bandwidth = sizes.kthvalue(near).values
        profile = bandwidth / sizes.maximum(bandwidth)
        # The nearest quarter of those rows reaches a quarter as far if residuals surround the kink,
        # and about as far if they all lie away from it.
        reach = distances.kthvalue(math.ceil(near / 4)).values / bandwidth
        scale = torch.lerp(near / profile.sum(), reach.new_ones(()), (2 * reach - 1).clamp(0, 1))
        return half_range * profile * (scale / bandwidth)

    def curvature(self, x: Tensor) -> Curvature:
        weights, diagonal = self._weights(x), x.new_zeros(self.X.shape[1])
        for part in self._blocks(1):
            diagonal += weights[part] @ self.X[part].to(x.dtype).square()

        def times(vectors: Tensor) -> Tensor:
            given = columns(vectors)
            out = given.new_zeros(given.shape)
            for part in self._blocks(len(vectors)):
                X = self.X[part].to(given.dtype)
                out.addmm_(X.T, (X @ given).mul_(weights[part, None]))
            return from_columns(out, vectors)

        return Curvature(diagonal.view(x.shape[1:]), times)


class SampledRows(RoundedTerm):
    """A batch of rows for each chain, with a control variate at the mean of the chains.

    This is the estimator of Baker, Fearnhead, Fox and Nemeth (2019). Its noise comes from the few
    rows whose residuals change sign, so those near their kink are always evaluated. The value and
    the curvature take a pass over all the rows.
    """

    is_random = True

    def __init__(self, whole: AllRows, batch_size: int, x: Tensor) -> None:
        self._whole, self._batch_size = whole, batch_size
        shifts = (columns(x) - whole.centre).nan_to_num(0, 0, 0)
        offset, inverse_width, middle, half_range = whole.kinks.T
        self._anchor_signs, distances = torch.empty_like(offset), torch.empty_like(offset)
        for part in blocks(len(whole.X), max(shifts.shape), x):
            residuals = (whole.X[part].to(x.dtype) @ shifts).add_(offset[part, None])
            mean = residuals.mean(1)
            self._anchor_signs[part] = kernels.rounded_sign(mean * inverse_width[part])
            spread = _NEAR.sds * rms(residuals - mean[:, None], 1)
            distances[part] = mean.abs() / spread.maximum(_NEAR.half_widths / inverse_width[part])
        most = math.ceil(_NEAR.most * whole.X.numel() ** 0.5)
        near = distances.topk(max(1, min(most, int((distances < 1).sum()))), largest=False).indices
        self._near, self._far_ranges = whole.select(near), half_range.index_fill(0, near, 0)
        slopes = (middle + half_range * self._anchor_signs).index_fill_(0, near, 0)
        force = x.new_zeros(len(shifts), dtype=kernels.sum_dtype(x))
        for part in blocks(len(whole.X), len(shifts), x):
            force += slopes[part] @ whole.X[part].to(x.dtype)
        self._anchor_force = force.to(x.dtype)

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        whole, size = self._whole, self._batch_size
        shift = (columns(x) - whole.centre).T.contiguous()
        picks = torch.randint(len(whole.X), (len(x) * size,), device=x.device)
        X = whole.X.index_select(0, picks).to(x.dtype).view(len(x), size, -1)
        offset, inverse_width, _, _ = whole.kinks.index_select(0, picks).T
        signs = kernels.rounded_sign(((shift[:, None] @ X.mT).flatten() + offset) * inverse_width)
        change = (
            (signs - self._anchor_signs[picks]) * self._far_ranges[picks] * (len(whole.X) / size)
        )
        force = (change.view(len(x), 1, size) @ X)[:, 0] + self._anchor_force
        force = force.view(x.shape) + self._near.force(x)
        return force, whole.evaluate(x, True)[1] if with_value else None

    def curvature(self, x: Tensor) -> Curvature:
        return self._whole.curvature(x)


class StreamedRows(RoundedTerm):
    """The stream's next batch, which all chains share. The value is that batch's estimate."""

    is_random = True

    def __init__(self, term: LinearLoss, moves: Tensor) -> None:
        self._term, self._moves = term, moves.clone()

    def _batch(self, x: Tensor, advance: bool) -> AllRows:
        return AllRows(self._term, *self._term.available_rows(x, advance), x, self._moves)

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        return self._batch(x, True).evaluate(x, with_value)

    def curvature(self, x: Tensor) -> Curvature:
        return self._batch(x, False).curvature(x)


@functools.lru_cache(maxsize=1)
def _shuffled(count: int) -> Tensor:
    """One fixed order of the rows, so that each subset contains the smaller ones."""
    return torch.randperm(count, generator=torch.Generator().manual_seed(0), device="cpu")


def rounded_rows(term: LinearLoss, x: Tensor, moves: Tensor, rows: int | None) -> RoundedTerm:
    if term.stream is not None and rows is None:
        return StreamedRows(term, moves)
    X, y, weight = term.available_rows(x, False)
    if term.batch_size is not None:
        if rows is None:
            return SampledRows(AllRows(term, X, y, weight, x, moves), term.batch_size, x)
        if rows < len(y):
            picks = _shuffled(len(y))[:rows].to(x.device)
            X, y, weight = X[picks], y[picks], weight * len(y) / rows
    return AllRows(term, X.to(x.dtype).contiguous(), y, weight, x, moves)
