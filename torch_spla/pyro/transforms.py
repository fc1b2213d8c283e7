"""The map from unconstrained space to each support.

The coordinates are those of torch's `biject_to`, which follows Stan. Far out, a value would round
to its bound, so it is held just inside, where a likelihood is still finite. Each Jacobian is
computed from the unconstrained value, and stays exact there. `priors.py` does so for densities.
"""

import math

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints, transforms
from torch.distributions.constraints import Constraint
from torch.nn.functional import pad, softplus

Bound = Tensor | float
_CIRCULAR = (torch.distributions.VonMises, dist.SineBivariateVonMises, dist.SineSkewed)
_TURN_EDGE = 0.2  # radians over which the window of a `Turn` falls off


def logsigmoid(x: Tensor) -> Tensor:
    """Torch's own has a second output, which makes its gradient warn under `vmap`."""
    return -softplus(-x, threshold=40)


def _log(x: Bound) -> Bound:
    return x.log() if isinstance(x, Tensor) else math.log(x)


def _is_number(bound: Bound, number: float) -> bool:
    return not isinstance(bound, Tensor) and bound == number


def _gap(bound: Bound, like: Tensor) -> Bound:
    """About the least distance from a bound that the dtype can hold."""
    info = torch.finfo(like.dtype)
    size = bound.detach().abs().to(like.dtype) if isinstance(bound, Tensor) else abs(bound)
    return size * info.eps + info.tiny


class _Elementwise(Transform):
    domain = constraints.real
    bijective = True


class Above(_Elementwise):
    """low + exp(x)."""

    def __init__(self, low: Bound) -> None:
        super().__init__()
        self.low, self.codomain = low, constraints.greater_than(low)

    def _call(self, x: Tensor) -> Tensor:
        distance = x.exp().clamp_min(_gap(self.low, x))
        return distance if _is_number(self.low, 0) else self.low + distance

    def _inverse(self, y: Tensor) -> Tensor:
        return (y - self.low).clamp_min(_gap(self.low, y)).log()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x


class Below(Above):
    """high - exp(x)."""

    def __init__(self, high: Bound) -> None:
        super().__init__(-high)
        self.codomain = constraints.less_than(high)

    def _call(self, x: Tensor) -> Tensor:
        return -super()._call(x)

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(-y)


