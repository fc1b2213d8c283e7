"""One run of a model at given unconstrained values."""

from collections.abc import Container
from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to
from torch.distributions.transforms import IndependentTransform, identity_transform

from ..engine.chains import Sites


def is_identity(transform: Any) -> bool:
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return bool(transform == identity_transform)


def is_discrete(site: Any) -> bool:
    return site["fn"].has_enumerate_support or site["fn"].support.is_discrete


def log_density(site: Any) -> Tensor:
    log_prob = site["fn"].log_prob(site["value"], *site["args"], **site["kwargs"])
    return scale_and_mask(log_prob, site["scale"], site["mask"]).sum()


class Replay(Messenger):
    """Gives each site in `values` its value: a plate its indices, a latent its constrained value.

    Transforms are found afresh on every run, as a support may depend on another latent. The sites
    in `hidden` are left out of the density, since a prox stands in for them.
    """

    def __init__(self, values: Sites, hidden: Container[str] = ()) -> None:
        super().__init__()
        self.values, self.hidden = values, hidden
        self.sites: dict[str, Any] = {}
        self.transforms: dict[str, Any] = {}
        self.log_jacobian: Any = 0.0

    def unconstrained(self, site: Any) -> Tensor | None:
        return self.values.get(site["name"])

    def _pyro_sample(self, site: Any) -> None:
        name = site["name"]
        if name in self.sites:
            raise ValueError(f"the model has two sites named {name!r}")
        self.sites[name] = site
        if site_is_subsample(site):
            site["value"] = self.values.get(name, site["value"])
        elif not site["is_observed"] and (value := self.unconstrained(site)) is not None:
            transform = biject_to(site["fn"].support)
            if not is_identity(transform):
                self.transforms[name], free = transform, value
                value = transform(free)
                self.log_jacobian += transform.log_abs_det_jacobian(free, value).sum()
            site["value"], site["is_observed"], site["done"] = value, True, True
        if name in self.hidden:
            site["fn"] = site["fn"].mask(False)
            site["mask"] = False

    def log_joint(self) -> Tensor:
        counted = (s for s in self.sites.values() if s["mask"] is not False)
        parts = [log_density(site) for site in counted if not site_is_subsample(site)]
        return sum(parts[1:], parts[0]) if parts else torch.zeros(())
