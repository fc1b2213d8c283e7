"""A Pyro model as a `Target`: its potential in unconstrained space, and its gradient."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import pyro
import torch
from torch import Tensor

from ..mcmc.chains import Info, Sites
from ..mcmc.target import Gradients, Target, dense, differentiate
from ..run.sampling import SiteTerms, checked_terms
from .batches import LIMITS, Batches, Subset
from .enumeration import marginal_log_joint
from .noncentring import Noncentring
from .replay import Replay, UnsupportedModel, conditional_site_error
from .sites import ModelSites
from .starts import dispersed_starts, find_valid_start, within_priors
from .transforms import Turn
from .validation import validation_off


class _Anchor(NamedTuple):
    """The reference point of the control variate, and the full-data gradient there."""

    position: Sites
    gradient: Sites


@contextlib.contextmanager
def running_models() -> Iterator[None]:
    """The context for all work on a `ModelTarget`: no validation, and no outer handlers."""
    try:
        # With validation, one chain's invalid proposal would raise for all the chains.
        with validation_off(), pyro.poutine.block():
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

    is_model = True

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
        self._batches = Batches(sites.subsampled, sites.batches)
        self.batches = self._batches if sites.subsampled else None
        self.subsampled_rows = max((size for size, _ in sites.subsampled.values()), default=0)
        self._held: Subset | None = None
        self._maps_batches = True  # whether `vmap` can run the model on many batches at once
        self._anchor: _Anchor | None = None
        self._noncentring = Noncentring(sites, [], self._map_draws)

    def _map_draws(self, function: Callable[[Sites], Sites], x: Sites) -> Sites:
        return self.map(function, x, self.vectorised)

    def allow_reparameterising(self) -> None:
        names = [name for name in self.sites.hierarchical() if not self.terms[name]]
        self._noncentring = Noncentring(self.sites, names, self._map_draws)
        self.set_settings(self._noncentring.settings)

    def reparameterise(self, draws: Sites) -> Sites | None:
        if self.randomness_in_loss({name: x[:1] for name, x in draws.items()}):
            return None
        moved = self._noncentring.refit(draws, self._users_gradient)
        self.set_settings(self._noncentring.settings)
        return moved

    def _users_gradient(self, x: Sites) -> Sites:
        self.set_settings(
            Noncentring(self.sites, self._noncentring.names, self._map_draws).settings
        )
        return dense(self.evaluate(x)[1], x)

    def reset_coordinates(self) -> None:
        self._noncentring.reset()
        self.set_settings(self._noncentring.settings)

    def to_users(self, x: Sites) -> Sites:
        return self._noncentring.to_users(x)

    def from_users(self, x: Sites) -> Sites:
        return self._noncentring.from_users(x)

    def users_variances(self, variances: Sites) -> Sites:
        return self._noncentring.users_variances(variances)

    def _check_initial_params(self) -> None:
        for name, value in self._initial_params.items():
            if value.shape != self.sites.shapes.get(name):
                shapes = {site: list(shape) for site, shape in self.sites.shapes.items()}
                raise ValueError(
                    f"initial_params has {name!r} of shape {list(value.shape)}, but the "
                    f"unconstrained sites are {shapes}"
                )

    def centre_angles(self, centres: Sites) -> None:
        """Sample and report these angles within pi of their centres. Call it before any run."""
        turns = {name: Turn(centre) for name, centre in centres.items()}
        self.sites.transforms |= turns
        given = self._initial_params
        self._initial_params = given | {n: turns[n](given[n]) for n in given.keys() & turns.keys()}

    def wrapped(self, x: Sites) -> Sites:
        return x | {name: self.sites.transforms[name](x[name]) for name in self.sites.angles}

    def describe(self) -> Info:
        return {
            "sites": self.sites.handling,
            "missing_plates": self.sites.missing_plates,
            "noncentred": self._noncentring.shares,
        }

    def _potential(self, values: Sites) -> Tensor:
        parts = [self._log_joint(values, branch) for branch in self.sites.branches]
        return -(parts[0] if len(parts) == 1 else torch.stack(parts).logsumexp(0))

    def _log_joint(self, values: Sites, branch: Sites) -> Tensor:
        sites = self.sites
        given, centrings = (
            self._batches.current | values,
            self._noncentring.centrings(self.settings | values),
        )
        with Replay(given, sites.hidden, branch, sites.angles, centrings) as replay:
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
        centres = {name: turn.centre for name, turn in self.sites.angles.items()}
        x = dispersed_starts(self._valid_start, count, self.evaluate, self._initial_params, centres)
        narrowed = x | {
            n: within_priors(x[n], self.terms[n]) for n in x.keys() - self._initial_params
        }
        is_same = all(narrowed[name] is x[name] for name in x)
        return x if is_same or not self.evaluate(narrowed)[0].isfinite().all() else narrowed

    def constrain(self, x: Sites) -> Sites:
        sites, x = self.sites, self.to_users(x)
        placed = {name: x[name] for name in self._noncentring.names}
        if not sites.dynamic_supports:
            return placed | {
                name: transform(x[name]).detach() for name, transform in sites.transforms.items()
            }

        def constrained(values: Sites) -> Sites:
            with Replay(self._batches.current | values, branch=sites.branches[0]) as replay:
                sites.model()
            seen = {name: replay.sites[name]["value"].detach() for name in sites.transforms}
            return seen | {name: turn(seen[name]) for name, turn in sites.angles.items()}

        return placed | self.map(constrained, x, self.vectorised)

    def gradient(self, x: Sites) -> Gradients:
        self._batches.draw()
        with self._holding(None):
            if self._anchor is None:
                return super().gradient(x)
            anchor, exact = self._anchor
            grads = super().gradient({name: torch.cat([x[name], anchor[name]]) for name in x})
        return {n: g if g is None else g[:-1] - g[-1] + exact[n] for n, g in grads.items()}

    def recentre(self, x: Sites) -> None:
        """Move the anchor of the control variate to the mean of the chains."""
        if len(self.sites.subsampled) == 1 and not self._is_random_beyond_its_batch(x):
            anchor = {name: value.mean(0, keepdim=True) for name, value in x.items()}
            with self.holding_batches(self.subsampled_rows):
                exact = self.exact_gradient(anchor, self.vectorised)
            if all(grad is None or grad.isfinite().all() for grad in exact.values()):
                self._anchor = _Anchor(anchor, dense(exact, anchor))

    def _is_random_beyond_its_batch(self, x: Sites) -> bool:
        """Whether the potential is random on a fixed batch. An anchor would then add a bias."""
        one = {name: value[0] for name, value in x.items()}
        return not torch.equal(self._potential(one), self._potential(one))

    @contextlib.contextmanager
    def holding_batches(self, rows: int) -> Iterator[None]:
        with self._holding(self._batches.subset(rows) if self.subsampled_rows else None):
            yield

    @contextlib.contextmanager
    def _holding(self, subset: Subset | None) -> Iterator[None]:
        before, self._held = self._held, subset
        try:
            yield
        finally:
            self._held = before

    def _evaluate(self, x: Sites, vectorised: bool) -> tuple[Tensor, Gradients]:
        if self._held is None:
            return super()._evaluate(x, vectorised)
        blocks = zip(*(value.split(LIMITS.chains) for value in x.values()), strict=True)
        values, grads = zip(
            *(self._sum(self._held, dict(zip(x, b, strict=True)), vectorised) for b in blocks),
            strict=True,
        )
        return torch.cat(values), {name: torch.cat([part[name] for part in grads]) for name in x}

    def _sum(self, subset: Subset, x: Sites, vectorised: bool) -> tuple[Tensor, Sites]:
        """The potential and its gradient on a subset. On the CPU, the parts add in float64."""
        first = next(iter(x.values()))
        wide = torch.float64 if first.is_cpu else first.dtype
        total = first.new_zeros(len(first), dtype=wide)
        sums = {name: torch.zeros_like(value, dtype=wide) for name, value in x.items()}
        for group in subset.groups(len(first)):
            for values, grads in self._parts(group, x, wide, vectorised):
                total += values
                for name, grad in dense(grads, x).items():
                    sums[name] += grad
        return total, {name: grad.to(x[name].dtype) for name, grad in sums.items()}

    def _parts(
        self, group: Subset, x: Sites, dtype: torch.dtype, vectorised: bool
    ) -> Iterator[tuple[Tensor, Gradients]]:
        """Weighted potentials and gradients: one for the group, or else one for each batch."""
        weights = torch.tensor(group.weights, dtype=dtype, device=next(iter(x.values())).device)

        def evaluate(potential: Callable[[Sites], Tensor]) -> tuple[Tensor, Gradients]:
            return differentiate(lambda leaves: self.map(potential, leaves, vectorised), x)

        def on_group(values: Sites) -> Tensor:
            each = torch.func.vmap(lambda rows: self._scalar(values | rows), randomness="different")
            return (each(group.indices).to(dtype) * weights).sum()

        def on_batch(number: int, values: Sites) -> Tensor:
            return self._scalar(values | group.batch(number)).to(dtype) * weights[number]

        if self._maps_batches:
            try:
                yield evaluate(on_group)
                return
            except (RuntimeError, TypeError, IndexError):  # it needs its indices as plain numbers
                pass
        for number in range(len(weights)):
            yield evaluate(functools.partial(on_batch, number))
        self._maps_batches = False  # only now, as the model may have refused the point instead
