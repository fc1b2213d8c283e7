"""Log densities of priors, computed from the unconstrained value.

Beta(1, 0.05) has half its mass within 1e-6 of 1, where float32 cannot tell values apart. The
logarithm of that distance is still known from the unconstrained value `x` of `transforms.py`.
"""

import math
from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, transforms

from .transforms import (
    Correlation,
    Factor,
    bijection,
    log_correlation_diagonal,
    log_factor_diagonal,
    log_simplex,
    logsigmoid,
)

_Density = Callable[[Any, Tensor], Tensor | None]  # of a distribution and x
_DENSITIES: dict[type, _Density] = {}  # by exact type, as a subclass may change the law
_FIRST_ORDER = 30.0  # beyond this, exp(-x) is so small that a first-order series is exact


def _density(*names: str) -> Callable[[_Density], _Density]:
    def register(function: _Density) -> _Density:
        for module in (torch.distributions, dist):
            _DENSITIES.update({getattr(module, n): function for n in names if hasattr(module, n)})
        return function

    return register


def log_prior(base: Distribution, x: Tensor) -> Tensor | None:
    """`base.log_prob(bijection(base)(x))` without rounding, or None if there is no such formula."""
    density = _DENSITIES.get(type(base))
    return None if density is None or "support" in vars(base) else density(base, x)


@_density("Uniform")
def _uniform(fn: dist.Uniform, x: Tensor) -> Tensor:
    return torch.zeros_like(x) - (fn.high - fn.low).log()


@_density("Beta")
def _beta(fn: dist.Beta, x: Tensor) -> Tensor:
    a, b = fn.concentration1, fn.concentration0
    log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
    return (a - 1) * logsigmoid(x) + (b - 1) * logsigmoid(-x) - log_beta


@_density("AffineBeta")
def _affine_beta(fn: dist.AffineBeta, x: Tensor) -> Tensor | None:
    inner = log_prior(fn.base_dist, x)
    return None if inner is None else inner - torch.as_tensor(fn.scale).to(x).log()


@_density("Kumaraswamy")
def _kumaraswamy(fn: dist.Kumaraswamy, x: Tensor) -> Tensor:
    a, b = fn.concentration1, fn.concentration0
    near = x.clamp_max(_FIRST_ORDER)
    log_rest = (-(a * logsigmoid(near)).expm1()).log() - (x - near)  # of 1 - value ** a
    return (a * b).log() + (a - 1) * logsigmoid(x) + (b - 1) * log_rest


@_density("Gamma", "Chi2")
def _gamma(fn: dist.Gamma, x: Tensor) -> Tensor:
    shape, rate = fn.concentration, fn.rate
    return shape * rate.log() - shape.lgamma() + (shape - 1) * x - rate * x.exp()


@_density("InverseGamma")
def _inverse_gamma(fn: dist.InverseGamma, x: Tensor) -> Tensor | None:
    inner = log_prior(fn.base_dist, -x)
    return None if inner is None else inner - 2 * x


@_density("Weibull")
def _weibull(fn: dist.Weibull, x: Tensor) -> Tensor:
    power = fn.concentration * (x - fn.scale.log())
    return fn.concentration.log() + power - power.exp() - x


@_density("FisherSnedecor")
def _fisher(fn: dist.FisherSnedecor, x: Tensor) -> Tensor:
    a, b, odds = fn.df1 / 2, fn.df2 / 2, x + (fn.df1 / fn.df2).log()
    log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
    return a * logsigmoid(odds) + b * logsigmoid(-odds) - log_beta - x


@_density("GeneralizedPareto")
def _generalized_pareto(fn: Any, x: Tensor) -> Tensor:
    shape, is_bounded = fn.concentration, fn.concentration < 0
    z = torch.where(is_bounded, 0.0, x).exp() / fn.scale
    is_flat = shape == 0
    safe = torch.where(is_flat, 1.0, shape)
    log_base = torch.where(is_bounded, logsigmoid(-x), (safe.abs() * z).log1p())
    return -torch.where(is_flat, z, (1 + 1 / safe) * log_base) - fn.scale.log()


