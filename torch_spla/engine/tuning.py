"""Warm-up: the preconditioner, the step size and the momentum, from the chains themselves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import arguments
from ..errors import DivergenceError
from ..posterior import diagnostics
from ..posterior.sums import MIN_GROUPS, Estimates
from ..terms.base import ProxTerm
from .chains import Sites
from .driver import Run
from .probes import CurvatureProbe, force_noise
from .routes import route
from .search import search
from .settling import has_settled
from .target_chains import TargetChains

AUTO = "auto"
LARGEST_LR = 0.25  # in units of each element's conditional variance
STABLE = 0.6  # lr times the largest curvature; the integrator is unstable beyond 2
MAX_HEAT = 0.06  # the share of the variance that mini-batch noise may add
_INEXACT_WALL_SHARE = 0.04
_MAX_DIVERGENCES = 10


class Fixed(NamedTuple):
    """What the user set by hand; the rest is AUTO."""

    lr: Any
    momentum: Any
    preconditioner: Any

    @classmethod
    def checked(cls, lr: Any, momentum: Any, preconditioner: Any) -> "Fixed":
        if not _is_auto(lr):
            lr = arguments.number("lr", lr, positive=True)
        if not _is_auto(momentum):
            momentum = arguments.momentum(momentum)
        if isinstance(preconditioner, Mapping):
            preconditioner = {
                name: arguments.weights(f"preconditioner[{name!r}]", value, positive=True)
                for name, value in preconditioner.items()
            }
        elif preconditioner is not None and not _is_auto(preconditioner):
            raise TypeError("preconditioner must be 'auto', None or a dict of site -> variances")
        return cls(lr, momentum, preconditioner)

    def metric(self, x: Sites) -> Sites:
        """The fixed part of the preconditioner for the chains `x`."""
        if _is_auto(self.preconditioner):
            return {}
        given = self.preconditioner
        given = {name: torch.ones(()) for name in x} if given is None else given
        for name, value in given.items():
            if name not in x:
                raise ValueError(f"preconditioner has {name!r}, but the sites are {list(x)}")
            arguments.broadcasts_to(f"preconditioner[{name!r}]", value, x[name].shape[1:])
        return {name: value.to(x[name]).expand_as(x[name][0]) for name, value in given.items()}


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == AUTO


def _largest(values: Mapping[str, Tensor]) -> float:
    return max(diagnostics.nearly_largest(diagnostics.known(value)) for value in values.values())


def _step_share(terms: Sequence[ProxTerm], kinked: bool) -> float:
    """The bias check is blind under a constraint, so an inexact reflection gets a short step."""
    walls = [term for term in terms if term.constraint]
    generic = any(type(term).reflect_chains_ is ProxTerm.reflect_chains_ for term in walls)
    most = ProxTerm.step_share if kinked else 1.0
    most = _INEXACT_WALL_SHARE if generic or len(walls) > 1 else most
    return min([most, *(term.step_share for term in terms)])


class Tuner:
    """An element's step is `lr` times its preconditioner, which is its conditional variance."""

    def __init__(self, chains: TargetChains, run: Run, fixed: Fixed) -> None:
        self.chains, self.run, self.fixed = chains, run, fixed
        self.fixed_metric = fixed.metric(chains.x)
        self.boldness = 1.0  # falls whenever the bias check or a divergence asks for it
        self._most_momentum = 1.0  # that mini-batch noise allows
        self.crossing = 1.0  # steps in which the slowest element forgets where it was
        self._slowest = self._hidden_slowest = 0.0  # squared steps to cross the widest direction
        self.conditional: Sites = {}
        self.marginal: Sites = {}
        self.noise = {name: torch.zeros_like(x[0]) for name, x in chains.x.items()}
        self.probe = CurvatureProbe(chains)

    @property
    def may_shrink(self) -> bool:
        return _is_auto(self.fixed.lr)

    def _learn(self, found: Mapping[str, Estimates]) -> float:
        """Update the variances, and return the log of how far the preconditioner moved."""
        changes = {}
        for name, old in self.conditional.items():
            site = found[name]
            variance = site.variance.to(old).clamp_min(1e-3 * old)
            curvature = (site.fisher.to(old) - self.noise[name]).clamp_min(0)
            # Under a constraint the slope misses the walls, which the variance does not.
            new = (1 / torch.maximum(curvature, 1 / variance)).nan_to_num(0).clamp_min(1e-30)
            if any(term.constraint for term in self.chains.target.terms[name]):
                # A loss such as -log(x) is so steep at a wall that one visit would set the step.
                new = torch.maximum(new, torch.minimum(old, variance) / 3)
            heat = (site.virial.to(old) - 1).abs().nan_to_num(1).clamp_min(1)
            self.conditional[name], self.marginal[name] = new, torch.maximum(variance / heat, new)
            changes[name] = (new / old).log().abs().mean()
        return _largest(changes)

    def _apply(self, by_hand: bool = False) -> None:
        """Set the chains' rules. A hand-set `lr` waits for the end: tuning needs a safe one."""
        chains, fixed = self.chains, self.fixed
        ideal = {
            name: value * _step_share(chains.target.terms[name], name in chains.target.kinked)
            for name, value in self.conditional.items()
        }
        metric = ideal | self.fixed_metric
        curvatures = self.probe.largest(metric, 2 if chains.rules else 4)
        room = min(float((ideal[name] / metric[name]).min()) for name in metric)
        lr = min(LARGEST_LR * room, STABLE / max(float(curvatures.quantile(0.9)), 1e-30))
        lr *= self.boldness * (1 if fixed.momentum is not None else 0.2)
        given = by_hand and not self.may_shrink
        lr = fixed.lr if given else lr

        routes = {n: route(lr * metric[n], chains.target.terms[n], chains.x[n]) for n in metric}
        steps = {name: step for name, (step, _) in routes.items()}
        slowest = _largest({name: self.marginal[name] / (2 * steps[name]) for name in steps})
        slowest = self._slowest = max(slowest, self._hidden_slowest / lr)
        momentum = math.exp(-1 / math.sqrt(slowest)) if _is_auto(fixed.momentum) else fixed.momentum
        # Momentum b multiplies the heat of mini-batch noise by gain = (1 + b) / (1 - b).
        heat = _largest({name: self.noise[name] * steps[name] / 2 for name in steps})
        affordable = MAX_HEAT * self.boldness / max(heat, 1e-30)
        self._most_momentum = max(0.0, 1 - 2 / (affordable + 1))
        if _is_auto(fixed.momentum):
            momentum = min(momentum, self._most_momentum)
        gain = (1 + (momentum or 0)) / (1 - (momentum or 0))
        cut = 1.0 if given else min(1.0, affordable / gain)

        for name, (step, terms) in routes.items():
            chains.terms[name] = terms
            chains.set_rule(name, step * cut, momentum)
        chains.clip_forces(not given)
        self.crossing = max(math.sqrt(slowest / cut), 2 * slowest / cut / gain, 1.0)
        self.run.info |= {"lr": lr * cut, "momentum": momentum, "preconditioner": metric}

    def _window(self, steps: float) -> dict[str, Estimates]:
        """One window of warm-up, taken again with a smaller step if it diverges."""
        chains = self.chains
        saved = {name: x.clone() for name, x in chains.x.items()}
        for _ in range(_MAX_DIVERGENCES):
            chains.thin = max(1, int(steps) // 12)
            try:
                return self.run.window(max(4, int(steps) // chains.thin))
            except DivergenceError as error:
                failure = error
                self.restart_from(saved, 0.25)
        raise failure

    def restart_from(self, positions: Sites, shrink: float) -> None:
        for name, x in self.chains.x.items():
            x.copy_(positions[name])
            self.chains.velocity[name].zero_()
        self.boldness *= shrink
        self._apply()

    def warm_up(self, min_steps: int, max_steps: int) -> bool:
        """Tune until two windows agree, and say whether they did."""
        chains = self.chains
        chains.slope_every = 2
        if not self.conditional:
            self.conditional = search(chains, self.run.tick)
            self.marginal = dict(self.conditional)
            self._apply()
        patience = max(1.0, MIN_GROUPS / chains.num_chains)
        before: dict[str, Estimates] = {}
        length = 12.0 * patience
        while True:
            chains.target.recentre(chains.x)
            self.noise = force_noise(chains)
            self._apply()
            length = max(1.25 * length, min(3 * self.crossing * patience, 3 * length))
            found = self._window(min(length, max(max_steps - chains.steps, 4)))
            steady = self._learn(found) < 0.5 and length >= 2 * self.crossing
            settled = steady and all(
                n in before and has_settled(before[n], found[n]) for n in chains.x
            )
            if settled and self.is_biased(found):
                self.boldness, settled = self.boldness / 2, False
            if (settled and chains.steps >= min_steps) or chains.steps >= max_steps:
                break
            before = found
        self._apply(by_hand=True)
        if not self.may_shrink:
            self.run.discard(max(4, int(length) // chains.thin))
        return settled

    def lower_friction(self, correlation_steps: float) -> bool:
        """Raise the momentum, and say so, if this autocorrelation time shows it far too low.

        Many elements that move as one, such as a fused cluster, can be slow without being wide.
        """
        momentum = self.run.info["momentum"]
        if not _is_auto(self.fixed.momentum) or self._most_momentum < momentum**0.5 or not momentum:
            return False
        slowest = correlation_steps / (-2 * math.log(momentum))
        if not slowest > 5 * self._slowest:
            return False
        self._hidden_slowest = slowest * self.run.info["lr"]
        return True

    def is_biased(self, found: Mapping[str, Estimates]) -> bool:
        """Stricter than the warning, so that a tuned run has room to spare."""
        sites = (found[name] for name in self.chains.x)
        excess = (diagnostics.bias_beyond_noise(s.virial, s.virial_noise.sqrt()) for s in sites)
        return self.boldness > 1e-3 and any(
            average > 0.06 or spread > 0.14 for average, spread in excess
        )
