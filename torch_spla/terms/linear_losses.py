"""Nonsmooth likelihoods of a linear model, with one exact prox a data row."""

from collections.abc import Iterable, Sequence

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .. import arguments
from ..kernels import rows as kernels
from ..kernels.rows import Rows
from ..kernels.updates import Step
from .base import SweptTerm
from .stream import Stream


def _checked_shapes(X: ArrayLike, y: ArrayLike) -> tuple[Tensor, Tensor]:
    X, y = arguments.real_tensor("X", X), arguments.real_tensor("y", y)
    if X.dim() != 2 or X.layout != torch.strided or not X.numel():
        raise ValueError(
            f"X must be dense and not empty, of shape [rows, features], got {list(X.shape)}"
        )
    if y.shape not in ((len(X),), (len(X), 1)):
        raise ValueError(
            f"y must have one value for each of the {len(X)} rows of X, got shape {list(y.shape)}"
        )
    return X, y.reshape(-1)


# A pickled `Stream` refers to this function by name.
def _count_rows(batch: object) -> int:
    if not isinstance(batch, tuple | list) or len(batch) != 2:
        raise TypeError(f"stream must yield pairs (X, y), got {type(batch).__name__}")
    return len(_checked_shapes(*batch)[1])


def _require_features(shape: torch.Size, X: Tensor) -> None:
    if shape.numel() != X.shape[-1]:
        raise ValueError(f"X has {X.shape[-1]} features, but the tensor has shape {list(shape)}")


