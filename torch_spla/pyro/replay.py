"""The effect handler that runs a model at given unconstrained values."""

from collections.abc import Container, Mapping

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions.transforms import IndependentTransform, Transform, identity_transform

from ..mcmc.chains import Sites
from .density import SET_BY_SAMPLER, UNCONSTRAINED, log_prob, unwrap
from .location_scale import Centring, prior_of
from .messages import SampleSite, is_plate
from .transforms import bijection

Guards = Mapping[str, tuple[str, ...]]  # site name -> the `guards` of `density.log_prob`
_UNOBSERVED = "_unobserved"
_WITH_POINT_MASSES = (
    dist.ZeroInflatedDistribution,
    dist.RelaxedBernoulliStraightThrough,
    dist.RelaxedOneHotCategoricalStraightThrough,
)


class UnsupportedModel(Exception):
    """The model cannot be sampled, whatever the values of its latents.

    It is not a ValueError, which the sampler would treat as a rejected proposal.
    """


def conditional_site_error(name: str) -> UnsupportedModel:
    return UnsupportedModel(
        f"the site {name!r} exists in some runs and not others. Sample it in every run, and "
        "choose with torch.where."
    )


def enumerated_support_error(name: str) -> UnsupportedModel:
    return UnsupportedModel(
        f"the support of {name!r} depends on an enumerated site. Sample it on a fixed support, and "
        "rescale it afterwards."
    )


def transform_of(site: SampleSite) -> Transform:
    """The map from unconstrained space to the support of a latent."""
    base = unwrap(site).base
    if isinstance(base, _WITH_POINT_MASSES):
        raise UnsupportedModel(
            f"the latent site {site['name']!r} has a {type(base).__name__}, which puts mass on "
            "single points. Write that choice as a discrete site, which is summed out."
        )
    try:
        transform = bijection(base)
    except NotImplementedError as error:
        raise UnsupportedModel(
            f"the support of site {site['name']!r} has no unconstrained form, so its "
            f"{type(base).__name__} cannot be a prior: {str(error) or 'it declares no support'}"
        ) from None
    extra_dims = site["fn"].event_dim - transform.codomain.event_dim
    return IndependentTransform(transform, extra_dims) if extra_dims > 0 else transform


def bare(transform: Transform) -> Transform:
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return transform


def is_obs_mask_latent(site: SampleSite, earlier: Container[str]) -> bool:
    """Whether this is the latent that `obs_mask` adds for the missing observations."""
    name = site["name"]
    return name.endswith(_UNOBSERVED) and name.removesuffix(_UNOBSERVED) + "_observed" in earlier


class Replay(Messenger):
    """Sets the sites of one run of a model, and records them.

    Transforms are rebuilt on every run, because a support may depend on another latent.

    Args:
        values: The unconstrained value of each latent, and the indices of sub-sampled plates.
        hidden: Sites to leave out of the density, because a prox replaces them.
        branch: The values of the sites that are enumerated sequentially.
        turns: The `Turn` of each angle that is not centred at zero. The model sees [-pi, pi).
        centrings: The settings of the sites whose entry in `values` is partly non-centred.

    Attributes:
        sites: The sample sites of the run, in order.
        transforms: Each constrained latent's map from unconstrained space to its support.
        log_jacobian: The sum of the log absolute determinants of those maps. It also holds the
            whole log density of each site in `centrings`.
        placed: The unconstrained value of each site in `centrings`.
    """

    def __init__(
        self,
        values: Sites,
        hidden: Container[str] = (),
        branch: Sites | None = None,
        turns: Mapping[str, Transform] | None = None,
        centrings: Mapping[str, Centring] | None = None,
    ) -> None:
        super().__init__()
        self.values, self.hidden, self.branch = values, hidden, branch or {}
        self.turns, self.centrings = turns or {}, centrings or {}
        self.placed: Sites = {}
        self.sites: dict[str, SampleSite] = {}
        self.transforms: dict[str, Transform] = {}
        self.log_jacobian: Tensor | float = 0.0

    def unconstrained(self, site: SampleSite) -> Tensor | None:
        """The unconstrained value of a latent, or None to let Pyro draw it."""
        if site["name"] not in self.values:
            raise conditional_site_error(site["name"])
        return self.values[site["name"]]

    def _pyro_sample(self, site: SampleSite) -> None:
        name = site["name"]
        if name in self.sites:
            raise UnsupportedModel(f"the model has two sites named {name!r}")
        self.sites[name] = site
        if is_plate(site):
            site["value"] = self.values.get(name, site["value"])
        elif name in self.branch:
            site["value"], site["is_observed"], site["done"] = self.branch[name], True, True
        elif site["value"] is None:  # else observed, enumerated, or set by the model's own handlers
            self._set_latent(site)
        if name in self.hidden:
            site["mask"] = False

    def _set_latent(self, site: SampleSite) -> None:
        if isinstance(unwrap(site).base, dist.Delta | dist.Unit):  # it has one possible value
            site["value"] = site["fn"].rsample()
            return
        mask = site["mask"]
        missing = (
            mask if isinstance(mask, Tensor) and is_obs_mask_latent(site, self.sites) else None
        )
        if missing is not None:
            shape = torch.broadcast_shapes(site["fn"].batch_shape, missing.shape)
            site["fn"] = site["fn"].expand(shape)
        if (free := self.unconstrained(site)) is None:
            return
        transform, value = transform_of(site), free
        jacobian = None
        if site["name"] in self.centrings:
            value = transform(self._place(site, free))
        elif bare(transform) != identity_transform:
            self.transforms[site["name"]], value = transform, transform(free)
            jacobian = self.turns.get(site["name"], transform).log_abs_det_jacobian(free, value)
            site["infer"] = site["infer"] | {UNCONSTRAINED: free}
        if missing is not None:
            # Entries at observed positions have no density. A standard normal keeps them proper.
            batch = value.shape[: value.dim() - site["fn"].event_dim]
            own = 0.0 if jacobian is None else jacobian.reshape(*batch, -1).sum(-1)
            jacobian = torch.where(missing, own, -free.reshape(*batch, -1).square().sum(-1) / 2)
        if jacobian is not None:
            self.log_jacobian = self.log_jacobian + jacobian.sum()
        site["value"], site["is_observed"], site["done"] = value, True, True
        site["infer"] = site["infer"] | {SET_BY_SAMPLER: True}

    def _place(self, site: SampleSite, z: Tensor) -> Tensor:
        """The unconstrained value of a non-centred site. Its density becomes that of `z`."""
        if (prior := prior_of(unwrap(site).base)) is None:
            raise UnsupportedModel(
                f"the site {site['name']!r} changes its family between runs. Pass reparam=False."
            )
        placed = prior.place(z, self.centrings[site["name"]])
        self.log_jacobian = self.log_jacobian + prior.log_density(placed)
        self.placed[site["name"]], site["mask"] = placed.x, False
        return placed.x

    def density_sites(self) -> dict[str, SampleSite]:
        """The sites that contribute to the log density."""
        return {
            name: site
            for name, site in self.sites.items()
            if not is_plate(site) and unwrap(site).mask is not False
        }

    def log_probs(self, guards: Guards) -> Sites:
        return {
            name: log_prob(site, guards.get(name)) for name, site in self.density_sites().items()
        }
