"""A Pyro model as a target: its potential in unconstrained space, on mini-batches if it asks."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import pyro
import torch
from torch import Tensor

from ..mcmc.chains import Sites
from ..mcmc.target import Target
from .enumeration import marginal_log_joint
from .replay import Replay, UnsupportedModel, conditional_site_error
from .sites import ModelSites
from .starts import dispersed_starts, find_valid_start

_ROWS_AT_ONCE = 2**17


@contextlib.contextmanager
def running_models() -> Iterator[None]:
    """The context for all work on a `ModelTarget`."""
    try:
        # Validation would turn one chain's step too far into an exception for all.
        with pyro.validation_enabled(False), pyro.poutine.block():
            yield
    except UnsupportedModel as error:
        raise ValueError(str(error)) from None


class ModelTarget(Target):
    """Sub-sampling gets a control variate: the same batch's error at an anchor is taken off."""

    is_traceable = True

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: Any) -> None:
        self.sites = ModelSites(functools.partial(model, *args, **kwargs))
        super().__init__(self._potential, self.sites.terms)
        self.kinked = self.sites.kinked
        self.given: Sites = {}  # unconstrained values at which every chain starts
        self._valid: Sites | None = None
        self._batches = self.sites.batches
        self._anchor: tuple[Sites, dict[str, Any]] | None = None

    def describe(self) -> dict[str, Any]:
        return {"sites": self.sites.handling, "missing_plates": self.sites.missing_plates}

    def _potential(self, values: Sites) -> Tensor:
        parts = [self._log_joint(values, branch) for branch in self.sites.branches]
        return -(parts[0] if len(parts) == 1 else torch.stack(parts).logsumexp(0))

    def _log_joint(self, values: Sites, branch: Sites) -> Tensor:
        sites = self.sites
        with Replay(self._batches | values, sites.hidden, branch) as replay:
            sites.model()
        if missing := (sites.start.keys() | sites.hidden) - replay.sites.keys():
            raise conditional_site_error(min(missing))
        log_probs = replay.log_probs(sites.supports.guards)
        if sites.parallel:
            parts = [marginal_log_joint(replay, log_probs, sites.plate_nesting)]
        else:
            parts = [part.sum() for part in log_probs.values()]
        if isinstance(replay.log_jacobian, Tensor):
            parts.append(replay.log_jacobian)
        return sum(parts[1:], parts[0]) if parts else torch.zeros(())

    def randomness_in_loss(self, x: Sites) -> str | None:
        for plate in self.sites.subsampled:
            return f"the plate {plate!r} is sub-sampled"
        return super().randomness_in_loss(x)

    def starts(self, count: int) -> Sites:
        """Random values at which the potential and its gradient are finite."""
        if self._valid is None:
            self._valid = find_valid_start(self.sites, self._potential, self.given)
        if count == 1 or len(self.given) == len(self._valid):
            return {name: x.expand(count, *x.shape).clone() for name, x in self._valid.items()}
        return dispersed_starts(self._valid, count, self.evaluate, self.given)

    def constrain(self, x: Sites) -> Sites:
        sites = self.sites
        if not sites.dynamic_supports:
            return {name: move(x[name]).detach() for name, move in sites.transforms.items()}

        def constrained(values: Sites) -> Sites:
            with Replay(self._batches | values, branch=sites.branches[0]) as replay:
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
