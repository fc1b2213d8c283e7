"""A Pyro model as a target: its potential in unconstrained space, on mini-batches if it asks."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from torch import Tensor

from ..engine.chains import Sites
from ..engine.target import Target
from .replay import Replay
from .sites import ModelSites, random_like

_ROWS_AT_ONCE = 2**17
_START_ATTEMPTS = 50


class ModelTarget(Target):
    """Sub-sampling gets a control variate: the same batch's error at an anchor is taken off."""

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: Any) -> None:
        self.sites = ModelSites(functools.partial(model, *args, **kwargs))
        super().__init__(self._potential, self.sites.terms)
        self.kinked = self.sites.kinked
        self._evaluator: Any = None
        self._batches: Sites = {}
        self._anchor: tuple[Sites, dict[str, Any]] | None = None

    def describe(self) -> dict[str, Any]:
        return {"sites": self.sites.handling, "missing_plates": self.sites.missing_plates}

    def _potential(self, values: Sites) -> Tensor:
        sites = self.sites
        replay = Replay(self._batches | values, sites.hidden)
        if not sites.enumerated:
            with replay:
                sites.model()
            return -(replay.log_joint() + replay.log_jacobian)
        trace = poutine.trace(replay(sites.model)).get_trace()
        if self._evaluator is None:
            self._evaluator = TraceEinsumEvaluator(trace, True, sites.plate_nesting)
        return -(self._evaluator.log_prob(trace) + replay.log_jacobian)

    def probe(self, x: Sites) -> None:
        try:
            super().probe(x)
        except ValueError as error:
            with Replay({name: value[0] for name, value in x.items()}) as replay:
                self.sites.model()
            for name, site in replay.sites.items():
                if torch.is_tensor(site["value"]) and site["value"].isnan().any():
                    raise ValueError(
                        f"the site {name!r} holds NaN. Leave missing observations out, or give "
                        "them any finite value and mask them."
                    ) from error
            raise

    def randomness_in_loss(self, x: Sites) -> str | None:
        for plate in self.sites.subsampled:
            return f"the plate {plate!r} is sub-sampled"
        return super().randomness_in_loss(x)

    def starts(self, count: int) -> Sites:
        """Random values at which the potential is finite, as far as such can be found."""
        chains = []
        for _ in range(count):
            for _ in range(_START_ATTEMPTS):
                values = {name: random_like(x) for name, x in self.sites.start.items()}
                if self._potential(values).isfinite():
                    break
            chains.append(values)
        return {name: torch.stack([chain[name] for chain in chains]) for name in self.sites.start}

    def constrain(self, x: Sites) -> Sites:
        sites = self.sites
        if not sites.moving_supports:
            return {name: move(x[name]).detach() for name, move in sites.transforms.items()}

        def constrained(values: Sites) -> Sites:
            with Replay(self._batches | values) as replay:
                sites.model()
            return {name: replay.sites[name]["value"].detach() for name in sites.transforms}

        return self.map(constrained, x, self.vectorised)

    def gradient(self, x: Sites) -> dict[str, Tensor | None]:
        device = next(iter(x.values())).device
        self._batches = {  # with replacement: a permutation would cost as much as the full data
            name: torch.randint(size, (batch,), device=device)
            for name, (size, batch) in self.sites.subsampled.items()
        }
        if self._anchor is None:
            return super().gradient(x)
        anchor, exact = self._anchor
        grads = super().gradient({name: torch.cat([x[name], anchor[name]]) for name in x})
        return {n: g if g is None else g[:-1] - g[-1] + exact[n] for n, g in grads.items()}

    def recentre(self, x: Sites) -> None:
        if len(self.sites.subsampled) == 1 and not self._is_random_beyond_its_batch(x):
            anchor = {name: value.mean(0, keepdim=True) for name, value in x.items()}
            exact = self._full_gradient(anchor)
            if all(grad is None or grad.isfinite().all() for grad in exact.values()):
                self._anchor = anchor, exact

    def _is_random_beyond_its_batch(self, x: Sites) -> bool:
        """If so, the anchor's gradient would be one noisy draw, whose error never averages out."""
        one = {name: value[0] for name, value in x.items()}
        return not torch.equal(self._potential(one), self._potential(one))

    def _full_gradient(self, at: Sites) -> dict[str, Tensor | None]:
        """As a weighted sum over batches, since the plate insists on its batch size."""
        [(plate, (size, batch))] = self.sites.subsampled.items()
        device = next(iter(at.values())).device
        # Row 0 fills up the last batch; one more batch of row 0 alone takes that back.
        filler = -size % batch
        rows = torch.arange(size + filler + batch, device=device)
        batches = rows.where(rows < size, 0).view(-1, batch)
        weights = torch.full((len(batches),), batch / size, device=device)
        weights[-1] = -filler / size
        total: dict[str, Any] = {}
        group = max(1, _ROWS_AT_ONCE // batch)
        for indices, shares in zip(batches.split(group), weights.split(group), strict=True):
            values = {name: x.expand(len(indices), *x.shape[1:]) for name, x in at.items()}
            try:
                grads = self.exact_gradient(values | {plate: indices}, self.vectorised)
            except (RuntimeError, TypeError):  # the model needs its indices as plain numbers
                grads = self.exact_gradient(values | {plate: indices}, False)
            for name, grad in grads.items():
                if grad is not None:
                    total[name] = total.get(name, 0) + torch.tensordot(shares.to(grad), grad, 1)
        return {name: total.get(name) for name in at}