class LinearLoss(SweptTerm):
    """Base of the piecewise linear losses of a linear model:

        G(x) = lam * sum over rows of max(low * r, high * r),  r = X_i . x - y_i

    The prox of one row is x - X_i * clip(r / |X_i|^2, t * low, t * high), t = step * lam.
    A subclass gives `low` and `high` in `_slopes`. `AbsoluteLoss` describes the arguments.

    Without a data set, the value is the estimate from the batch that the next step will use.
    """

    X: Tensor | None
    y: Tensor | None
    _handed: bool  # whether the training loop supplies the rows, through `set_batch`

    def __init__(
        self,
        X: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        lam: ArrayLike = 1.0,
        batch_size: int | None = None,
        stream: Iterable[Sequence[ArrayLike]] | None = None,
        num_data: int | None = None,
    ) -> None:
        super().__init__()
        self.keep_number("lam", lam)
        self._handed = X is None and y is None and stream is None
        features = targets = None
        if X is None and y is None:
            if num_data is None:
                raise ValueError("give X and y, or num_data for batches from stream or set_batch")
            if batch_size is not None:
                raise ValueError("batch_size needs a data set X and y to draw from")
        elif X is None or y is None:
            raise ValueError("X and y must be given together; a DataLoader goes in stream=")
        elif stream is not None or num_data is not None:
            raise ValueError("stream and num_data stand in for X and y: give one or the other")
        else:
            features, targets = self._checked(X, y, on_any_device=True)
        self.num_data = arguments.count("num_data", num_data) if targets is None else len(targets)
        self.batch_size = None if batch_size is None else arguments.count("batch_size", batch_size)
        self.stream = None if stream is None else Stream(stream, self.num_data, _count_rows)
        self.stochastic = self.stochastic or batch_size is not None or stream is not None
        self.register_buffer("X", features, persistent=False)
        self.register_buffer("y", targets, persistent=False)

    def _slopes(self, y: Tensor) -> tuple[Tensor, Tensor]:
        """`low` and `high` of each row: the loss's derivatives on each side of its kink."""
        raise NotImplementedError

    def _check_targets(self, y: Tensor) -> None:
        arguments.finite("y", y)

    def _checked(
        self, X: ArrayLike, y: ArrayLike, on_any_device: bool = False
    ) -> tuple[Tensor, Tensor]:
        X, y = _checked_shapes(X, y)
        if on_any_device or (X.is_cpu and y.is_cpu):  # checking every batch would synchronise a GPU
            arguments.finite("X", X)
            self._check_targets(y)
        return X, y

    def set_batch(self, X: ArrayLike, y: ArrayLike) -> None:
        """Use these rows until the next call, so that the term shares the loss's mini-batch.

        Args:
            X: the batch's features, `[rows, features]`.
            y: its targets, `[rows]`.

        Raises:
            ValueError: if the term has a data set or a stream, or the batch is invalid.
        """
        if not self._handed:
            raise ValueError("set_batch is for a term with only num_data: this one has its data")
        self.X, self.y = (part.detach() for part in self._checked(X, y))

    def check_shape(self, shape: torch.Size) -> None:
        if sum(size != 1 for size in shape) > 1:
            raise ValueError(
                f"{type(self).__name__} needs one coefficient a feature, but the tensor has "
                f"shape {list(shape)}"
            )
        if self.X is not None:
            _require_features(shape, self.X)

    def available_rows(self, x: Tensor, advance: bool) -> tuple[Tensor, Tensor, float]:
        """Get the whole data set, or else the current batch.

        Args:
            x: the chains, on whose device the rows are needed.
            advance: whether a stream then moves on to its next batch.

        Returns:
            X, y, and the factor by which they stand for all the rows.

        Raises:
            RuntimeError: if the term waits for `set_batch`.
            ValueError: if X has the wrong number of features.
        """
        if self.stream is not None:
            batch, weight = self.stream.take() if advance else self.stream.peek()
            X, y = (part.to(x) for part in self._checked(*batch))
        elif self.X is None:
            raise RuntimeError(f"{type(self).__name__} has no rows yet: call set_batch(X, y) first")
        else:
            X, y = self.beside("X", x), self.beside("y", x)
            weight = self.num_data / len(y)
        _require_features(x.shape[1:], X)
        return X, y, weight

    def slopes(self, y: Tensor, weight: float) -> tuple[Tensor, Tensor]:
        """Compute the derivatives of rows' losses on each side of their kinks.

        Args:
            y: the rows' targets.
            weight: a factor on `lam`.

        Returns:
            The lower and the higher derivative of each row.
        """
        strength, (low, high) = weight * self.setting("lam", y), self._slopes(y)
        return strength * low, strength * high

    def _rows(self, x: Tensor, draw: bool) -> Rows:
        """The rows of one step if `draw`. Otherwise all the available rows, consuming none."""
        X, y, weight = self.available_rows(x, draw)
        if draw and self.batch_size is not None:
            picked = torch.randint(len(y), (len(x), self.batch_size), device=x.device)
            X, y, weight = X[picked], y[picked], self.num_data / self.batch_size
        else:
            X, y = X[None], y[None]
        X, y = X.to(x), y.to(x)
        return Rows(X, y, *self.slopes(y, weight))

    def forward(self, x: Tensor) -> Tensor:
        self.check_shape(x.shape)
        return kernels.value(x.reshape(1, -1), self._rows(x[None], draw=False))[0]

    def second_moments(self, x: Tensor) -> Tensor:
        if self._handed or self.X is None or self.y is None:
            raise ValueError(
                "batches from a stream or set_batch are not known to be independent. "
                "Give X, y and batch_size"
            )
        low, high = self._slopes(self.y.cpu().double())
        slopes = float(self.setting("lam", x)) * torch.maximum(-low, high)
        rows = slopes.square() * self.X.cpu().double().square().sum(1)
        if self.batch_size is None:
            return rows
        return (rows.mean() * (len(rows) / self.batch_size) ** 2).expand(self.batch_size)

    def usable_step(self, step: Tensor) -> Step:
        return step

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        if isinstance(step, Tensor):
            step = step.expand(x.shape[1:]).reshape(-1)
        flat = x.reshape(len(x), -1).clone(memory_format=torch.contiguous_format)
        kernels.sweep_(flat, self._rows(x, draw=True), step, self._back)
        x.copy_(flat.view(x.shape))

    def _subgradient(self, x: Tensor, draw: bool) -> Tensor:
        return kernels.subgradient(x.reshape(len(x), -1), self._rows(x, draw)).view(x.shape)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        return self._subgradient(x, draw=False)

    def sampled_subgradient_chains(self, x: Tensor) -> Tensor:
        return self._subgradient(x, draw=True)


