"""Analyses a model: its latent sites, its sub-sampled plates, and what a prox can handle."""

import contextlib
import warnings
from collections.abc import Callable
from typing import cast

import torch
from pyro.poutine.subsample_messenger import _Subsample
from torch import Tensor

from ..errors import SamplingWarning
from ..kernels.randomness import seeded
from ..mcmc.chains import Sites
from ..mcmc.target import REFUSALS
from ..terms.base import ProxTerm
from ..terms.elementwise import L1
from ..terms.stream import Stream
from .batches import Batches, Subsampling, Subset
from .density import in_support, log_prob, unwrap
from .discovery import Discovery, discover
from .enumeration import enumerate_in_parallel, require_plates, sequential_branches
from .location_scale import prior_of
from .messages import BoundModel, SampleSite, is_plate
from .replay import Replay, UnsupportedModel, bare, conditional_site_error, enumerated_support_error
from .supports import Supports
from .term_factor import TermFactor
from .transforms import Turn

_MAX_CHECKED_BATCHES = 1024  # of a model that `vmap` cannot map, where each costs one run


def _factor(site: SampleSite) -> TermFactor:
    """The distribution of a site that `factor` made."""
    return cast(TermFactor, site["fn"])


def _laplace_term(site: SampleSite) -> L1 | None:
    """The site's negative log density as an `L1` term, if its distribution is Laplace."""
    base, mask, reinterpreted_dims = unwrap(site)
    if not isinstance(base, torch.distributions.Laplace):
        return None
    scale = torch.as_tensor(site["scale"]).to(base.scale)
    weight = scale.reshape(scale.shape + (1,) * reinterpreted_dims) * (
        1.0 if mask is None else mask
    )
    return L1(weight / base.scale, center=base.loc)


