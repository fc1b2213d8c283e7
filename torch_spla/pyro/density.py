"""The log density of one site, taking its masks and its support into account."""

from typing import NamedTuple, TypeGuard, cast

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints
from torch.distributions.constraints import Constraint

from .messages import SampleSite
from .priors import log_prior
from .transforms import bijection

# Key in `site["infer"]` of a latent that the sampler has set. Pyro sees such a site as observed.
SET_BY_SAMPLER = "_set_by_sampler"
# Key in `site["infer"]` of the unconstrained value of such a latent, if it has a transform.
UNCONSTRAINED = "_unconstrained"
_SIMPLEX_TOLERANCE = 1e-3  # observed proportions are often rounded
_TRANSFORMED = (dist.TransformedDistribution, TransformedDistribution)


class Unwrapped(NamedTuple):
    """A site's distribution without the wrappers that `to_event`, `mask` and `expand` add."""

    base: Distribution
    mask: Tensor | bool | None  # never True; a tensor broadcasts with the batch shape of `base`
    reinterpreted_dims: int  # batch dimensions of `base` that are event dimensions of the site


def unwrap(site: SampleSite) -> Unwrapped:
    fn: Distribution = site["fn"]
    reinterpreted_dims = 0
    mask = None if site["mask"] is True else site["mask"]
    while True:
        if isinstance(fn, torch.distributions.Independent):
            reinterpreted_dims += fn.reinterpreted_batch_ndims
            if isinstance(mask, Tensor):
                mask = mask.reshape(mask.shape + (1,) * fn.reinterpreted_batch_ndims)
        elif isinstance(fn, dist.MaskedDistribution):
            if fn._mask is False or mask is False:
                mask = False
            elif fn._mask is not True:
                mask = fn._mask if mask is None else mask & fn._mask
        elif not isinstance(fn, ExpandedDistribution):
            return Unwrapped(fn, mask, reinterpreted_dims)
        fn = fn.base_dist


def support_of(fn: Distribution) -> Constraint:
    """The support. Raises NotImplementedError if the distribution declares none."""
    return cast(Constraint, fn.support)


def elementwise(constraint: Constraint) -> Constraint:
    """The constraint without its `independent` wrappers."""
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def bounds(constraint: Constraint) -> list[Tensor]:
    """The numeric parameters of a constraint, such as the ends of an interval."""
    limits = []
    for part in vars(constraint).values():
        if isinstance(part, constraints.Constraint):
            limits += bounds(part)
        elif isinstance(part, Tensor | float | int):
            limits.append(torch.as_tensor(part))
    return limits


def overstates_support(fn: Distribution) -> TypeGuard[TransformedDistribution]:
    """Whether `fn.support` may be too wide: a shifted `Exponential` declares the whole line."""
    if not isinstance(fn, TransformedDistribution) or type(fn) not in _TRANSFORMED:
        return False
    return elementwise(support_of(fn.base_dist)) is not constraints.real


def _all_over_last_dims(ok: Tensor, dims: int) -> Tensor:
    dims = min(dims, ok.dim())
    return ok.flatten(-dims).all(-1) if dims > 0 else ok


def _satisfies(constraint: Constraint, value: Tensor, event_dim: int) -> Tensor:
    constraint = elementwise(constraint)
    if constraint is constraints.simplex:
        ok = (value >= 0).all(-1) & ((value.sum(-1) - 1).abs() < _SIMPLEX_TOLERANCE)
    elif isinstance(constraint, constraints.multinomial):  # its density ignores `total_count`
        ok = (value >= 0).all(-1)
    else:
        ok = constraint.check(value)
    return _all_over_last_dims(ok, event_dim - constraint.event_dim)


def in_support(base: Distribution, value: Tensor) -> Tensor:
    """Whether the value is in the support, for each element of the batch of `base`."""
    ok = _satisfies(support_of(base), value, len(base.event_shape))
    if overstates_support(base):
        for transform in reversed(base.transforms):
            value = transform.inv(value)
        ok = ok & _satisfies(support_of(base.base_dist), value, value.dim() - ok.dim())
    return ok


def valid_parameter(base: Distribution, name: str) -> Tensor:
    """Whether the named parameter meets its constraint, for each element of the batch."""
    value = getattr(base, name)
    return _satisfies(base.arg_constraints[name], value, value.dim() - len(base.batch_shape))


def _placeholder(base: Distribution, value: Tensor) -> Tensor:
    """A stand-in for masked observations, at which the density and its gradient are finite."""
    try:
        support = elementwise(support_of(base))
        if not support.is_discrete:
            transform = bijection(base)
            event_dim = transform.codomain.event_dim
            shape = transform.inverse_shape(value.shape[value.dim() - event_dim :])
            return transform(value.new_zeros(shape)).detach().to(value.dtype)
    except NotImplementedError:
        support = None
    return torch.as_tensor(getattr(support, "lower_bound", 0)).to(value)


def _from_unconstrained(site: SampleSite) -> Tensor | None:
    """A latent's `fn.log_prob`, free of the rounding of its value, if `priors.py` has a formula."""
    base, mask, reinterpreted_dims = unwrap(site)
    free = site["infer"].get(UNCONSTRAINED)
    if not isinstance(free, Tensor) or mask is False or (result := log_prior(base, free)) is None:
        return None
    if isinstance(mask, Tensor):
        result = torch.where(mask, result, 0.0)
    return result.sum(list(range(-reinterpreted_dims, 0))) if reinterpreted_dims else result


def log_prob(site: SampleSite, guards: tuple[str, ...] | None = None) -> Tensor:
    """The scaled and masked log density, for each element of the site's batch.

    Unless `guards` is None, the result is -inf outside the support, and wherever a parameter named
    in `guards` is invalid. With validation off, many of torch's densities are finite there.
    """
    base, mask, reinterpreted_dims = unwrap(site)
    value = site["value"]
    if isinstance(mask, Tensor) and site["is_observed"] and not site["infer"].get(SET_BY_SAMPLER):
        # Masking the result alone would leave 0 * NaN in the gradient.
        is_present = mask.reshape(mask.shape + (1,) * len(base.event_shape))
        value = torch.where(is_present, value, _placeholder(base, value))
    if (result := _from_unconstrained(site)) is None:
        result = site["fn"].log_prob(value, *site["args"], **site["kwargs"])
    if guards is not None and mask is not False:
        ok = in_support(base, value)
        for name in guards:
            ok = ok & valid_parameter(base, name)
        ok = ok if mask is None else ok | ~mask
        result = torch.where(_all_over_last_dims(ok, reinterpreted_dims), result, -torch.inf)
    return scale_and_mask(result, site["scale"], site["mask"])
