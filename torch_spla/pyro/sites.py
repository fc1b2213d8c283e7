"""Reading a model: its latent sites, its sub-sampled plates, and what can become a prox."""

from collections.abc import Callable
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions.torch_distribution import ExpandedDistribution
from pyro.infer import config_enumerate
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from ..engine.chains import Sites
from ..kernels.randomness import seeded
from ..terms.base import ProxTerm
from ..terms.elementwise import L1
from ..terms.stream import Stream
from .replay import Replay, is_discrete, log_density
from .term_factor import TermFactor

_START_RADIUS = 2.0  # in unconstrained space, as in Stan and Pyro


def random_like(x: Tensor) -> Tensor:
    return torch.empty_like(x).uniform_(-_START_RADIUS, _START_RADIUS)


class _Discovery(Replay):
    """A run that makes up a value for each continuous latent, and refuses what cannot work."""

    def __init__(self) -> None:
        super().__init__({})
        self.discrete: list[str] = []
        self.given_plates: set[str] = set()  # those whose indices the model picks itself

    def _pyro_sample(self, site: Any) -> None:
        if site_is_subsample(site) and site["value"] is not None:
            self.given_plates.add(site["name"])
        super()._pyro_sample(site)

    def unconstrained(self, site: Any) -> Tensor | None:
        name, fn = site["name"], site["fn"]
        for frame in site["cond_indep_stack"]:
            if frame.full_size is not None and frame.size != frame.full_size:
                raise ValueError(
                    f"the latent site {name!r} is inside the sub-sampled plate {frame.name!r}, so "
                    "most of it would be missing from each step. Sample it in a full plate."
                )
        if site["value"] is not None:  # enumerated, or set by one of the model's own handlers
            return None
        if is_discrete(site):
            if not fn.has_enumerate_support:
                raise ValueError(
                    f"the latent site {name!r} is discrete and cannot be enumerated. SPLA needs "
                    "gradients: sum the site out, or give it a continuous relaxation."
                )
            self.discrete.append(name)
            return None
        try:
            shape = biject_to(fn.support).inverse_shape(fn.shape())
        except NotImplementedError:
            raise ValueError(f"the support of site {name!r} has no unconstrained form") from None
        try:
            example = fn.sample()
        except NotImplementedError:  # an improper prior
            example = torch.empty(())
        self.values[name] = random_like(example.new_empty(shape)).requires_grad_()
        return self.values[name]

    def latents_behind(self, result: Tensor) -> set[str]:
        if not result.requires_grad:
            return set()
        latents = list(self.values.values())
        grads = torch.autograd.grad(result.sum(), latents, retain_graph=True, allow_unused=True)
        return {name for name, grad in zip(self.values, grads, strict=True) if grad is not None}


def _laplace_term(site: Any) -> L1 | None:
    """The site's density as a term, if it is Laplace under its wrappers."""
    fn, weight, event_dims = site["fn"], torch.ones(()), site["fn"].event_dim

    def weigh(factor: Any, dims: int) -> Tensor:
        factor = torch.as_tensor(1.0 if factor is None else factor)
        return weight * factor.reshape(factor.shape + (1,) * dims)

    weight = weigh(site["scale"], event_dims)
    weight = weigh(site["mask"], event_dims)
    while not isinstance(fn, torch.distributions.Laplace):
        if isinstance(fn, dist.MaskedDistribution):
            weight = weigh(fn._mask, fn.event_dim)
        elif not isinstance(fn, torch.distributions.Independent | ExpandedDistribution):
            return None
        fn = fn.base_dist
    return L1(weight / fn.scale, center=fn.loc)


