"""The log density of one site, with its masks and its support."""

from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.distributions.util import scale_and_mask
from torch import Tensor
from torch.distributions import biject_to, constraints

_SIMPLEX_SLACK = 1e-3  # shares are often stored rounded
_TRANSFORMED = (dist.TransformedDistribution, torch.distributions.TransformedDistribution)


class Unwrapped(NamedTuple):
    """A site's distribution under `to_event`, `mask` and `expand`."""

    base: Any
    mask: Any  # None, False, or a tensor that lines up with the batch of `base`
    summed: int  # batch dimensions of `base` that are event dimensions of the site


def unwrap(site: Any) -> Unwrapped:
    fn, summed = site["fn"], 0
    mask = None if site["mask"] is True else site["mask"]
    while True:
        if isinstance(fn, torch.distributions.Independent):
            summed += fn.reinterpreted_batch_ndims
            if isinstance(mask, Tensor):
                mask = mask.reshape(mask.shape + (1,) * fn.reinterpreted_batch_ndims)
        elif isinstance(fn, dist.MaskedDistribution):
            if fn._mask is False or mask is False:
                mask = False
            elif fn._mask is not True:
                mask = fn._mask if mask is None else mask & fn._mask
        elif not isinstance(fn, ExpandedDistribution):
            return Unwrapped(fn, mask, summed)
        fn = fn.base_dist


def elementwise(constraint: Any) -> Any:
    while isinstance(constraint, constraints.independent):
        constraint = constraint.base_constraint
    return constraint


def bounds(constraint: Any) -> list[Tensor]:
    found = []
    for part in vars(constraint).values():
        if isinstance(part, constraints.Constraint):
            found += bounds(part)
        elif isinstance(part, Tensor | float | int):
            found.append(torch.as_tensor(part))
    return found


def hides_its_support(fn: Any) -> bool:
    """A shifted `Exponential`, say, claims the whole line."""
    return type(fn) in _TRANSFORMED and elementwise(fn.base_dist.support) is not constraints.real


def _all_of_last(ok: Tensor, dims: int) -> Tensor:
    dims = min(dims, ok.dim())
    return ok.flatten(-dims).all(-1) if dims > 0 else ok


def _satisfies(constraint: Any, value: Tensor, event_dim: int) -> Tensor:
    constraint = elementwise(constraint)
    if constraint is constraints.simplex:
        ok = (value >= 0).all(-1) & ((value.sum(-1) - 1).abs() < _SIMPLEX_SLACK)
    elif isinstance(constraint, constraints.multinomial):  # its density ignores `total_count`
        ok = (value >= 0).all(-1)
    else:
        ok = constraint.check(value)
    return _all_of_last(ok, event_dim - constraint.event_dim)


def in_support(base: Any, value: Tensor) -> Tensor:
    """For each element of the batch of `base`."""
    ok = _satisfies(base.support, value, len(base.event_shape))
    if hides_its_support(base):
        for transform in reversed(base.transforms):
            value = transform.inv(value)
        ok = ok & _satisfies(base.base_dist.support, value, value.dim() - ok.dim())
    return ok


def valid_parameter(base: Any, name: str) -> Tensor:
    value = getattr(base, name)
    return _satisfies(base.arg_constraints[name], value, value.dim() - len(base.batch_shape))


def _harmless(base: Any, value: Tensor) -> Tensor:
    """A value at which the density and its gradient are finite."""
    try:
        support = elementwise(base.support)
        if not support.is_discrete:
            transform = biject_to(support)
            shape = transform.inverse_shape(value.shape[value.dim() - support.event_dim :])
            return transform(value.new_zeros(shape)).detach().to(value.dtype)
    except NotImplementedError:
        support = None
    return torch.as_tensor(getattr(support, "lower_bound", 0)).to(value)


def log_prob(site: Any, guards: tuple[str, ...] | None = None) -> Tensor:
    """Scaled and masked, for each element of the site's batch.

    With `guards`, it is -inf outside the support, and where the parameters that they name are
    invalid. Without validation, many of torch's densities are finite there.
    """
    base, mask, summed = unwrap(site)
    value = site["value"]
    if isinstance(mask, Tensor) and site["is_observed"] and not site["infer"].get("_ours"):
        # Masking the result alone would leave 0 * NaN in the gradient.
        seen = mask.reshape(mask.shape + (1,) * len(base.event_shape))
        value = torch.where(seen, value, _harmless(base, value))
    result = site["fn"].log_prob(value, *site["args"], **site["kwargs"])
    if guards is not None and mask is not False:
        ok = in_support(base, value)
        for name in guards:
            ok = ok & valid_parameter(base, name)
        ok = ok if mask is None else ok | ~mask
        result = torch.where(_all_of_last(ok, summed), result, -torch.inf)
    return scale_and_mask(result, site["scale"], site["mask"])
