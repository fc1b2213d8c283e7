"""Chooses, from draws of warm-up, how far to non-centre each element of a hierarchy.

`location_scale.py` has the map. Its Gaussian factor is fitted to the gradient of all that lies
below a site in the model: the slope p is the spread of that gradient over the spread of the draws.
That is exact for Gaussian data, even from draws that have not converged.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import cast

import torch
from torch import Tensor

from ..mcmc.chains import Sites
from ..tracing.mapping import Function, replayed
from .density import unwrap
from .location_scale import Centring, Prior, prior_of
from .messages import SampleSite
from .replay import Replay
from .sites import ModelSites

Mapper = Callable[[Callable[[Sites], Sites], Sites], Sites]  # runs a function of one draw on many
_SETTINGS = "centring of "  # prefixes a site's name, among the inputs of a trace
# New settings cost a new mass matrix. They are taken if, in some site, the old coordinates leave
# this share of the new ones' variance unexplained.
_MANY_DRAWS = 256  # in one call, from which a trace pays
_LEAST_CHANGE = 0.02


class _Finished(BaseException):
    """Ends a run of the model early. The model's own `except Exception` lets it pass."""


class _PartialReplay(Replay):
    """Stops after the site `last`, since the likelihood is usually most of a model's work."""

    last: str

    def _pyro_sample(self, site: SampleSite) -> None:
        super()._pyro_sample(site)
        if site["name"] == self.last:
            raise _Finished


class Noncentring:
    """The coordinates in which a model's chains move. They begin as the user's own.

    Attributes:
        settings: Each site's `Centring`, stacked. They are inputs of the traced gradient.
        shares: For each site, how far each element is non-centred at a typical scale, from 0 to 1.
        is_as_written: Whether the coordinates are the user's.
    """

    def __init__(self, sites: ModelSites, names: list[str], mapper: Mapper) -> None:
        self._sites, self.names, self._map = sites, names, mapper
        self.reset()

    def reset(self) -> None:
        start = self._sites.start
        self._set({name: Centring.as_written(start[name]) for name in self.names})
        self.shares = {name: torch.zeros_like(start[name]) for name in self.names}
        self._sds: Sites = {}
        self.is_as_written = True

    def _set(self, centrings: Mapping[str, Centring]) -> None:
        self.settings = {_SETTINGS + n: torch.stack(centrings[n]) for n in self.names}
        self._replay: Function | None = None
        self._has_tried_replay = False

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_replay": None, "_has_tried_replay": False}

    def centrings(self, inputs: Sites) -> dict[str, Centring]:
        """The settings among `inputs`, or else the present ones."""
        given = self.settings | inputs
        return {name: Centring(*given[_SETTINGS + name].unbind()) for name in self.names}

    def _run(self, values: Sites, centrings: Mapping[str, Centring]) -> Replay:
        sites = self._sites
        replay = _PartialReplay(values, branch=sites.branches[0], centrings=centrings)
        replay.last = self.names[-1]
        with contextlib.suppress(_Finished), replay:
            sites.model()
        return replay

    def to_users(self, z: Sites) -> Sites:
        """The user's unconstrained values at the chains `z`."""
        if self.is_as_written:
            return z
        centrings = self.centrings({})

        def placed(values: Sites) -> Sites:
            return self._run(values, centrings).placed

        # Between its sites a model may compute a predictor for every row, which a trace can skip.
        if not self._has_tried_replay and len(next(iter(z.values()))) > _MANY_DRAWS:
            self._replay, self._has_tried_replay = replayed(placed, z), True
        with torch.no_grad():
            return z | (self._map(placed, z) if self._replay is None else self._replay(z))

    def from_users(self, x: Sites) -> Sites:
        """The inverse of `to_users`."""
        if self.is_as_written:
            return x
        with torch.no_grad():
            priors, _ = self._priors(x)
        return x | {n: priors[n].invert(x[n], c) for n, c in self.centrings({}).items()}

    def users_variances(self, variances: Sites) -> Sites:
        """Variances of the chains' coordinates, as those of the user's at typical scales."""
        return variances | {name: variances[name] * sd.square() for name, sd in self._sds.items()}

    def _priors(self, x: Sites) -> tuple[dict[str, Prior], Sites]:
        """Each site's prior at each of the user's draws `x`, and its log density but for a term."""
        seen: dict[str, Prior] = {}

        def parts(values: Sites) -> Sites:
            run, found = self._run(values, {}), {}
            for name in self.names:
                prior = seen[name] = cast(Prior, prior_of(unwrap(run.sites[name]).base))
                found["loc " + name], found["scale " + name] = prior.expanded(values[name].shape)
                found["density " + name] = prior.standard(prior.standardise(values[name])).sum()
            return found

        found = self._map(parts, x)
        priors = {
            name: type(prior)(found["loc " + name], found["scale " + name], prior.standard)
            for name, prior in seen.items()
        }
        return priors, {name: found["density " + name] for name in self.names}

    def refit(self, z: Sites, gradient: Callable[[Sites], Sites]) -> Sites | None:
        """Fit the settings to the draws `z`, and return the draws in the new coordinates.

        If those would differ little, keep the settings and return None. `gradient` gives that of
        the potential in the user's coordinates.
        """
        x = self.to_users(z)
        scores = {name: -value for name, value in gradient(x).items()}
        leaves = x | {name: x[name].detach().requires_grad_() for name in self.names}
        centrings, moved, shares, sds = {}, {}, {}, {}
        with torch.enable_grad():
            priors, densities = self._priors(leaves)
            for name in reversed(self.names):
                prior, leaf = priors[name], leaves[name]
                score = scores[name] if leaf.grad is None else scores[name] + leaf.grad
                (own,) = torch.autograd.grad(densities[name].sum(), leaf, retain_graph=True)
                centring = centrings[name] = _fitted(x[name], score - own)
                moved[name] = prior.invert(x[name], centring).detach()
                placed = prior.place(moved[name], centring)
                # With z held, this site follows its parents, who thereby feel its data.
                felt = (score * placed.x + placed.sd.log()).sum()
                if felt.requires_grad:
                    felt.backward(inputs=[leaves[n] for n in self.names], retain_graph=True)
                shares[name] = (1 - prior.data_share(centring).detach().median(0).values).clamp(
                    0, 1
                )
                sds[name] = placed.sd.detach().median(0).values
        if not all(value.isfinite().all() for value in moved.values()):
            return None
        if all(_unexplained(z[name], moved[name]) < _LEAST_CHANGE for name in self.names):
            return None
        self._set(centrings)
        self.shares, self._sds = {name: shares[name] for name in self.names}, sds
        self.is_as_written = False
        return z | moved


def _spread(draws: Tensor) -> Tensor:
    return (draws - draws.nanmedian(0).values).abs().nanmedian(0).values


def _fitted(x: Tensor, score: Tensor) -> Centring:
    """The line h - p x through the scores. Medians ignore the chains that are still far out."""
    precision = _spread(score) / _spread(x)
    shift = (score + precision * x).nanmedian(0).values
    is_known = precision.isfinite() & shift.isfinite()
    fitted = Centring(torch.ones_like(shift), precision, shift)
    pairs = zip(fitted, Centring.as_written(shift), strict=True)
    return Centring(*(torch.where(is_known, ours, written) for ours, written in pairs))


def _unexplained(old: Tensor, new: Tensor) -> float:
    """One less the squared correlation of two sets of draws, on average over the elements."""
    old, new = old - old.mean(0), new - new.mean(0)
    explained = (old * new).mean(0).square() / (old.square().mean(0) * new.square().mean(0))
    return 1 - float(explained.nan_to_num(1).mean())