class ModelSites:
    """A model's structure, inferred by comparing runs at independent random values.

    Attributes:
        model: The model, wrapped for parallel enumeration if it needs that.
        start: An unconstrained value of each continuous latent.
        shapes: The shapes of those values.
        transforms: Each constrained latent's map from unconstrained space to its support.
        angles: The `Turn` of each latent that is an angle.
        dynamic_supports: The latents whose support depends on other latents.
        supports: The checks of supports that each evaluation needs.
        terms: The terms on each latent that are handled by their prox.
        hidden: The sites that those terms replace.
        kinked: The latents in which the remaining density is nonsmooth, so needs subgradients.
        handling: How each latent and each factor is handled, in words, for `info["sites"]`.
        subsampled: The sub-sampled plates whose batches the sampler draws.
        batches: One batch of indices for each of those plates.
        plate_nesting: The number of dimensions that plates use.
        missing_plates: For each latent, how many of those dimensions its batch shape lacks.
        parallel: The sites that are enumerated within one run.
        branches: Each joint value of the sequentially enumerated sites; `[{}]` if there are none.

    Raises:
        UnsupportedModel: If the model's structure rules out sampling.
        ValueError: If it has no continuous latent, invalid data, or a factor that cannot be used.
    """

    def __init__(self, model: BoundModel) -> None:
        plain = discover(model, {}, {}, {})
        if not plain.latents:
            raise ValueError("the model has no continuous latent site to sample")
        self.start: Sites = {name: value.detach() for name, value in plain.latents.items()}
        self.shapes = {name: value.shape for name, value in self.start.items()}
        self._analyse_plates(plain)
        runs = self._enumerate(model, plain)
        first = runs[0]
        self._runs = (*runs, discover(self.model, self.batches, first.branch, self.shapes))
        self._require_one_structure()
        self.supports = Supports(self._runs, self.plate_nesting if self.parallel else None)
        self._check_other_batches()

        self.terms: dict[str, list[ProxTerm]] = {name: [] for name in self.start}
        self.hidden: set[str] = set()
        self.kinked: set[str] = set()
        enumerated = [*self.parallel, *(name for branch in self.branches for name in branch)]
        self.handling = dict.fromkeys(enumerated, "enumerated")
        self.transforms = first.transforms
        self.dynamic_supports = {name for name in self.transforms if self._support_varies(name)}
        self.missing_plates = {
            name: self.plate_nesting - len(plain.sites[name]["fn"].batch_shape)
            for name in self.start
        }
        for name, site in first.sites.items():
            if name in self.start:
                self._analyse_latent(name)
            elif isinstance(site["fn"], TermFactor):
                self._analyse_factor(name)

    @property
    def angles(self) -> dict[str, Turn]:
        turns = {name: bare(transform) for name, transform in self.transforms.items()}
        return {name: turn for name, turn in turns.items() if isinstance(turn, Turn)}

    def hierarchical(self) -> list[str]:
        """The latents, in order, whose prior has a location or a scale that depends on others."""
        if self.subsampled or len(self.branches) > 1:
            return []
        return [name for name in self._runs[0].latents if self._is_hierarchical(name)]

    def _is_hierarchical(self, name: str) -> bool:
        run = self._runs[0]
        site = run.sites[name]
        base, mask, _ = unwrap(site)
        is_weighted = mask is not None or isinstance(site["scale"], Tensor) or site["scale"] != 1
        if is_weighted or not self.start[name].numel():
            return False
        if any(type(unwrap(other.sites[name]).base) is not type(base) for other in self._runs):
            return False
        with torch.enable_grad():
            if (prior := prior_of(base)) is None:
                return False
            if site["fn"].shape() != self.shapes[name]:  # it varies with an enumerated site
                return False
            if prior.loc.dtype != self.start[name].dtype or prior.scale.dtype != prior.loc.dtype:
                return False
            return any(run.latents_affecting(part) for part in (prior.scale, prior.loc))

    def _analyse_plates(self, run: Discovery) -> None:
        self.subsampled: dict[str, Subsampling] = {}
        self.batches: Sites = {}
        for name, site in run.sites.items():
            if is_plate(site) and name not in run.explicit_plates:
                plate = cast(_Subsample, site["fn"])
                size, batch = plate.size, plate.subsample_size
                if batch is not None and batch < size:
                    self.subsampled[name] = Subsampling(size, batch)
                    self.batches[name] = site["value"]
            for frame in site["cond_indep_stack"]:
                if not frame.vectorized and frame.name in self.subsampled:
                    raise UnsupportedModel(
                        f"the sequential plate {frame.name!r} is sub-sampled. Use it in a `with` "
                        "statement, or drop subsample_size."
                    )

    def _enumerate(self, model: BoundModel, plain: Discovery) -> list[Discovery]:
        """Set up enumeration, and return a run of `self.model` at `start` for each branch."""
        at = self.batches | self.start
        runs = sequential_branches(plain, lambda branch: discover(model, at, branch, self.shapes))
        self.branches = [run.branch for run in runs]
        self.parallel = list(dict.fromkeys(name for run in runs for name in run.discrete))
        sites = [site for run in runs for site in run.sites.values()]
        frames = [frame for site in sites for frame in site["cond_indep_stack"]]
        dims = [frame.dim for frame in frames if frame.dim is not None]  # of vectorised plates
        self.plate_nesting = -min(dims, default=0)
        self.model = model
        if self.subsampled and (summed := [*self.parallel, *plain.branch]):
            raise UnsupportedModel(
                f"the site {summed[0]!r} cannot be summed out from batches of the sub-sampled "
                f"plate {min(self.subsampled)!r}. Drop subsample_size."
            )
        if self.parallel:
            for run in runs:
                if run.discrete:
                    require_plates(run)
            self.model = enumerate_in_parallel(model, self.plate_nesting)
            runs = [discover(self.model, at, branch, self.shapes) for branch in self.branches]
        for run in runs[1:]:
            for name in run.latents.keys() & runs[0].latents.keys():
                value, other = run.sites[name]["value"], runs[0].sites[name]["value"]
                if value.shape != other.shape or not torch.allclose(value, other, equal_nan=True):
                    raise enumerated_support_error(name)
        return runs

    def _require_one_structure(self) -> None:
        first = self._runs[0]
        for run in self._runs[1:]:
            if changed := set(first.latents) ^ set(run.latents):
                raise conditional_site_error(min(changed))
            for name, value in run.blocked.items():
                if name not in first.blocked or not torch.equal(value, first.blocked[name]):
                    raise UnsupportedModel(
                        f"the latent site {name!r} is hidden by a handler such as poutine.block, "
                        "so it would be drawn afresh at each step. Expose it, or condition it."
                    )

    def _check_other_batches(self) -> None:
        """Validate the observations that were not in the first batch."""
        if not self.subsampled:
            return
        everything = Batches(self.subsampled, self.batches).everything()
        try:
            suspects = self._suspect_batches(everything)
        except (*REFUSALS, TypeError, IndexError):  # it needs its indices as plain numbers
            suspects = list(range(min(len(everything.weights), _MAX_CHECKED_BATCHES)))
        for rows in map(everything.batch, suspects):
            try:
                with torch.no_grad(), Replay(rows | self.start) as run:
                    self.model()
            except REFUSALS:  # the starting point may be invalid for this batch
                continue
            self.supports.check_data(run)

    def _suspect_batches(self, subset: Subset) -> list[int]:
        """For each site, the first batch in which a value is outside its support, if any."""

        def is_outside(rows: Sites) -> Sites:
            with Replay(rows | self.start) as run:
                self.model()
            found = {}
            for name, site in run.density_sites().items():
                base, mask, _ = unwrap(site)
                with contextlib.suppress(AttributeError, NotImplementedError):  # it has no support
                    outside = ~in_support(base, site["value"])
                    found[name] = (outside if mask is None else outside & mask).any()
            return found

        with torch.no_grad():
            mapped = torch.func.vmap(is_outside, randomness="different")
            groups = [mapped(group.indices) for group in subset.groups(1)]
        by_site = (torch.cat([group[name] for group in groups]) for name in groups[0])
        return sorted({int(found.nonzero()[0]) for found in by_site if found.any()})

    def _is_fixed(self, compute: Callable[[Discovery], Tensor]) -> bool:
        """Whether a quantity is independent of the latents, by autograd and across the runs."""
        results = []
        for run in self._runs:
            with seeded(0, next(iter(self.start.values())).device):
                results.append(torch.as_tensor(compute(run)))
            if run.latents_affecting(results[-1]):
                return False
        return all(torch.equal(results[0], other) for other in results[1:])

    def _support_varies(self, name: str) -> bool:
        return not self._is_fixed(lambda run: run.transforms[name](self.start[name]))

    def _term_is_fixed(self, term_of: Callable[[Discovery], ProxTerm], x: Tensor) -> bool:
        """Whether a term's value and prox at `x` are independent of the latents."""
        first = term_of(self._runs[0])
        try:
            first.check_shape(x.shape)
        except ValueError:  # its parameters vary with an enumerated site
            return False
        if not self._is_fixed(lambda run: term_of(run)(x)):
            return False
        if first.stochastic and first is term_of(self._runs[-1]):
            return True  # the proxes of a stream differ from call to call, so are not compared
        points = (x, 1e4 * x)
        return self._is_fixed(
            lambda run: torch.stack([term_of(run).prox(point, 0.1) for point in points])
        )

    def _analyse_latent(self, name: str) -> None:
        """Replace a Laplace prior by a prox, if its parameters are fixed."""
        self.handling[name] = "gradient, unconstrained" if name in self.transforms else "gradient"
        term = _laplace_term(self._runs[0].sites[name])
        if term is None:
            return
        priors = {
            run: prior
            for run in self._runs
            if (prior := _laplace_term(run.sites[name])) is not None
        }
        is_always_laplace = all(run in priors for run in self._runs)
        if is_always_laplace and self._term_is_fixed(priors.__getitem__, self.start[name]):
            lam, center = (torch.as_tensor(value).detach() for value in (term.lam, term.center))
            self.terms[name].append(L1(lam, center=center))
            self.hidden.add(name)
            self.handling[name] = "prox of its Laplace prior"
        else:
            self.handling[name] = "subgradient: its Laplace prior depends on a latent"
            self.kinked.add(name)

    def _analyse_factor(self, name: str) -> None:
        """Handle a factor by its prox if possible, and otherwise by its subgradient."""
        first = self._runs[0]
        site = first.sites[name]
        fn = _factor(site)
        term, x = fn.term, fn.x
        latent = next((n for n in self.start if first.sites[n]["value"] is x), None)
        scaled = isinstance(site["scale"], Tensor) or site["scale"] != 1
        if site["mask"] is False:
            self.handling[name] = "masked out"
            return
        if fn.normalized:
            fn.log_prob(site["value"])  # raises if it has no normaliser
        if latent is None:
            obstacle = "x is not a latent site itself"
        elif latent in self.transforms:
            obstacle = f"{latent!r} has a constrained support"
        elif scaled or isinstance(site["mask"], Tensor) or fn.batch_shape:
            obstacle = "it is scaled, masked or inside a plate"
        elif any(name not in run.sites for run in self._runs):
            obstacle = "it exists in some runs only"
        elif not self._term_is_fixed(lambda run: _factor(run.sites[name]).term, self.start[latent]):
            obstacle = "its term depends on a latent"
        else:
            self.terms[latent].append(term)
            self.hidden.add(name)
            self.handling[name] = f"prox on {latent!r}"
            return
        if any(isinstance(part, Stream) for part in term.modules()):
            raise ValueError(f"the factor {name!r} has a stream, which needs its prox: {obstacle}")
        if term.constraint or not log_prob(site).requires_grad:
            raise ValueError(f"the factor {name!r} has no subgradient, and no prox: {obstacle}")
        self.handling[name] = f"subgradient: {obstacle}"
        self.kinked |= first.latents_affecting(x)
        if fn.normalized is None and self._normaliser_varies(name):
            warnings.warn(
                f"the term of the factor {name!r} holds a latent, and its normaliser is left out. "
                "If the term is a prior, that latent's posterior is wrong: pass normalized=True. "
                "If it is meant as it stands, pass normalized=False.",
                SamplingWarning,
                stacklevel=6,
            )

    def _normaliser_varies(self, name: str) -> bool:
        """Whether a factor's normaliser depends on a latent. If it has none, test its value."""
        first = self._runs[0].sites[name]
        x, term = _factor(first).x.detach(), _factor(first).term

        def term_of(run: Discovery) -> ProxTerm:
            return _factor(run.sites.get(name, first)).term

        try:
            term.check_shape(x.shape)
        except ValueError:  # x has the dimensions of enclosing plates
            x = x.flatten(0, len(first["fn"].batch_shape) - 1)[0]
        try:
            return not self._is_fixed(lambda run: term_of(run).log_normaliser(x))
        except NotImplementedError:
            return not self._is_fixed(lambda run: term_of(run)(x))