class Between(_Elementwise):
    """low + (high - low) sigmoid(x)."""

    def __init__(self, low: Bound, high: Bound) -> None:
        super().__init__()
        self.low, self.high, self.codomain = low, high, constraints.interval(low, high)

    def _call(self, x: Tensor) -> Tensor:
        low, high = self.low, self.high
        if _is_number(low, 0) and _is_number(high, 1):
            y = x.sigmoid()
        else:  # measured from the nearer end
            width = high - low
            y = torch.where(x > 0, high - width * (-x).sigmoid(), low + width * x.sigmoid())
        return y.clamp_min(low + _gap(low, x)).clamp_max(high - _gap(high, x))

    def _inverse(self, y: Tensor) -> Tensor:
        return Above(self.low)._inverse(y) - Below(self.high)._inverse(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return 2 * logsigmoid(x) - x + _log(self.high - self.low)


class AboveOrBetween(_Elementwise):
    """`Between` where `high` is finite, and `Above` elsewhere."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        super().__init__()
        self.codomain, self.is_bounded = constraints.interval(low, high), high < math.inf
        self.above = Above(low)
        self.between = Between(low, torch.where(self.is_bounded, high, low + low.abs() + 1))

    def _call(self, x: Tensor) -> Tensor:
        unbounded = self.above(torch.where(self.is_bounded, 0.0, x))
        return torch.where(self.is_bounded, self.between(x), unbounded)

    def _inverse(self, y: Tensor) -> Tensor:
        return torch.where(self.is_bounded, self.between.inv(y), self.above.inv(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.where(self.is_bounded, self.between.log_abs_det_jacobian(x, y), x)


class Turn(_Elementwise):
    """Wraps the line onto the turn of angles within pi of `centre`.

    A periodic density is improper on the line. In place of a Jacobian it gets a window: that turn
    with soft edges. The window's copies, whole turns apart, sum to one, so the wrapped value has
    the right law whatever the centre is.
    """

    codomain = constraints.real
    bijective = False

    def __init__(self, centre: Bound = 0.0) -> None:
        super().__init__()
        self.centre = centre

    def _call(self, x: Tensor) -> Tensor:
        return x - math.tau * ((x.detach() - self.centre) / math.tau + 0.5).floor()

    def _inverse(self, y: Tensor) -> Tensor:
        return self._call(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        offset, edge = (x - self.centre) / _TURN_EDGE, math.pi / _TURN_EDGE
        return logsigmoid(edge + offset) + logsigmoid(edge - offset)


def log_simplex(x: Tensor) -> Tensor:
    """The logarithm of the point that stick breaking gives."""
    x = x - torch.arange(x.shape[-1], 0, -1, dtype=x.dtype, device=x.device).log()
    return pad(logsigmoid(x), [0, 1]) + pad(logsigmoid(-x).cumsum(-1), [1, 0])


class Simplex(transforms.StickBreakingTransform):
    """Stick breaking, in logarithms."""

    def _call(self, x: Tensor) -> Tensor:
        info = torch.finfo(x.dtype)
        return log_simplex(x).exp().clamp(info.tiny, 1 - info.eps if x.shape[-1] else 1)

    def _inverse(self, y: Tensor) -> Tensor:
        y = y.clamp_min(torch.finfo(y.dtype).tiny)
        rest = y.flip(-1).cumsum(-1).flip(-1)[..., 1:]
        count = torch.arange(rest.shape[-1], 0, -1, dtype=y.dtype, device=y.device)
        return y[..., :-1].log() - rest.log() + count.log()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return log_simplex(x).sum(-1)


def _side(count: int) -> int:
    """The side of a triangle of `count` elements."""
    return math.isqrt(2 * count)


def _lower_triangle(x: Tensor, offset: int) -> Tensor:
    """The matrix that holds `x` row by row, up to the diagonal (0) or below it (-1)."""
    size = _side(x.shape[-1]) - offset
    column = torch.arange(size, device=x.device)
    row = column[:, None] + offset
    return pad(x, [1, 0])[..., torch.where(column <= row, 1 + row * (row + 1) // 2 + column, 0)]


def _log_sech(x: Tensor) -> Tensor:
    return math.log(2) - x + logsigmoid(2 * x)


def _log_lengths(x: Tensor) -> Tensor:
    """The log length that is left of each row of a correlation factor, before each column."""
    return pad(_lower_triangle(_log_sech(x), -1).cumsum(-1)[..., :-1], [1, 0])


def log_correlation_diagonal(x: Tensor) -> Tensor:
    """The logarithm of the diagonal of `CorrelationFactor()(x)`."""
    return _lower_triangle(_log_sech(x), -1).sum(-1)


class CorrelationFactor(transforms.CorrCholeskyTransform):
    """The Cholesky factor whose partial correlations are tanh(x), in logarithms."""

    def _call(self, x: Tensor) -> Tensor:
        info = torch.finfo(x.dtype)
        partial = _lower_triangle(x.tanh().clamp(info.eps - 1, 1 - info.eps), -1)
        eye = torch.eye(partial.shape[-1], dtype=x.dtype, device=x.device)
        return (partial + eye) * _log_lengths(x).exp().clamp_min(info.tiny**0.5)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor, intermediates: object = None) -> Tensor:
        return 2 * _log_sech(x).sum(-1) + _log_lengths(x).tril(-1).sum((-2, -1))


class Correlation(CorrelationFactor):
    """L L', for the L of `CorrelationFactor`."""

    codomain = dist.constraints.corr_matrix  # type: ignore[assignment]

    def _call(self, x: Tensor) -> Tensor:
        factor = super()._call(x)
        return factor @ factor.mT

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(torch.linalg.cholesky(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor, intermediates: object = None) -> Tensor:
        return super().log_abs_det_jacobian(x, y) + self.log_jacobian_of_product(x)

    @staticmethod
    def log_jacobian_of_product(x: Tensor) -> Tensor:
        diagonal = log_correlation_diagonal(x)
        return (diagonal * torch.arange(diagonal.shape[-1] - 1, -1, -1, device=x.device)).sum(-1)


def log_factor_diagonal(x: Tensor) -> Tensor:
    """The logarithm of the diagonal of `Factor()(x)`."""
    row = torch.arange(_side(x.shape[-1]), device=x.device)
    return x[..., row * (row + 3) // 2]


class Factor(Transform):
    """A lower triangle, row by row, with the logarithm of its diagonal."""

    domain = constraints.real_vector
    codomain: Constraint = constraints.lower_cholesky
    bijective = True

    def _call(self, x: Tensor) -> Tensor:
        diagonal = log_factor_diagonal(x).exp().clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
        eye = torch.eye(diagonal.shape[-1], dtype=x.dtype, device=x.device)
        return _lower_triangle(x, 0).tril(-1) + eye * diagonal[..., None]

    def _inverse(self, y: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(*y.shape[-2:], device=y.device)
        x = y[..., rows, columns]
        return torch.where(rows == columns, x.log(), x)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return log_factor_diagonal(x).sum(-1)

    def forward_shape(self, shape: tuple[int, ...]) -> torch.Size:
        return torch.Size((*shape[:-1], _side(shape[-1]), _side(shape[-1])))

    def inverse_shape(self, shape: tuple[int, ...]) -> torch.Size:
        return torch.Size((*shape[:-2], shape[-1] * (shape[-1] + 1) // 2))


class PositiveDefinite(Factor):
    """L L', for the L of `Factor`: Stan's `cov_matrix`."""

    codomain = constraints.positive_definite

    def _call(self, x: Tensor) -> Tensor:
        factor = super()._call(x)
        return factor @ factor.mT

    def _inverse(self, y: Tensor) -> Tensor:
        return super()._inverse(torch.linalg.cholesky(y))

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        diagonal = log_factor_diagonal(x)
        size = diagonal.shape[-1]
        powers = torch.arange(size + 1, 1, -1, device=x.device)
        return size * math.log(2) + (powers * diagonal).sum(-1)


_WITHOUT_BOUNDS: dict[type, type[Transform]] = {
    type(constraints.simplex): Simplex,
    type(constraints.corr_cholesky): CorrelationFactor,
    type(dist.constraints.corr_matrix): Correlation,
    type(constraints.lower_cholesky): Factor,
    type(constraints.positive_definite): PositiveDefinite,
    type(constraints.positive_semidefinite): PositiveDefinite,
}


def _onto(support: Constraint) -> Transform:
    kind = type(support)
    if isinstance(support, constraints.independent):
        inner = _onto(support.base_constraint)
        return transforms.IndependentTransform(inner, support.reinterpreted_batch_ndims)
    if kind in _WITHOUT_BOUNDS:
        return _WITHOUT_BOUNDS[kind]()
    ranges = (constraints.interval, constraints.half_open_interval, constraints.less_than)
    if kind not in (*ranges, constraints.greater_than, constraints.greater_than_eq):
        return biject_to(support)
    low = getattr(support, "lower_bound", -math.inf)
    high = getattr(support, "upper_bound", math.inf)
    if _is_number(high, math.inf):
        return transforms.identity_transform if _is_number(low, -math.inf) else Above(low)
    return Below(high) if _is_number(low, -math.inf) else Between(low, high)


def _innermost(fn: Distribution) -> Distribution:
    """The distribution inside any wrappers, mixtures and transforms."""
    inner = getattr(fn, "component_distribution", None) or getattr(fn, "base_dist", None)
    return fn if inner is None or isinstance(fn, _CIRCULAR) else _innermost(inner)


def bijection(base: Distribution) -> Transform:
    """The map to the support of a distribution, which is bare of `to_event`, `mask` and `expand`.

    Raises:
        NotImplementedError: If there is none.
    """
    if isinstance(base, _CIRCULAR):
        return Turn()
    if isinstance(base, torch.distributions.Independent):
        return bijection(base.base_dist)
    if isinstance(base, torch.distributions.MixtureSameFamily):
        transform = bijection(base.component_distribution)
        if any(isinstance(x, Tensor) and x.dim() for x in vars(transform).values()):
            raise NotImplementedError("its components have supports of their own")
        return transform
    if isinstance(base, dist.MaskedMixture) and isinstance(_innermost(base.component0), _CIRCULAR):
        if isinstance(_innermost(base.component1), _CIRCULAR):
            return Turn()
        raise NotImplementedError("only one of its components is an angle")
    if isinstance(_innermost(base), _CIRCULAR):
        raise NotImplementedError("sample the angle itself, and transform it afterwards")
    if (support := base.support) is None:
        raise NotImplementedError
    if type(base).__name__ == "GeneralizedPareto":  # by name, as torch 2.6 lacks it
        return AboveOrBetween(vars(support)["lower_bound"], vars(support)["upper_bound"])
    if support is dist.constraints.sphere:
        raise NotImplementedError("use a ProjectedNormal under ProjectedNormalReparam")
    try:
        return _onto(support)
    except NotImplementedError:
        raise NotImplementedError(f"it is {support}") from None
