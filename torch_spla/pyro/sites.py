"""Reading a model: its latent sites, its sub-sampled plates, and what can become a prox."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..errors import SamplingWarning
from ..kernels.randomness import seeded
from ..mcmc.chains import Sites
from ..mcmc.target import REFUSALS
from ..terms.base import ProxTerm
from ..terms.elementwise import L1
from ..terms.stream import Stream
from .density import log_prob, unwrap
from .discovery import Discovery, discover
from .enumeration import every_branch, in_parallel, require_plates
from .replay import Replay, Unsupported, bounded_by_enumeration, comes_and_goes
from .supports import Supports
from .term_factor import TermFactor

_MAX_CHECKED_BATCHES = 1024  # each is a run of the model


def _laplace_term(site: Any) -> L1 | None:
    """The site's density as a term, if it is Laplace under its wrappers."""
    base, mask, summed = unwrap(site)
    if not isinstance(base, torch.distributions.Laplace):
        return None
    scale = torch.as_tensor(site["scale"]).to(base.scale)
    weight = scale.reshape(scale.shape + (1,) * summed) * (1.0 if mask is None else mask)
    return L1(weight / base.scale, center=base.loc)


class ModelSites:
    """What two runs of the model, at unrelated values, show of its structure.

    Attributes:
        start: an unconstrained value of each continuous latent.
        terms: the proxes of each of them. `hidden` names the sites that those replace.
        kinked: the latents that a kink reaches by its subgradient.
        handling: how each latent site and each factor is handled, in words.
        subsampled: plate name -> its size and its batch size, where the batch is ours to draw.
        batches: one batch of each of those.
        parallel: the sites that are enumerated within one run.
        branches: each joint value of the sites that are enumerated in sequence; at least `{}`.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        plain = discover(model, {}, {}, {})
        if not plain.latents:
            raise ValueError("the model has no continuous latent site to sample")
        self.start: Sites = {name: value.detach() for name, value in plain.latents.items()}
        self.shapes = {name: value.shape for name, value in self.start.items()}
        self._read_plates(plain)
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
        self.moving_supports = {name for name in self.transforms if self._support_moves(name)}
        self.missing_plates = {
            name: self.plate_nesting - len(plain.sites[name]["fn"].batch_shape)
            for name in self.start
        }
        for name, site in first.sites.items():
            if name in self.start:
                self._read_latent(name)
            elif isinstance(site["fn"], TermFactor):
                self._read_factor(name)

    def _read_plates(self, run: Discovery) -> None:
        self.subsampled: dict[str, tuple[int, int]] = {}
        self.batches: Sites = {}
        for name, site in run.sites.items():
            if site_is_subsample(site) and name not in run.given_plates:
                size, batch = site["fn"].size, site["fn"].subsample_size
                if batch is not None and batch < size:
                    self.subsampled[name], self.batches[name] = (size, batch), site["value"]
            for frame in site["cond_indep_stack"]:
                if not frame.vectorized and frame.name in self.subsampled:
                    raise Unsupported(
                        f"the sequential plate {frame.name!r} is sub-sampled. Use it in a `with` "
                        "statement, or drop subsample_size."
                    )

    def _enumerate(self, model: Callable[[], Any], plain: Discovery) -> list[Discovery]:
        """Sets `model`, and returns its run in each branch, all at `start`."""
        at = self.batches | self.start
        runs = every_branch(plain, lambda branch: discover(model, at, branch, self.shapes))
        self.branches = [run.branch for run in runs]
        self.parallel = list(dict.fromkeys(name for run in runs for name in run.discrete))
        sites = [site for run in runs for site in run.sites.values()]
        frames = [frame for site in sites for frame in site["cond_indep_stack"]]
        self.plate_nesting = max((-frame.dim for frame in frames if frame.vectorized), default=0)
        self.model = model
        if self.subsampled and (summed := [*self.parallel, *plain.branch]):
            raise Unsupported(
                f"the site {summed[0]!r} cannot be summed out from batches of the sub-sampled "
                f"plate {min(self.subsampled)!r}. Drop subsample_size."
            )
        if self.parallel:
            for run in runs:
                if run.discrete:
                    require_plates(run)
            self.model = in_parallel(model, self.plate_nesting)
            runs = [discover(self.model, at, branch, self.shapes) for branch in self.branches]
        for run in runs[1:]:
            for name in run.latents.keys() & runs[0].latents.keys():
                ours, theirs = run.sites[name]["value"], runs[0].sites[name]["value"]
                if ours.shape != theirs.shape or not torch.allclose(ours, theirs, equal_nan=True):
                    raise bounded_by_enumeration(name)
        return runs

    def _require_one_structure(self) -> None:
        first = self._runs[0]
        for run in self._runs[1:]:
            if changed := set(first.latents) ^ set(run.latents):
                raise comes_and_goes(min(changed))
            for name, value in run.blocked.items():
                if name not in first.blocked or not torch.equal(value, first.blocked[name]):
                    raise Unsupported(
                        f"the latent site {name!r} is hidden by a handler such as poutine.block, "
                        "so it would be drawn afresh at each step. Expose it, or condition it."
                    )

    def _check_other_batches(self) -> None:
        """The data that the first batch did not show."""
        needed = max((-(-size // batch) for size, batch in self.subsampled.values()), default=0)
        for step in range(min(needed, _MAX_CHECKED_BATCHES)):
            rows = {
                name: (torch.arange(batch).to(self.batches[name]) + step * batch) % size
                for name, (size, batch) in self.subsampled.items()
            }
            try:
                with torch.no_grad(), Replay(rows | self.start) as run:
                    self.model()
            except REFUSALS:  # the start may not suit this batch
                continue
            self.supports.check_data(run)

    def _is_fixed(self, compute: Callable[[Discovery], Tensor]) -> bool:
        """Whether a quantity is the same whatever the latents are."""
        results = []
        for run in self._runs:
            with seeded(0, next(iter(self.start.values())).device):
                results.append(torch.as_tensor(compute(run)))
            if run.latents_behind(results[-1]):
                return False
        return all(torch.equal(results[0], other) for other in results[1:])

    def _support_moves(self, name: str) -> bool:
        return not self._is_fixed(lambda run: run.transforms[name](self.start[name]))

    def _term_is_fixed(self, term_of: Callable[[Discovery], Any], x: Tensor) -> bool:
        if any(term_of(run) is None for run in self._runs):
            return False
        try:
            term_of(self._runs[0]).check_shape(x.shape)
        except ValueError:  # its settings vary with an enumerated site
            return False
        if term_of(self._runs[0]) is term_of(self._runs[-1]) and term_of(self._runs[0]).stochastic:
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
        if site["fn"].normalized:
            site["fn"].log_prob(site["value"])  # raises if it has no normaliser
        if latent is None:
            obstacle = "x is not a latent site itself"
        elif latent in self.transforms:
            obstacle = f"{latent!r} has a constrained support"
        elif scaled or isinstance(site["mask"], Tensor) or site["fn"].batch_shape:
            obstacle = "it is scaled, masked or inside a plate"
        elif any(name not in run.sites for run in self._runs):
            obstacle = "it exists in some runs only"
        elif not self._term_is_fixed(lambda run: run.sites[name]["fn"].term, self.start[latent]):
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
        self.kinked |= first.latents_behind(x)
        if site["fn"].normalized is None and self._normaliser_moves(name):
            warnings.warn(
                f"the term of the factor {name!r} holds a latent, and its normaliser is left out. "
                "If the term is a prior, that latent's posterior is wrong: pass normalized=True. "
                "If it is meant as it stands, pass normalized=False.",
                SamplingWarning,
                stacklevel=6,
            )

    def _normaliser_moves(self, name: str) -> bool:
        first = self._runs[0].sites[name]
        x, term = first["fn"].x.detach(), first["fn"].term

        def term_of(run: Discovery) -> ProxTerm:
            return run.sites.get(name, first)["fn"].term

        try:
            term.check_shape(x.shape)
        except ValueError:  # x has the dimensions of enclosing plates
            x = x.flatten(0, len(first["fn"].batch_shape) - 1)[0]
        try:
            return not self._is_fixed(lambda run: term_of(run).log_normaliser(x))
        except NotImplementedError:
            return not self._is_fixed(lambda run: term_of(run)(x))
