"""Runs of a model that make up its latents, to see what it holds."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from pyro import poutine
from pyro.poutine import runtime
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import biject_to

from ..mcmc.chains import Sites
from ..mcmc.target import REFUSALS
from .density import bounds
from .replay import Replay, Unsupported, bounded_by_enumeration, fills_an_obs_mask

START_RADIUS = 2.0  # in unconstrained space, as in Stan and Pyro
# Where to look for a valid point, in order. None stands for a draw from the prior.
RADII = (START_RADIUS,) * 4 + (1.0, 0.3, 0.01, None, None, 5.0, 15.0, 100.0)
ROUNDS = 8


class Discovery(Replay):
    """Makes up each continuous latent that `values` lacks, and refuses what cannot work."""

    def __init__(
        self, values: Sites, branch: Sites, radius: float | None, shapes: dict[str, torch.Size]
    ) -> None:
        super().__init__(dict(values), branch=dict(branch))
        self._radius, self._shapes = radius, shapes
        # Our own, since `poutine.seed` would make every run the same.
        self._generator = torch.Generator().manual_seed(int(torch.randint(2**62, (), device="cpu")))
        self.latents: Sites = {}
        self.discrete: list[str] = []
        self.choices: dict[str, Tensor] = {}  # the supports of the sites that it added to `branch`
        self.given_plates: set[str] = set()  # those whose indices the model picks itself
        self.blocked: dict[str, Any] = {}  # the latents that a handler hid from us

    def _pyro_sample(self, site: Any) -> None:
        name = site["name"]
        if site_is_subsample(site):
            if site["value"] is not None:
                self.given_plates.add(name)
        elif not hasattr(site["fn"], "log_prob"):
            raise Unsupported(f"the site {name!r} has no density: give it a distribution")
        elif is_sequential(site) and name not in self.branch:
            self.choices[name] = site["fn"].enumerate_support()
            self.branch[name] = self.choices[name][0]
        super()._pyro_sample(site)

    def unconstrained(self, site: Any) -> Tensor | None:
        name, fn = site["name"], site["fn"]
        for frame in site["cond_indep_stack"]:
            if frame.full_size is not None and frame.size != frame.full_size:
                raise Unsupported(
                    f"the latent site {name!r} is inside the sub-sampled plate {frame.name!r}, so "
                    "most of it would be missing from each step. Sample it in a full plate."
                )
        if fn.has_enumerate_support:
            self.discrete.append(name)
            return None
        try:
            if fn.support.is_discrete:
                advice = "sum the site out, or give it a continuous relaxation"
                if fills_an_obs_mask(site, self.sites):
                    advice = "use poutine.mask in place of obs_mask"
                raise Unsupported(
                    f"the latent site {name!r} is discrete and cannot be enumerated. SPLA needs "
                    f"gradients: {advice}."
                )
            transform = biject_to(fn.support)
        except NotImplementedError:
            raise Unsupported(f"the support of site {name!r} has no unconstrained form") from None
        shape = self._shapes.get(name)
        if shape is not None and any(limit.dim() > len(shape) for limit in bounds(fn.support)):
            raise bounded_by_enumeration(name)
        value = self.values[name] if name in self.values else self._make_up(site, transform)
        self.latents[name] = value.detach().requires_grad_()
        return self.latents[name]

    def _make_up(self, site: Any, transform: Any) -> Tensor:
        shape = self._shapes.get(site["name"], transform.inverse_shape(site["fn"].shape()))
        try:
            example = site["fn"].sample()
        except NotImplementedError:  # an improper prior
            example = torch.empty(())
        else:
            if self._radius is None and (free := transform.inv(example)).shape == shape:
                return free.clone()
        unit = torch.rand(shape, generator=self._generator, device="cpu").to(example)
        return (2 * unit - 1) * (self._radius or START_RADIUS)

    def latents_behind(self, result: Tensor) -> set[str]:
        if not result.requires_grad:
            return set()
        latents = list(self.latents.values())
        grads = torch.autograd.grad(result.sum(), latents, retain_graph=True, allow_unused=True)
        return {name for name, grad in zip(self.latents, grads, strict=True) if grad is not None}

    def run(self, model: Callable[[], Any]) -> "Discovery":
        with torch.enable_grad(), poutine.block(), self._watching_blocked_sites(), self:
            model()
        return self

    @contextlib.contextmanager
    def _watching_blocked_sites(self) -> Iterator[None]:
        """No handler of ours sees past `poutine.block`, but Pyro's last step sees every site."""
        default = runtime.default_process_message

        def watch(msg: Any) -> None:
            drawn = msg["type"] == "sample" and msg["value"] is None and not site_is_subsample(msg)
            default(msg)
            if drawn and self.sites.get(msg["name"]) is not msg:
                self.blocked[msg["name"]] = msg["value"]

        runtime.default_process_message = watch
        try:
            yield
        finally:
            runtime.default_process_message = default


def is_sequential(site: Any) -> bool:
    """Whether the model runs once for each value. A batch of them is enumerated in parallel."""
    return bool(
        site["infer"].get("enumerate") == "sequential"
        and site["value"] is None
        and site["fn"].has_enumerate_support
        and not site["fn"].batch_shape
    )


def discover(
    model: Callable[[], Any], values: Sites, branch: Sites, shapes: dict[str, torch.Size]
) -> Discovery:
    """A run that does not raise."""
    first: tuple[Exception, list[str]] | None = None
    for radius in RADII * ROUNDS:
        run = Discovery(values, branch, radius, shapes)
        try:
            return run.run(model)
        except torch.OutOfMemoryError:
            raise
        except REFUSALS as error:
            if not run.latents:  # no other values would help
                raise
            first = first or (error, list(run.sites))
    assert first is not None
    raise ValueError(
        f"found no valid starting point: the model raises after the site {first[1][-1]!r}: "
        f"{type(first[0]).__name__}: {first[0]}"
    ) from first[0]
