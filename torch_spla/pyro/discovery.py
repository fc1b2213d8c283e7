"""Runs a model at random values of its latents, to discover its sites."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import NamedTuple, cast

import torch
from pyro import poutine
from pyro.poutine import runtime
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform

from ..mcmc.chains import Sites
from ..mcmc.target import REFUSALS
from .density import bounds, support_of
from .messages import BoundModel, SampleSite, is_plate
from .replay import (
    Replay,
    UnsupportedModel,
    enumerated_support_error,
    is_obs_mask_latent,
    transform_of,
)


class StartSearch(NamedTuple):
    """Constants of the search for points at which a model is valid.

    Attributes:
        radius: Starts are uniform within this of zero in unconstrained space, as in Stan and Pyro.
        radii: The radii to try, in order. None stands for a draw from the prior.
        rounds: Passes over `radii` before giving up.
        independent_tries: Tries that a chain gets before it starts near another chain's start,
            which makes R-hat less sensitive.
        jitters: The distances from that other start to try, in order.
        diagnosed_failures: Failed points that are examined for the error message.
    """

    radius: float = 2.0
    radii: tuple[float | None, ...] = (radius,) * 4 + (1.0, 0.3, 0.01, None, None, 5.0, 15.0, 100.0)
    rounds: int = 8
    independent_tries: int = 3
    jitters: tuple[float, ...] = (1.0, 1.0, 0.3, 0.1, 1e-2, 1e-3, 1e-5)
    diagnosed_failures: int = 8


START_SEARCH = StartSearch()


class Discovery(Replay):
    """A `Replay` that draws each continuous latent missing from `values`, and checks each site.

    Args:
        values: Unconstrained values and plate indices to use, where they are known.
        branch: The values of sequentially enumerated sites. Others take their first value.
        radius: Latents are drawn uniformly within this of zero. None draws them from the prior.
        shapes: The unconstrained shape of each latent, where it is known.

    Attributes:
        latents: The unconstrained value of each continuous latent, as a leaf of autograd.
        discrete: The sites to enumerate in parallel.
        choices: The support of each site that this run added to `branch`.
        explicit_plates: The plates whose indices the model supplies itself.
        blocked: The values of the latents that a handler such as `poutine.block` hid.
    """

    def __init__(
        self, values: Sites, branch: Sites, radius: float | None, shapes: dict[str, torch.Size]
    ) -> None:
        super().__init__(dict(values), branch=dict(branch))
        self._radius, self._shapes = radius, shapes
        # A separate generator, since `poutine.seed` in the model would make every run the same.
        self._generator = torch.Generator().manual_seed(int(torch.randint(2**62, (), device="cpu")))
        self.latents: Sites = {}
        self.discrete: list[str] = []
        self.choices: dict[str, Tensor] = {}
        self.explicit_plates: set[str] = set()
        self.blocked: Sites = {}

    def _pyro_sample(self, site: SampleSite) -> None:
        name = site["name"]
        if is_plate(site):
            if site["value"] is not None:
                self.explicit_plates.add(name)
        elif not hasattr(site["fn"], "log_prob"):
            raise UnsupportedModel(f"the site {name!r} has no density: give it a distribution")
        elif is_sequential(site) and name not in self.branch:
            self.choices[name] = site["fn"].enumerate_support()
            self.branch[name] = self.choices[name][0]
        super()._pyro_sample(site)

    def unconstrained(self, site: SampleSite) -> Tensor | None:
        name, fn = site["name"], site["fn"]
        for frame in site["cond_indep_stack"]:
            if frame.full_size is not None and frame.size != frame.full_size:
                raise UnsupportedModel(
                    f"the latent site {name!r} is inside the sub-sampled plate {frame.name!r}, so "
                    "most of it would be missing from each step. Sample it in a full plate."
                )
        if fn.has_enumerate_support:
            self.discrete.append(name)
            return None
        with contextlib.suppress(NotImplementedError):  # `transform_of` says why
            if support_of(fn).is_discrete:
                advice = "sum the site out, or give it a continuous relaxation"
                if is_obs_mask_latent(site, self.sites):
                    advice = "use poutine.mask in place of obs_mask"
                raise UnsupportedModel(
                    f"the latent site {name!r} is discrete and cannot be enumerated. SPLA needs "
                    f"gradients: {advice}."
                )
        transform = transform_of(site)
        shape = self._shapes.get(name)
        if shape is not None and any(limit.dim() > len(shape) for limit in bounds(support_of(fn))):
            raise enumerated_support_error(name)
        value = self.values[name] if name in self.values else self._draw(site, transform)
        self.latents[name] = value.detach().requires_grad_()
        return self.latents[name]

    def _draw(self, site: SampleSite, transform: Transform) -> Tensor:
        shape = self._shapes.get(site["name"], transform.inverse_shape(site["fn"].shape()))
        try:
            with warnings.catch_warnings():  # torch's Wishart gives this for regular draws too
                warnings.filterwarnings("ignore", "Singular sample detected")
                example = site["fn"].sample()
        except NotImplementedError:  # an improper prior
            example = torch.empty(())
        else:
            if self._radius is None and (free := transform.inv(example)).shape == shape:
                return free.clone()
        unit = torch.rand(shape, generator=self._generator, device="cpu").to(example)
        return (2 * unit - 1) * (self._radius or START_SEARCH.radius)

    def latents_affecting(self, result: Tensor) -> set[str]:
        """The latents on which `result` depends, according to autograd."""
        if not result.requires_grad:
            return set()
        latents = list(self.latents.values())
        grads = torch.autograd.grad(result.sum(), latents, retain_graph=True, allow_unused=True)
        return {name for name, grad in zip(self.latents, grads, strict=True) if grad is not None}

    def run(self, model: BoundModel) -> "Discovery":
        with torch.enable_grad(), poutine.block(), self._watching_blocked_sites(), self:
            model()
        return self

    @contextlib.contextmanager
    def _watching_blocked_sites(self) -> Iterator[None]:
        """Wrap Pyro's default handler, the only one that sees the sites under `poutine.block`."""
        default = runtime.default_process_message

        def watch(msg: runtime.Message) -> None:
            drawn = msg["type"] == "sample" and msg["value"] is None and not site_is_subsample(msg)
            default(msg)
            site = cast(SampleSite, msg)
            if drawn and self.sites.get(site["name"]) is not site:
                self.blocked[site["name"]] = site["value"]

        runtime.default_process_message = watch
        try:
            yield
        finally:
            runtime.default_process_message = default


def is_sequential(site: SampleSite) -> bool:
    """Whether the site is enumerated by one run per value. Batched sites never are."""
    return bool(
        site["infer"].get("enumerate") == "sequential"
        and site["value"] is None
        and site["fn"].has_enumerate_support
        and not site["fn"].batch_shape
    )


def discover(
    model: BoundModel, values: Sites, branch: Sites, shapes: dict[str, torch.Size]
) -> Discovery:
    """Try random values of the latents until the model runs without raising."""
    first_failure: tuple[Exception, list[str]] | None = None
    for radius in START_SEARCH.radii * START_SEARCH.rounds:
        run = Discovery(values, branch, radius, shapes)
        try:
            return run.run(model)
        except torch.OutOfMemoryError:
            raise
        except REFUSALS as error:
            if not run.latents:  # no other values would help
                raise
            first_failure = first_failure or (error, list(run.sites))
    assert first_failure is not None
    raise ValueError(
        f"found no valid starting point: the model raises after the site {first_failure[1][-1]!r}: "
        f"{type(first_failure[0]).__name__}: {first_failure[0]}"
    ) from first_failure[0]
