"""One run of a model at given unconstrained values."""

from collections.abc import Container, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to
from torch.distributions.transforms import IndependentTransform, identity_transform

from ..mcmc.chains import Sites
from .density import log_prob, unwrap

Guards = Mapping[str, tuple[str, ...]]  # site name -> the `guards` of `density.log_prob`
_UNOBSERVED = "_unobserved"


class Unsupported(Exception):
    """A model that no choice of values can mend. A ValueError would only reject one proposal."""


def comes_and_goes(name: str) -> Unsupported:
    return Unsupported(
        f"the site {name!r} exists in some runs and not others. Sample it in every run, and "
        "choose with torch.where."
    )


def bounded_by_enumeration(name: str) -> Unsupported:
    return Unsupported(
        f"the support of {name!r} depends on an enumerated site. Sample it on a fixed support, and "
        "rescale it afterwards."
    )


def is_identity(transform: Any) -> bool:
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return bool(transform == identity_transform)


def fills_an_obs_mask(site: Any, earlier: Container[str]) -> bool:
    name = site["name"]
    return name.endswith(_UNOBSERVED) and name.removesuffix(_UNOBSERVED) + "_observed" in earlier


class Replay(Messenger):
    """Gives each site in `values` its value: a plate its indices, a latent its constrained value.

    Transforms are found afresh on every run, as a support may depend on another latent. The sites
    in `hidden` are left out of the density, since a prox stands in for them. `branch` has the
    values of the sites that are enumerated in sequence.
    """

    def __init__(
        self, values: Sites, hidden: Container[str] = (), branch: Sites | None = None
    ) -> None:
        super().__init__()
        self.values, self.hidden, self.branch = values, hidden, branch or {}
        self.sites: dict[str, Any] = {}
        self.transforms: dict[str, Any] = {}
        self.log_jacobian: Any = 0.0

    def unconstrained(self, site: Any) -> Tensor | None:
        if site["name"] not in self.values:
            raise comes_and_goes(site["name"])
        return self.values[site["name"]]

    def _pyro_sample(self, site: Any) -> None:
        name = site["name"]
        if name in self.sites:
            raise Unsupported(f"the model has two sites named {name!r}")
        self.sites[name] = site
        if site_is_subsample(site):
            site["value"] = self.values.get(name, site["value"])
        elif name in self.branch:
            site["value"], site["is_observed"], site["done"] = self.branch[name], True, True
        elif site["value"] is None:  # else observed, enumerated, or set by the model's own handlers
            self._set_latent(site)
        if name in self.hidden:
            site["mask"] = False

    def _set_latent(self, site: Any) -> None:
        if isinstance(unwrap(site).base, dist.Delta | dist.Unit):  # it has one possible value
            site["value"] = site["fn"].rsample()
            return
        padded = isinstance(site["mask"], Tensor) and fills_an_obs_mask(site, self.sites)
        if padded:
            shape = torch.broadcast_shapes(site["fn"].batch_shape, site["mask"].shape)
            site["fn"] = site["fn"].expand(shape)
        if (free := self.unconstrained(site)) is None:
            return
        transform, value = biject_to(site["fn"].support), free
        jacobian = None
        if not is_identity(transform):
            self.transforms[site["name"]], value = transform, transform(free)
            jacobian = transform.log_abs_det_jacobian(free, value)
        if padded:  # its entries at observed places have no density, so lend them a unit normal
            batch = free.shape[: free.dim() - site["fn"].event_dim]
            own = 0.0 if jacobian is None else jacobian.reshape(*batch, -1).sum(-1)
            jacobian = torch.where(
                site["mask"], own, -free.reshape(*batch, -1).square().sum(-1) / 2
            )
        if jacobian is not None:
            self.log_jacobian = self.log_jacobian + jacobian.sum()
        site["value"], site["is_observed"], site["done"] = value, True, True
        site["infer"] = site["infer"] | {"_ours": True}

    def counted(self) -> dict[str, Any]:
        """The sites that add to the density."""
        return {
            name: site
            for name, site in self.sites.items()
            if not site_is_subsample(site) and unwrap(site).mask is not False
        }

    def log_probs(self, guards: Guards) -> Sites:
        return {name: log_prob(site, guards.get(name)) for name, site in self.counted().items()}
