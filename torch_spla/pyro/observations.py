"""The log likelihood of each observation, in one run of a model at one posterior draw."""

import math

import pyro.distributions as dist
import torch
from torch import Tensor

from ..mcmc.chains import Sites
from ..terms.linear_losses import LinearLoss
from .density import SET_BY_SAMPLER, log_prob, unwrap
from .messages import SampleSite
from .replay import Replay, UnsupportedModel, conditional_site_error
from .sites import ModelSites
from .term_factor import TermFactor

_MAX_JOINT_VALUES = 4096  # of the discrete sites that are summed out of one observation


def plate_dims(site: SampleSite) -> dict[str, int]:
    """The dimension of each vectorised plate around the site."""
    return {frame.name: frame.dim for frame in site["cond_indep_stack"] if frame.dim is not None}


class Observations(Replay):
    """A finished run of a model, with its latents set to a draw.

    Args:
        structure: The model.
        values: The constrained value of each latent, and the indices of sub-sampled plates.

    Attributes:
        observed: The sites that hold data, and Pyro's factors.
    """

    def __init__(self, structure: ModelSites, values: Sites) -> None:
        super().__init__(values)
        self._structure = structure
        with self:
            structure.model()
        self._log_probs: Sites = {}
        self.observed = [name for name, site in self.density_sites().items() if _is_data(site)]

    def _set_latent(self, site: SampleSite) -> None:
        if isinstance(unwrap(site).base, dist.Delta | dist.Unit):  # it has one possible value
            site["value"] = site["fn"].rsample()
            return
        if site["name"] not in self.values:
            raise conditional_site_error(site["name"])
        site["value"], site["is_observed"], site["done"] = self.values[site["name"]], True, True
        site["infer"] = site["infer"] | {SET_BY_SAMPLER: True}

    def label(self, name: str) -> str:
        """The name that the model gave to a site. `obs_mask` appends to it."""
        stem = name.removesuffix("_observed")
        return stem if f"{stem}_unobserved" in self.sites else name

    def pointwise(self, name: str) -> Tensor:
        """An observed site's log likelihood, without the scale that sub-sampling gives it."""
        site, scale = self.sites[name], 1.0
        for frame in site["cond_indep_stack"]:
            if frame.full_size is not None and frame.size != frame.full_size:
                if frame.name not in self._structure.subsampled:
                    raise UnsupportedModel(
                        f"the model gives the plate {frame.name!r} only {frame.size} of its "
                        f"{frame.full_size} rows. Give it all of them, or use subsample_size."
                    )
                scale *= frame.full_size / frame.size
        if not self._structure.parallel:
            return self._log_prob(name) / scale
        summed = self._summed_out(name) if self._enumerated_dims(name) else self._log_prob(name)
        own_dims = -min(plate_dims(site).values(), default=0)
        return summed.reshape(summed.shape[summed.dim() - own_dims :])

    def _log_prob(self, name: str) -> Tensor:
        if name not in self._log_probs:
            guards = self._structure.supports.guards.get(name)
            self._log_probs[name] = log_prob(self.sites[name], guards)
        return self._log_probs[name]

    def _enumerated_dims(self, name: str) -> set[int]:
        shape, nesting = self._log_prob(name).shape, self._structure.plate_nesting
        return {dim for dim in range(-len(shape), -nesting) if shape[dim] > 1}

    def _summed_out(self, name: str) -> Tensor:
        """log p(y | all else) = log sum_z p(y, z, rest) - log sum_z p(z, rest), in each row.

        z is the row's discrete latents, and `rest` the other sites that depend on them.
        """
        dims_of = {other: self._enumerated_dims(other) for other in self.density_sites()}
        dims = set(dims_of[name])
        while more := set().union(*(own for own in dims_of.values() if own & dims)) - dims:
            dims |= more
        linked = [other for other, own in dims_of.items() if own & dims and other != name]
        discrete = [n for n, s in self.sites.items() if s["infer"].get("_enumerate_dim") in dims]
        plates = plate_dims(self.sites[name])
        if (
            len(discrete) > len(dims)  # `pyro.markov` reuses dimensions along a chain
            or any(plate_dims(self.sites[other]) != plates for other in (*discrete, *linked))
            or math.prod(len(self.sites[z]["value"]) for z in discrete) > _MAX_JOINT_VALUES
        ):
            shared = next((z for z in discrete if plate_dims(self.sites[z]) != plates), discrete[0])
            raise UnsupportedModel(
                f"the site {name!r} has no pointwise likelihood, as the enumerated site {shared!r} "
                "ties its observations to others. Sum it out in the model, as MixtureSameFamily "
                "and DiscreteHMM do, so that each group of tied observations is one event."
            )
        own = self._log_prob(name)
        rest = sum((self._log_prob(other) for other in linked), torch.zeros_like(own))
        return (rest + own).logsumexp(sorted(dims)) - rest.logsumexp(sorted(dims))


def _is_data(site: SampleSite) -> bool:
    """Whether a site is part of the likelihood. A factor with a term is taken to be a prior."""
    fn = unwrap(site).base
    if not isinstance(fn, TermFactor):
        return site["is_observed"] and not site["infer"].get(SET_BY_SAMPLER)
    if any(isinstance(part, LinearLoss) for part in fn.term.modules()):
        raise UnsupportedModel(
            f"the factor {site['name']!r} sums over its rows, so it has no pointwise likelihood. "
            "Observe the rows with pyro.sample, as from a Laplace or an AsymmetricLaplace."
        )
    return False
