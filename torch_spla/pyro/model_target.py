"""A Pyro model as a `Target`: its potential in unconstrained space, and its gradient."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import pyro
import torch
from torch import Tensor

from ..mcmc.chains import Info, Sites
from ..mcmc.target import Gradients, Target, dense
from ..run.sampling import SiteTerms, checked_terms
from .enumeration import marginal_log_joint
from .replay import Replay, UnsupportedModel, conditional_site_error
from .sites import ModelSites
from .starts import dispersed_starts, find_valid_start

_ROWS_AT_ONCE = 2**17  # of data, in one vectorised call for the full gradient


class _Anchor(NamedTuple):
    """The reference point of the control variate, and the full-data gradient there."""

    position: Sites
    gradient: Sites


@contextlib.contextmanager
def running_models() -> Iterator[None]:
    """The context for all work on a `ModelTarget`: no validation, and no outer handlers."""
    try:
        # With validation, one chain's invalid proposal would raise for all the chains.
        with pyro.validation_enabled(False), pyro.poutine.block():
            yield
    except UnsupportedModel as error:
        raise ValueError(str(error)) from None


class ModelTarget(Target):
    """The negative log joint density of a model, less the sites that proxes replace.

    If the model has one sub-sampled plate, its gradient uses the control variate of Baker,
    Fearnhead, Fox and Nemeth (2019), "Control variates for stochastic gradient MCMC":

        g(x) = grad U_batch(x) - grad U_batch(anchor) + grad U(anchor)

    Args:
        model: A Pyro model, which is called with `args` and `kwargs`.
        terms: More terms, by site, in unconstrained space.
        initial_params: Unconstrained values of some sites, at which every chain starts.
    """

    is_traceable = True

    def __init__(
        self,
        model: Callable[..., object],
        args: Sequence[object],
        kwargs: Mapping[str, object],
        terms: SiteTerms | None = None,
        initial_params: Sites | None = None,
    ) -> None:
        self.sites = sites = ModelSites(functools.partial(model, *args, **kwargs))
        extra = checked_terms(terms, sites.start)
        super().__init__(self._potential, {n: own + extra[n] for n, own in sites.terms.items()})
        self.kinked = sites.kinked
        self._initial_params = initial_params or {}
        self._check_initial_params()
        self._valid_start: Sites | None = None
        self._batches = sites.batches
        self._anchor: _Anchor | None = None

    def _check_initial_params(self) -> None:
        for name, value in self._initial_params.items():
            if value.shape != self.sites.shapes.get(name):
                shapes = {site: list(shape) for site, shape in self.sites.shapes.items()}
                raise ValueError(
                    f"initial_params has {name!r} of shape {list(value.shape)}, but the "
                    f"unconstrained sites are {shapes}"
                )

    def describe(self) -> Info:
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
        """`count` random points at which the potential and its gradient are finite."""
        if self._valid_start is None:
            self._valid_start = find_valid_start(self.sites, self._potential, self._initial_params)
        if count == 1 or len(self._initial_params) == len(self._valid_start):
            return {
                name: x.expand(count, *x.shape).clone() for name, x in self._valid_start.items()
            }
        return dispersed_starts(self._valid_start, count, self.evaluate, self._initial_params)

    def constrain(self, x: Sites) -> Sites:
        sites = self.sites
        if not sites.dynamic_supports:
            return {
                name: transform(x[name]).detach() for name, transform in sites.transforms.items()
            }

        def constrained(values: Sites) -> Sites:
            with Replay(self._batches | values, branch=sites.branches[0]) as replay:
                sites.model()
            return {name: replay.sites[name]["value"].detach() for name in sites.transforms}

        return self.map(constrained, x, self.vectorised)

    def gradient(self, x: Sites) -> Gradients:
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
        """Move the anchor of the control variate to the mean of the chains."""
        if len(self.sites.subsampled) == 1 and not self._is_random_beyond_its_batch(x):
            anchor = {name: value.mean(0, keepdim=True) for name, value in x.items()}
            exact = self._full_gradient(anchor)
            if all(grad is None or grad.isfinite().all() for grad in exact.values()):
                self._anchor = _Anchor(anchor, dense(exact, anchor))

    def _is_random_beyond_its_batch(self, x: Sites) -> bool:
        """Whether the potential is random on a fixed batch. An anchor would then add a bias."""
        one = {name: value[0] for name, value in x.items()}
        return not torch.equal(self._potential(one), self._potential(one))

    def _full_gradient(self, at: Sites) -> Gradients:
        """The full-data gradient, as a weighted sum over batches: a plate's batch size is fixed."""
        [(plate, (size, batch))] = self.sites.subsampled.items()
        device = next(iter(at.values())).device
        # The last batch is padded with row 0. An extra batch of row 0, with a negative weight,
        # cancels the padding.
        padding = -size % batch
        rows = torch.arange(size + padding + batch, device=device)
        batches = rows.where(rows < size, 0).view(-1, batch)
        weights = torch.full((len(batches),), batch / size, device=device)
        weights[-1] = -padding / size
        total: Sites = {}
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