class ModelSites:
    """What two runs of the model, at unrelated values, show of its structure.

    Attributes:
        start: an unconstrained value of each continuous latent.
        terms: the proxes of each of them. `hidden` names the sites that those replace.
        kinked: the latents that a kink reaches by its subgradient.
        handling: how each latent site and each factor is handled, in words.
        subsampled: plate name -> its size and its batch size, where the batch is ours to draw.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        first = _discover(model)
        if not first.values:
            raise ValueError("the model has no continuous latent site to sample")
        frames = [frame for site in first.sites.values() for frame in site["cond_indep_stack"]]
        self.plate_nesting = max((-frame.dim for frame in frames if frame.vectorized), default=0)
        self.enumerated = first.discrete
        if self.enumerated:
            model = poutine.enum(config_enumerate(model), -1 - self.plate_nesting)
            first = _discover(model)
        self.model, self._runs = model, (first, _discover(model))
        if changed := set(first.values) ^ set(self._runs[1].values):
            raise ValueError(f"the latent site {min(changed)!r} exists in some runs and not others")

        self.start: Sites = {name: value.detach() for name, value in first.values.items()}
        self.terms: dict[str, list[ProxTerm]] = {name: [] for name in self.start}
        self.hidden: set[str] = set()
        self.kinked: set[str] = set()
        self.handling = dict.fromkeys(self.enumerated, "enumerated")
        self.transforms = first.transforms
        self.moving_supports = {name for name in self.transforms if self._support_moves(name)}
        self.missing_plates = {
            name: self.plate_nesting - len(first.sites[name]["fn"].batch_shape)
            for name in self.start
        }
        self.subsampled = {}
        for name, site in first.sites.items():
            if name in self.start:
                self._read_latent(name)
            elif isinstance(site["fn"], TermFactor):
                self._read_factor(name)
            elif site_is_subsample(site) and name not in first.given_plates:
                size, batch = site["fn"].size, site["fn"].subsample_size
                if batch is not None and batch < size:
                    self.subsampled[name] = (size, batch)

    def _is_fixed(self, compute: Callable[[_Discovery], Tensor]) -> bool:
        """Whether a quantity is the same whatever the latents are."""
        results = []
        for run in self._runs:
            with seeded(0, next(iter(self.start.values())).device):
                results.append(torch.as_tensor(compute(run)))
            if run.latents_behind(results[-1]):
                return False
        return torch.equal(*results)

    def _support_moves(self, name: str) -> bool:
        return not self._is_fixed(lambda run: run.transforms[name](self.start[name]))

    def _term_is_fixed(self, term_of: Callable[[_Discovery], Any], x: Tensor) -> bool:
        try:
            term_of(self._runs[0]).check_shape(x.shape)
        except ValueError:  # its settings vary with an enumerated site
            return False
        if term_of(self._runs[0]) is term_of(self._runs[1]) and term_of(self._runs[0]).stochastic:
            return self._is_fixed(lambda run: term_of(run)(x))  # a stream's proxes would differ
        points = (x, 1e4 * x)
        return self._is_fixed(lambda run: term_of(run)(x)) and self._is_fixed(
            lambda run: torch.stack([term_of(run).prox(point, 0.1) for point in points])
        )

    def _read_latent(self, name: str) -> None:
        self.handling[name] = "gradient, unconstrained" if name in self.transforms else "gradient"
        term = _laplace_term(self._runs[0].sites[name])
        if term is None:
            return
        if self._term_is_fixed(lambda run: _laplace_term(run.sites[name]), self.start[name]):
            lam, center = (torch.as_tensor(value).detach() for value in (term.lam, term.center))
            self.terms[name].append(L1(lam, center=center))
            self.hidden.add(name)
            self.handling[name] = "prox of its Laplace prior"
        else:
            self.handling[name] = "subgradient: its Laplace prior depends on a latent"
            self.kinked.add(name)

    def _read_factor(self, name: str) -> None:
        first = self._runs[0]
        site = first.sites[name]
        term, x = site["fn"].term, site["fn"].x
        latent = next((n for n in self.start if first.sites[n]["value"] is x), None)
        scaled = isinstance(site["scale"], Tensor) or site["scale"] != 1
        if site["mask"] is False:
            self.handling[name] = "masked out"
            return
        if latent is None:
            obstacle = "x is not a latent site itself"
        elif latent in self.transforms:
            obstacle = f"{latent!r} has a constrained support"
        elif scaled or isinstance(site["mask"], Tensor) or site["fn"].batch_shape:
            obstacle = "it is scaled, masked or inside a plate"
        elif not self._term_is_fixed(lambda run: run.sites[name]["fn"].term, self.start[latent]):
            obstacle = "its term depends on a latent"
        else:
            self.terms[latent].append(term)
            self.hidden.add(name)
            self.handling[name] = f"prox on {latent!r}"
            return
        if any(isinstance(part, Stream) for part in term.modules()):
            raise ValueError(f"the factor {name!r} has a stream, which needs its prox: {obstacle}")
        if term.constraint or not log_density(site).requires_grad:
            raise ValueError(f"the factor {name!r} has no subgradient, and no prox: {obstacle}")
        self.handling[name] = f"subgradient: {obstacle}"
        self.kinked |= first.latents_behind(x)


def _discover(model: Callable[[], Any]) -> _Discovery:
    with torch.enable_grad(), poutine.block(), _Discovery() as run:
        model()
    return run
