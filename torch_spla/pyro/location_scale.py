"""Location-scale priors, and the map that partly non-centres a site that has one.

A site x has a prior with location `loc` and scale `s`. Suppose that the rest of the model acts on
each element as the Gaussian factor exp(h x - p x^2 / 2). Under a normal prior, x then has

    sd = s / sqrt(1 + p s^2),    mean = sd^2 (loc / s^2 + h),

and the chains move z = (x - mean) / sd. Without data, p = 0 and this is the non-centred form. Where
p s^2 is large it is the centred form. The map is a bijection for any p >= 0 and h, so a poor choice
costs speed and nothing else.

Gorinova, Moore and Hoffman (2020), "Automatic reparameterisation of probabilistic programs", give
each element a fixed degree of centring. Here the degree follows s, as in Kleppe (2019),
"Dynamically rescaled Hamiltonian Monte Carlo for Bayesian hierarchical models", so an element can
be non-centred in a funnel's neck and centred in its mouth.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution

_LOG_ROOT_TAU = math.log(math.tau) / 2


class Centring(NamedTuple):
    """The map's settings, for each element of a site.

    Attributes:
        prior: 1, or 0 to leave the prior out of the map.
        precision: p.
        shift: h.
    """

    prior: Tensor
    precision: Tensor
    shift: Tensor

    @staticmethod
    def as_written(x: Tensor) -> "Centring":
        """The settings under which z is x."""
        return Centring(torch.zeros_like(x), torch.ones_like(x), torch.zeros_like(x))


class Placed(NamedTuple):
    """The image of z."""

    x: Tensor
    standardised: Tensor  # x less the prior's location, over its scale
    sd: Tensor  # the diagonal of dx / dz


class Prior:
    """The law of loc + scale * u, where each element of u has the log density `standard`.

    `loc` and `scale` may have further dimensions on the left, such as that of the draws.
    """

    def __init__(self, loc: Tensor, scale: Tensor, standard: Callable[[Tensor], Tensor]) -> None:
        self.loc, self.scale, self.standard = loc, scale, standard

    @property
    def diagonal(self) -> Tensor:
        """The scale of each element, given those before it."""
        return self.scale

    def expanded(self, shape: torch.Size) -> tuple[Tensor, Tensor]:
        """`loc` and `scale` for each element of a site. Raises RuntimeError if they do not fit."""
        return self.loc.expand(shape), self.scale.expand(shape)

    def standardise(self, x: Tensor) -> Tensor:
        return (x - self.loc) / self.scale

    def data_share(self, centring: Centring) -> Tensor:
        """The share of each element's precision that does not come from the prior."""
        return 1 - centring.prior * self._shrinkage(centring).square()

    def _shrinkage(self, centring: Centring) -> Tensor:
        return (centring.prior + centring.precision * self.diagonal.square()).rsqrt()

    def place(self, z: Tensor, centring: Centring) -> Placed:
        shrinkage = self._shrinkage(centring)
        sd = self.scale * shrinkage
        moved = z + sd * centring.shift
        # Neither is computed from the other, which would lose digits in the neck or in the mouth.
        x = sd * moved + centring.prior * self.loc * shrinkage * shrinkage
        return Placed(x, shrinkage * (moved - sd * centring.precision * self.loc), sd)

    def invert(self, x: Tensor, centring: Centring) -> Tensor:
        """The z that `place` takes to x."""
        shrinkage = self._shrinkage(centring)
        pull = self.diagonal * (centring.precision * x - centring.shift)
        return shrinkage * (centring.prior * self.standardise(x) + pull)

    def log_density(self, placed: Placed) -> Tensor:
        """The log density of z, summed over the site."""
        scale = self.diagonal
        each = self.standard(placed.standardised) + placed.sd.log() - scale.log()
        return torch.where((scale > 0).all(), each.sum(), -torch.inf)


class CorrelatedPrior(Prior):
    """`scale` is a Cholesky factor. Each element is mapped under its law given those before it."""

    @property
    def diagonal(self) -> Tensor:
        return self.scale.diagonal(dim1=-2, dim2=-1)

    def expanded(self, shape: torch.Size) -> tuple[Tensor, Tensor]:
        return self.loc.expand(shape), self.scale.expand(*shape, shape[-1])

    def standardise(self, x: Tensor) -> Tensor:
        return _solve(self.scale, x - self.loc)

    def place(self, z: Tensor, centring: Centring) -> Placed:
        shrinkage, scale = self._shrinkage(centring), self.diagonal
        system = (scale * centring.precision)[..., None] * self.scale + centring.prior.diag_embed()
        pull = scale * (centring.shift - centring.precision * self.loc)
        u = _solve(system, z / shrinkage + pull)
        return Placed(self.loc + (self.scale @ u[..., None])[..., 0], u, scale * shrinkage)


def _solve(lower: Tensor, vector: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, vector[..., None], upper=False)[..., 0]


def _normal(u: Tensor) -> Tensor:
    return -0.5 * u * u - _LOG_ROOT_TAU


def _laplace(u: Tensor) -> Tensor:
    return -u.abs() - math.log(2)


def _cauchy(u: Tensor) -> Tensor:
    return -(u * u).log1p() - math.log(math.pi)


def _logistic(u: Tensor) -> Tensor:
    return u - 2 * torch.nn.functional.softplus(u)


def _student(fn: dist.StudentT) -> Prior:
    standard = torch.distributions.StudentT(fn.df, validate_args=False)
    return _shifted(standard.log_prob)(fn)


def _shifted(standard: Callable[[Tensor], Tensor]) -> Callable[[Any], Prior]:
    return lambda fn: Prior(fn.loc, fn.scale, standard)


def _in_log_space(log_scale: Tensor, positive: Callable[[Tensor], Tensor]) -> Prior:
    """The logarithm of a scale family's variable has a location, and a scale of 1."""
    return Prior(log_scale, log_scale.new_ones(()), lambda u: positive(u.exp()) + u)


# The law of a site's unconstrained value. By exact type, as a subclass may change the law.
_BY_NAME: dict[str, Callable[[Any], Prior]] = {
    "Normal": _shifted(_normal),
    "LogNormal": _shifted(_normal),
    "Laplace": _shifted(_laplace),
    "Cauchy": _shifted(_cauchy),
    "Logistic": _shifted(_logistic),
    "Gumbel": _shifted(lambda u: -u - (-u).exp()),
    "StudentT": _student,
    "HalfNormal": lambda fn: _in_log_space(fn.scale.log(), lambda v: _normal(v) + math.log(2)),
    "HalfCauchy": lambda fn: _in_log_space(fn.scale.log(), lambda v: _cauchy(v) + math.log(2)),
    "Exponential": lambda fn: _in_log_space(-fn.rate.log(), torch.neg),
    "MultivariateNormal": lambda fn: CorrelatedPrior(fn.loc, fn._unbroadcasted_scale_tril, _normal),
}
_FAMILIES = {
    getattr(module, name): prior
    for module in (torch.distributions, dist)
    for name, prior in _BY_NAME.items()
    if hasattr(module, name)
}


def prior_of(base: Distribution) -> Prior | None:
    """The law of the unconstrained value, if it is of a location-scale family."""
    family = _FAMILIES.get(type(base))
    return None if family is None or "support" in vars(base) else family(base)
