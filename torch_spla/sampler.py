"""SPLA as a `torch.optim.Optimizer`."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from . import arguments, integrators
from .engine.driver import Run
from .errors import DivergenceError, SamplingWarning
from .kernels.randomness import Key
from .kernels.updates import Rule
from .posterior.draws import DEFAULT_MAX_BYTES, DrawStore
from .posterior.result import Posterior, warn_of
from .terms.base import ProxTerm, require_fit, require_term, term_list
from .training import checkpoint
from .training.collector import DrawCollector
from .training.replicas import Replicas, refuse_sharded
from .training.sampler_chain import NOTHING_TRAINABLE, Loss, SamplerChain

_PICKLED = ("seed", "steps", "_seed_was_chosen", "_terms", "_default_terms", "_later_terms")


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
        self.seed, self._seed_was_chosen = arguments.seed(seed), seed is not None
        self._forget_surroundings()

    def _forget_surroundings(self) -> None:
        """Like torch's hooks, these belong to one process and are not copied."""
        self._collectors: list[DrawCollector] = []
        self._before_prox: dict[str, Tensor] | None = None  # `theory` asks for y_0 with a dict
        self._replicas: Replicas | None = None
        self._knows_replicas = False

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {name: getattr(self, name) for name in _PICKLED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_collectors" not in vars(self):  # `load_state_dict` comes through here too
            self._forget_surroundings()

    def _layout(self) -> checkpoint.Layout:
        return [(name, p, self._terms[p]) for name, p, _ in self._each()]

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that a run needs to go on bit for bit, beside the parameters and terms."""
        saved = super().state_dict()
        saved["state"] = copy.deepcopy(saved["state"])
        record = checkpoint.record(self.seed, self.steps, self._layout())
        saved["param_groups"][0][checkpoint.KEY] = record
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load all of a state, or raise ValueError and change nothing. Register the terms first."""
        layout = self._layout()
        sizes = [len(group["params"]) for group in self.param_groups]
        saved = checkpoint.checked(state_dict, sizes, layout)
        foreign = (checkpoint.KEY, "param_names")  # names change when a module is wrapped
        groups = [
            self.defaults | {key: value for key, value in group.items() if key not in foreign}
            for group in state_dict["param_groups"]
        ]
        for group in groups:
            _rule(group)
        checkpoint.load_terms(saved, layout)
        super().load_state_dict({"state": {}, "param_groups": groups})
        for (_, p, _), state in zip(layout, checkpoint.parameter_states(state_dict), strict=True):
            if state:
                self.state[p] = checkpoint.restored_state(p, state)
        self.seed, self.steps = saved["seed"], saved["steps"]
        self._seed_was_chosen, self._knows_replicas = True, False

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
                    require_fit(term, name, p.shape)
            names = [name for name, _, _ in self._each()]
            if len(set(names)) < len(names) or len({p for _, p in added}) < len(added):
                raise ValueError("params lists a tensor or a name twice")
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        for _, p in added:
            self._terms[p] = list(terms)
            for term in terms:
                term.follow(p)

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
        names = {p: name for name, p in held.items()}
        for p in chosen:
            if p.requires_grad or params is not None:
                require_fit(term, names[p], p.shape)
        for p in dict.fromkeys(chosen):
            self._terms[p].append(term)
            term.follow(p)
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
            warnings.warn(NOTHING_TRAINABLE, SamplingWarning, stacklevel=2)
        moves = any(rule.lr != 0 for rule in rules.values())
        if moves:
            self._before_move()
        diverged = []
        with torch.no_grad():
            for stream, name, p, group in trainable:
                rule, x = rules[id(group)], self._position(p)
                velocity = self._velocity(p, x, rule)
                if rule.lr == 0 or not p.numel():
                    continue
                key, grad = Key(self.seed, self.steps, stream), _grad(p, x)
                if self._before_prox is not None:
                    self._before_prox[name] = integrators.before_prox(x, grad, rule, key)[0]
                if not integrators.step_(x, grad, velocity, self._terms[p], rule, key):
                    diverged.append(name)
                if x.dtype != p.dtype:
                    p.copy_(x[0])
        self.steps += moves
        if diverged:
            raise DivergenceError.at(self.steps, diverged[0])
        if moves:
            self._after_move()
        return loss

    def _before_move(self) -> None:
        if not self._knows_replicas:
            self._replicas = Replicas.of(self._terms)
            if self._replicas is not None:
                self.seed = self._replicas.common_seed(self.seed, self._seed_was_chosen, self.steps)
            self._knows_replicas = True
        self._collectors = [collector for collector in self._collectors if collector.active]
        for collector in self._collectors:
            collector._before_step()

    def _after_move(self) -> None:
        if self._replicas is not None:
            self._replicas.check({name: p.detach() for name, p, _ in self._each()})
        for collector in self._collectors:
            collector._after_step()

    def _slope(self, p: Tensor, group: Any, stream: int) -> tuple[Tensor, integrators.Slope]:
        x = self._position(p)
        grad = _grad(p, x)
        scaled = None if grad is None else grad * _rule(group).grad_scale
        return x, integrators.slope(x, scaled, self._terms[p], Key(self.seed, self.steps, stream))

    def collect(
        self,
        module: torch.nn.Module | None = None,
        *,
        warmup_steps: int = 0,
        thin: int = 1,
        max_bytes: int = DEFAULT_MAX_BYTES,
    ) -> DrawCollector:
        """From now on, after `warmup_steps` calls of `step`, keep a draw at every `thin`-th.

        With a `module`, draws carry its names and its floating-point buffers, as
        `average_predictions` needs. `posterior()` of the result gives the draws at any time.
        """
        collector = DrawCollector(SamplerChain(self, None), module, warmup_steps, thin, max_bytes)
        self._collectors.append(collector)
        return collector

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
            run.start_keeping(store)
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
    refuse_sharded(name, p)
    if p.is_complex() or p.layout != torch.strided:
        raise TypeError(f"parameter {name!r} must be a dense real tensor, got {p.dtype} {p.layout}")


def _grad(p: Tensor, x: Tensor) -> Tensor | None:
    return None if p.grad is None else p.grad.to(x.dtype).unsqueeze(0)