class AbsoluteLoss(LinearLoss):
    """Regression with Laplace noise: G(x) = lam * sum |y_i - X_i . x|.

    The prox of one row is x + X_i * clip((y_i - X_i . x) / |X_i|^2, -t, t), t = step * lam.
    `prox` applies that to each row in turn. `x` is a vector, or the weight of a layer with one
    output. A mini-batch is scaled to stand for all the rows.

    Args:
        X: the features of a data set, `[rows, features]`. An intercept is a column of ones.
        y: its targets, `[rows]`.
        lam: the strength, which is one over the scale of the noise.
        batch_size: draw this many rows of the data set at each step, uniformly with replacement.
        stream: in place of a data set, an iterable of `(X, y)`. Each step takes one batch.
        num_data: the total number of rows, if there is no data set. Without a `stream` either, the
            training loop calls `set_batch`.

    Raises:
        TypeError: if the data are not real arrays, or `stream` is not iterable.
        ValueError: unless exactly one of a data set and `num_data` is given, or if shapes differ,
            a value is not finite, or `lam` is negative.

    Example:
        >>> import torch
        >>> from torch_spla import AbsoluteLoss
        >>> term = AbsoluteLoss(torch.eye(2), torch.tensor([1.0, -2.0]))
        >>> term(torch.zeros(2)).item()
        3.0
    """

    def _slopes(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(y, -1), torch.ones_like(y)


class QuantileLoss(LinearLoss):
    """The check loss of quantile regression (Koenker and Bassett, 1978):

        G(x) = lam * sum max(q * r, (q - 1) * r),  r = y_i - X_i . x,  q = quantile

    The prox of one row is x + X_i * clip(r / |X_i|^2, t * (q - 1), t * q), t = step * lam.
    `prox` applies that to each row in turn. `x` is a vector, or the weight of a layer with one
    output. A mini-batch is scaled to stand for all the rows.

    Args:
        X: the features of a data set, `[rows, features]`. An intercept is a column of ones.
        y: its targets, `[rows]`.
        quantile: the quantile to fit, strictly between 0 and 1.
        lam: the strength, which is one over the scale of the asymmetric Laplace noise.
        batch_size: draw this many rows of the data set at each step, uniformly with replacement.
        stream: in place of a data set, an iterable of `(X, y)`. Each step takes one batch.
        num_data: the total number of rows, if there is no data set. Without a `stream` either, the
            training loop calls `set_batch`.

    Raises:
        TypeError: if the data are not real arrays, or `stream` is not iterable.
        ValueError: unless exactly one of a data set and `num_data` is given, or if shapes differ,
            a value is not finite, or `lam` or `quantile` is out of range.

    Example:
        >>> import torch
        >>> from torch_spla import QuantileLoss
        >>> term = QuantileLoss(torch.eye(2), torch.tensor([1.0, -2.0]), quantile=0.75)
        >>> term(torch.zeros(2)).item()
        1.25
    """

    def __init__(
        self,
        X: ArrayLike | None = None,
        y: ArrayLike | None = None,
        *,
        quantile: float = 0.5,
        lam: ArrayLike = 1.0,
        batch_size: int | None = None,
        stream: Iterable[Sequence[ArrayLike]] | None = None,
        num_data: int | None = None,
    ) -> None:
        super().__init__(X, y, lam=lam, batch_size=batch_size, stream=stream, num_data=num_data)
        self.quantile = arguments.number("quantile", quantile, positive=True)
        if self.quantile >= 1:
            raise ValueError(f"quantile must be between 0 and 1, got {self.quantile}")

    def _slopes(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(y, -self.quantile), torch.full_like(y, 1 - self.quantile)


class HingeLoss(LinearLoss):
    """The loss of a linear support vector machine: G(x) = lam * sum max(0, 1 - y_i * X_i . x).

    The prox of one row is x + y_i * X_i * clip((1 - y_i * X_i . x) / |X_i|^2, 0, step * lam).
    `prox` applies that to each row in turn. `x` is a vector, or the weight of a layer with one
    output. A mini-batch is scaled to stand for all the rows.

    Args:
        X: the features of a data set, `[rows, features]`. An intercept is a column of ones.
        y: its labels, each -1 or 1, `[rows]`.
        lam: the strength.
        batch_size: draw this many rows of the data set at each step, uniformly with replacement.
        stream: in place of a data set, an iterable of `(X, y)`. Each step takes one batch.
        num_data: the total number of rows, if there is no data set. Without a `stream` either, the
            training loop calls `set_batch`.

    Raises:
        TypeError: if the data are not real arrays, or `stream` is not iterable.
        ValueError: unless exactly one of a data set and `num_data` is given, or if shapes differ,
            a value is not finite, or a label is not -1 or 1.

    Example:
        >>> import torch
        >>> from torch_spla import HingeLoss
        >>> term = HingeLoss(torch.eye(2), torch.tensor([1.0, -1.0]))
        >>> term(torch.tensor([2.0, 0.5])).item()
        1.5
    """

    def _check_targets(self, y: Tensor) -> None:
        arguments.require("y", y, y.abs() == 1, "-1 or 1 (for labels 0 and 1, pass 2 * y - 1)")

    def _slopes(self, y: Tensor) -> tuple[Tensor, Tensor]:
        return (-y).clamp_max(0), (-y).clamp_min(0)