@_density("Dirichlet")
def _dirichlet(fn: dist.Dirichlet, x: Tensor) -> Tensor:
    a = fn.concentration
    return ((a - 1) * log_simplex(x)).sum(-1) + a.sum(-1).lgamma() - a.lgamma().sum(-1)


@_density("RelaxedOneHotCategorical")
def _relaxed_categorical(fn: dist.RelaxedOneHotCategorical, x: Tensor) -> Tensor:
    logs = log_simplex(x)
    return fn.base_dist.log_prob(logs) - logs.sum(-1)


@_density("TransformedDistribution", "LogNormal", "LogisticNormal", "RelaxedBernoulli")
def _transformed(fn: TransformedDistribution, x: Tensor) -> Tensor | None:
    """If the last transform is the support's own, x has the law of what goes into it."""
    last = type(fn.transforms[-1]) if fn.transforms else None
    if last is transforms.ExpTransform:
        jacobian = x
    elif last is transforms.SigmoidTransform:
        jacobian = logsigmoid(x) + logsigmoid(-x)
    elif last is transforms.StickBreakingTransform:
        jacobian = log_simplex(x).sum(-1)
    else:
        return None
    inner = TransformedDistribution(fn.base_dist, fn.transforms[:-1], validate_args=False)
    if len(inner.event_shape) != len(fn.event_shape):
        return None
    extra_dims = len(fn.event_shape) - fn.transforms[-1].codomain.event_dim
    return inner.log_prob(x) - _sum_last(jacobian, extra_dims)


def _sum_last(x: Tensor, dims: int) -> Tensor:
    return x.sum(list(range(-dims, 0))) if dims else x


@_density("Independent")
def _independent(fn: dist.Independent, x: Tensor) -> Tensor | None:
    inner = log_prior(fn.base_dist, x)
    return None if inner is None else _sum_last(inner, fn.reinterpreted_batch_ndims)


@_density("MixtureSameFamily")
def _mixture(fn: dist.MixtureSameFamily, x: Tensor) -> Tensor | None:
    event_dims = bijection(fn).inverse_shape(fn.event_shape)
    each = log_prior(fn.component_distribution, x.unsqueeze(-1 - len(event_dims)))
    if each is None:
        return None
    return (each + fn.mixture_distribution.logits.log_softmax(-1)).logsumexp(-1)


def _log_multigamma(a: Tensor, size: int) -> Tensor:
    halves = torch.arange(size, dtype=a.dtype, device=a.device) / 2
    return (a[..., None] - halves).lgamma().sum(-1) + size * (size - 1) / 4 * math.log(math.pi)


@_density("LKJCholesky", "LKJCorrCholesky")
def _lkj_cholesky(fn: dist.LKJCholesky, x: Tensor) -> Tensor:
    """Lewandowski, Kurowicka and Joe (2009), with the Jacobian of the factorisation."""
    eta, rest = fn.concentration, fn.dim - 1
    powers = 2 * (eta[..., None] - 1) + torch.arange(rest, -1, -1, device=x.device)
    alpha = eta + rest / 2
    normaliser = _log_multigamma(alpha - 0.5, rest) + rest * (
        math.log(math.pi) / 2 - alpha.lgamma()
    )
    return (powers * log_correlation_diagonal(x)).sum(-1) - normaliser


@_density("LKJ")
def _lkj(fn: dist.LKJ, x: Tensor) -> Tensor | None:
    inner = log_prior(fn.base_dist, x)
    return None if inner is None else inner - Correlation.log_jacobian_of_product(x)


@_density("Wishart")
def _wishart(fn: dist.Wishart, x: Tensor) -> Tensor:
    df, size, scale = fn.df, fn.event_shape[-1], fn._unbroadcasted_scale_tril
    whitened = torch.linalg.solve_triangular(scale, Factor()(x), upper=False)
    log_scale = scale.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    return (
        (df - size - 1) * log_factor_diagonal(x).sum(-1)
        - whitened.square().sum((-2, -1)) / 2
        - df * (size * math.log(2) / 2 + log_scale)
        - _log_multigamma(df / 2, size)
    )
