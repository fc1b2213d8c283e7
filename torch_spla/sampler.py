"""SPLA as a `torch.optim.Optimizer`."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from . import arguments, integrators
from .errors import DivergenceError, SamplingWarning
from .inference.chains import Chains, Sites, Sums, require_scalar
from .inference.draws import DEFAULT_MAX_BYTES, DrawStore
from .inference.driver import Run
from .inference.posterior import Posterior, warn_of
from .inference.sums import Estimates, Statistics
from .kernels.randomness import Key
from .kernels.updates import Rule
from .terms.base import ProxTerm, require_term, term_list

Loss = Callable[[], Tensor] | None
_NOTHING_TRAINABLE = "no parameter has requires_grad=True, so all are frozen and none is sampled"


def _rule(group: Mapping[str, Any]) -> Rule:
    num_data = group["num_data"]
    return Rule(
        arguments.number("lr", group["lr"]),
        arguments.momentum(group["momentum"]),
        arguments.number("temperature", group["temperature"]),
        1.0 if num_data is None else arguments.number("num_data", num_data, positive=True),
    )


def _named(params: Any) -> Any:
    return list(params.items()) if hasattr(params, "items") else params


class SPLASampler(torch.optim.Optimizer):
    """Samples exp(-(F + G_1 + ... + G_n) / temperature): F is the loss, each G_i a `ProxTerm`.

    With `momentum=None` a step is Algorithm 1 of Salim, Kovalev and Richtarik (2019):

        x <- prox_n o ... o prox_1 (x - lr * grad F(x) + sqrt(2 * lr * temperature) * noise)

    With a momentum in [0, 1) the same prox chain is the force of a BAOAB step. That mixes faster
    at the same cost, but the paper's theorem does not cover it.

    Args:
        params: whatever `torch.optim` takes, or a dict of name -> tensor. A group may have its own
            `lr`, `momentum`, `temperature`, `num_data` and `terms`.
        lr: the step size.
        terms: applied, in order, to each trainable parameter whose group has no `terms`.
        momentum: None, or a number in [0, 1).
        temperature: 1 samples the posterior and 0 finds its mode.
        num_data: says that the loss is a mean over a mini-batch of this many rows in all. Its
            gradient is multiplied by `num_data`; the terms are not.
        seed: fixes the noise and the terms' randomness. None takes one from torch's generator.
    """

    def __init__(
        self,
        params: Any,
        lr: float,
        terms: ProxTerm | Iterable[ProxTerm] = (),
        momentum: float | None = None,
        temperature: float = 1.0,
        num_data: int | None = None,
        seed: int | None = None,
    ) -> None:
        defaults = {"lr": lr, "momentum": momentum, "temperature": temperature}
        defaults["num_data"] = num_data
        _rule(defaults)
        self._default_terms = term_list(terms)
        self._later_terms: list[ProxTerm] = []  # registered on all, so on later groups too
        self._terms: dict[Tensor, list[ProxTerm]] = {}
        self.steps = 0
        super().__init__(_named(params), defaults)
        self.seed = arguments.seed(seed)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, got {type(param_group).__name__}")
        group = {**param_group, "params": _named(param_group["params"])}
        terms = term_list(group.pop("terms", self._default_terms)) + self._later_terms
        _rule(self.defaults | group)
        super().add_param_group(group)
        try:
            added = [(name, p) for name, p, owner in self._each() if owner is group]
            for name, p in added:
                _require_samplable(name, p)
                for term in terms if p.requires_grad else ():
                    require_term(term, p.shape)
            names = [name for name, _, _ in self._each()]
            if len(set(names)) < len(names) or len({p for _, p in added}) < len(added):
                raise ValueError("params lists a tensor or a name twice")
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        self._terms.update({p: list(terms) for _, p in added})

    def register(self, term: ProxTerm, params: Any = None) -> ProxTerm:
        """Apply `term`, after those already registered, to each of `params`; and return it.

        `params` is a tensor, a name, or several. None means each trainable parameter.
        """
        held = {name: p for name, p, _ in self._each()}
        require_term(term)
        if params is None:
            chosen = list(held.values())
        else:
            given = [params] if isinstance(params, Tensor | str) else _named(params)
            chosen = [self._own(item, held) for item in given]
            if not chosen:
                raise ValueError("params is empty, so the term would act on nothing")
        for p in chosen:
            if p.requires_grad or params is not None:
                require_term(term, p.shape)
        for p in dict.fromkeys(chosen):
            self._terms[p].append(term)
        if params is None:
            self._later_terms.append(term)
        return term

    def _own(self, item: Any, held: Mapping[str, Tensor]) -> Tensor:
        item = item[1] if isinstance(item, tuple) else item
        p = held.get(item) if isinstance(item, str) else item
        if not isinstance(p, Tensor) or p not in self._terms:
            what = f"a tensor of shape {list(p.shape)}" if isinstance(p, Tensor) else repr(item)
            raise ValueError(f"params has {what}, which is not a parameter that the sampler holds")
        return p

    def _each(self) -> Iterator[tuple[str, Tensor, dict[str, Any]]]:
        """Every parameter, frozen or not, with its name and group."""
        index = 0
        for group in self.param_groups:
            names = group.get("param_names")
            for position, p in enumerate(group["params"]):
                yield names[position] if names else f"param_{index}", p, group
                index += 1

    def _position(self, p: Tensor) -> Tensor:
        """`p` as one chain. Half precision would round the noise away, so it has a float32 copy."""
        if p.element_size() >= 4:
            return p.detach()[None]
        state = self.state[p]
        if "master" not in state:
            state["master"] = p.detach().float()
        master = state["master"]
        # Where someone else has written to the parameter, follow them.
        master.copy_(torch.where(master.to(p.dtype) == p, master, p.detach()))
        return master[None]

    def _velocity(self, p: Tensor, x: Tensor, rule: Rule) -> Tensor | None:
        if rule.momentum is None:
            return None
        state = self.state[p]
        if "velocity" not in state:
            state["velocity"] = torch.zeros_like(x[0])
        return state["velocity"][None]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the parameters' `grad`; a missing one counts as zero."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        rules = {id(group): _rule(group) for group in self.param_groups}
        trainable = [(i, *entry) for i, entry in enumerate(self._each()) if entry[1].requires_grad]
        if not trainable:
            warnings.warn(_NOTHING_TRAINABLE, SamplingWarning, stacklevel=2)
        diverged = []
        with torch.no_grad():
            for stream, name, p, group in trainable:
                rule, x = rules[id(group)], self._position(p)
                velocity = self._velocity(p, x, rule)
                if rule.lr == 0 or not p.numel():
                    continue
                key = Key(self.seed, self.steps, stream)
                if not integrators.step_(x, _grad(p, x), velocity, self._terms[p], rule, key):
                    diverged.append(name)
                if x.dtype != p.dtype:
                    p.copy_(x[0])
        self.steps += any(rule.lr != 0 for rule in rules.values())
        if diverged:
            raise DivergenceError.at(self.steps, diverged[0])
        return loss

    def sample(
        self,
        loss: Loss,
        num_samples: int,
        warmup_steps: int = 0,
        thin: int = 1,
        *,
        max_bytes: int = DEFAULT_MAX_BYTES,
        progress: bool = True,
    ) -> Posterior:
        """Run `warmup_steps` steps, then take `num_samples` draws `thin` steps apart.

        `loss()` returns the smooth part as a scalar; None means that there is none. Stored draws
        are thinned further to fit `max_bytes`. Warns of whatever the diagnostics find.
        """
        num_samples = arguments.count("num_samples", num_samples)
        warmup_steps = arguments.count("warmup_steps", warmup_steps, 0)
        thin = arguments.count("thin", thin)
        chain = SamplerChain(self, loss)
        store = DrawStore(chain.report(chain.positions()), max_bytes, num_samples)
        with Run(chain, progress, warmup_steps + num_samples * thin) as run:
            run.discard(warmup_steps)
            chain.thin = thin
            run.start_keeping(store, num_samples)
            run.keep(num_samples)
            posterior = run.posterior()
        warn_of(posterior.problems())
        return posterior

    def draws(self, loss: Loss, thin: int = 1) -> Iterator[dict[str, Tensor]]:
        """Endless draws, `thin` steps apart, each a dict of copies of the trainable parameters."""
        chain = SamplerChain(self, loss)
        chain.thin = arguments.count("thin", thin)

        def draw() -> dict[str, Tensor]:
            chain.advance(1, None, None)
            return {name: x[0].clone() for name, x in chain.report(chain.positions()).items()}

        return iter(draw, None)


def _require_samplable(name: str, p: Tensor) -> None:
    if p.is_complex() or p.layout != torch.strided:
        raise TypeError(f"parameter {name!r} must be a dense real tensor, got {p.dtype} {p.layout}")


def _grad(p: Tensor, x: Tensor) -> Tensor | None:
    return None if p.grad is None else p.grad.to(x.dtype).unsqueeze(0)


class SamplerChain(Chains):
    """A sampler and its loss as one chain for the driver."""

    def __init__(self, sampler: SPLASampler, loss: Loss) -> None:
        if loss is not None and not callable(loss):
            raise TypeError(f"loss must be a function of no arguments or None, got {loss!r}")
        self.sampler, self.loss, self.steps = sampler, loss, sampler.steps
        self.sites = {name: (p, group) for name, p, group in sampler._each() if p.requires_grad}
        if not self.sites:
            raise ValueError(_NOTHING_TRAINABLE)

    def positions(self) -> Sites:
        return {name: self.sampler._position(p) for name, (p, _) in self.sites.items()}

    def report(self, positions: Sites) -> Sites:
        return {name: x.to(self.sites[name][0].dtype) for name, x in positions.items()}

    def statistics(self, estimates: Mapping[str, Estimates]) -> dict[str, Statistics]:
        return {
            name: Statistics.of(estimates[name], p.dtype, group["temperature"])
            for name, (p, group) in self.sites.items()
        }

    @torch.no_grad()
    def add_slopes(self, sums: Sums) -> None:
        for stream, (name, x) in enumerate(self.positions().items()):
            p, group = self.sites[name]
            grad = _grad(p, x)
            scaled = None if grad is None else grad * _rule(group).grad_scale
            key = Key(self.sampler.seed, self.sampler.steps, stream)
            sums[name].add_slope(x, integrators.slope(x, scaled, self.sampler._terms[p], key))

    def step(self, sums: Sums | None) -> None:
        def closure() -> Tensor | None:
            for p, _ in self.sites.values():
                p.grad = None
            value = None if self.loss is None else require_scalar(self.loss())
            if value is not None and value.requires_grad:
                value.backward()
            if sums is not None:
                self.add_slopes(sums)
            return value

        self.sampler.step(closure)
        self.steps = self.sampler.steps
