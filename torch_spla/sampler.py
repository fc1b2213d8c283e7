"""SPLA as a `torch.optim.Optimizer`."""

import copy
import warnings
from collections.abc import Callable, Iterable, Iterator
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
from .terms.base import ProxTerm, term_list
from .training import checkpoint
from .training.collector import DrawCollector
from .training.groups import each_parameter, named, rule_of
from .training.registry import TermRegistry
from .training.sampler_chain import NOTHING_TRAINABLE, Loss, SamplerChain
from .training.state import ParameterStates, gradient
from .training.surroundings import Surroundings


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
        rule_of(defaults)
        self.term_registry = TermRegistry(term_list(terms))
        self.steps = 0
        super().__init__(named(params), defaults)
        self.seed = arguments.seed(seed)
        self.surroundings = Surroundings(seed_was_chosen=seed is not None)

    @property
    def parameter_states(self) -> ParameterStates:
        return ParameterStates(self.state)  # made anew, as torch replaces `state` when it loads one

    def __getstate__(self) -> dict[str, Any]:
        # Plain values under fixed keys, so that a pickle does not depend on the objects held.
        return super().__getstate__() | {
            "seed": self.seed,
            "steps": self.steps,
            "_seed_was_chosen": self.surroundings.seed_was_chosen,
            "_default_terms": self.term_registry.default,
            "_later_terms": self.term_registry.later,
            "_terms": self.term_registry.terms,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_terms" in state:  # `load_state_dict` comes through here too, without them
            held = (state.pop(key) for key in ("_default_terms", "_later_terms", "_terms"))
            self.term_registry = TermRegistry(*held)
            self.surroundings = Surroundings(state.pop("_seed_was_chosen"))
        super().__setstate__(state)

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that a run needs to go on bit for bit, beside the parameters and terms."""
        saved = super().state_dict()
        saved["state"] = copy.deepcopy(saved["state"])
        layout = self.term_registry.layout(self.param_groups)
        saved["param_groups"][0][checkpoint.KEY] = checkpoint.record(self.seed, self.steps, layout)
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load all of a state, or raise ValueError and change nothing. Register the terms first."""
        layout = self.term_registry.layout(self.param_groups)
        sizes = [len(group["params"]) for group in self.param_groups]
        saved = checkpoint.checked(state_dict, sizes, layout)
        groups = checkpoint.settings(state_dict, self.defaults)
        checkpoint.load_terms(saved, layout)
        super().load_state_dict({"state": {}, "param_groups": groups})
        states = checkpoint.parameter_states(state_dict)
        self.parameter_states.restore([p for _, p, _ in layout], states)
        self.seed, self.steps = saved["seed"], saved["steps"]
        self.surroundings.note_loaded_seed()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, got {type(param_group).__name__}")
        group = {**param_group, "params": named(param_group["params"])}
        terms = term_list(group.pop("terms", self.term_registry.default))
        rule_of(self.defaults | group)
        super().add_param_group(group)
        try:
            self.term_registry.admit_last(self.param_groups, terms)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def register(self, term: ProxTerm, params: Any = None) -> ProxTerm:
        """Apply `term`, after those already registered, to each of `params`; and return it.

        `params` is a tensor, a name, or several. None means each trainable parameter.
        """
        self.term_registry.register(self.param_groups, term, params)
        return term

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the parameters' `grad`; a missing one counts as zero."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        groups = self.param_groups
        rules = {id(group): rule_of(group) for group in groups}
        held = enumerate(each_parameter(groups))
        trainable = [(i, name, p, group) for i, (name, p, group) in held if p.requires_grad]
        if not trainable:
            warnings.warn(NOTHING_TRAINABLE, SamplingWarning, stacklevel=2)
        moves = any(rule.lr != 0 for rule in rules.values())
        if moves:
            self.seed = self.surroundings.common_seed(groups, self.seed, self.steps)
            self.surroundings.before_move()
        diverged = []
        with torch.no_grad():
            for stream, name, p, group in trainable:
                if not self._move(name, p, rules[id(group)], Key(self.seed, self.steps, stream)):
                    diverged.append(name)
        self.steps += moves
        if diverged:
            raise DivergenceError.at(self.steps, diverged[0])
        if moves:
            self.surroundings.after_move(groups)
        return loss

    def _move(self, name: str, p: Tensor, rule: Rule, key: Key) -> bool:
        """Step one parameter. False if it was seen not to be finite."""
        states = self.parameter_states
        x = states.position(p)
        velocity = states.velocity(p, x, rule)
        if rule.lr == 0 or not p.numel():
            return True
        grad = gradient(p, x)
        if (watched := self.surroundings.before_prox) is not None:
            watched[name] = integrators.before_prox(x, grad, rule, key)[0]
        finite = integrators.step_(x, grad, velocity, self.term_registry.terms[p], rule, key)
        if x.dtype != p.dtype:
            p.copy_(x[0])
        return finite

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
        self.surroundings.collectors.append(collector)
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
