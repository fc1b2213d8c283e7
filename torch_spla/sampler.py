"""SPLA as a `torch.optim.Optimizer`."""

import copy
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from . import arguments
from .adaptation.auto_lr import DEFAULT_WARMUP, AutoLRAdapter
from .errors import DivergenceError, SamplingWarning
from .kernels.randomness import Key
from .kernels.updates import Rule
from .mcmc import integrators
from .mcmc.chains import Spacing
from .posterior.draws import DEFAULT_MAX_BYTES, DrawStore
from .posterior.result import Posterior, warn_of
from .run.driver import Run
from .run.options import AUTO
from .terms.base import ProxTerm, term_list
from .training import checkpoint
from .training.collector import DrawCollector
from .training.groups import each_parameter, named, rule_of, with_numeric_lr
from .training.observers import StepObservers
from .training.pitfalls import warn_of_a_sum
from .training.registry import TermRegistry
from .training.sampler_chain import NOTHING_TRAINABLE, Loss, SamplerChain
from .training.shards import Shard, is_sharded
from .training.state import ParameterStates, as_real, gradient


class SPLASampler(torch.optim.Optimizer):
    """Samples exp(-(F + G_1 + ... + G_n) / temperature): F is the loss, each G_i a `ProxTerm`.

    With `lr="auto"` the first `warmup_steps` steps find a mode and a step size for each element.
    With a numeric `lr` and no momentum, a step is Algorithm 1 of Salim, Kovalev and Richtarik:

        x <- prox_n o ... o prox_1 (x - lr * grad F(x) + sqrt(2 * lr * temperature) * noise)

    With a momentum in [0, 1) the same prox chain is the force of a BAOAB step. That mixes faster
    at the same cost, but the paper's theorem does not cover it.

    Args:
        params: whatever `torch.optim` takes, or a dict of name -> tensor. A group may have its own
            `lr`, `momentum`, `temperature`, `num_data` and `terms`.
        lr: the step size, or "auto". A group then has `lr=1`, which a scheduler may scale.
        terms: applied, in order, to each trainable parameter whose group has no `terms`.
        momentum: None, or a number in [0, 1). Under "auto", None means 0.98.
        temperature: 1 samples the posterior and 0 finds its mode.
        num_data: says that the loss is a mean over a mini-batch of this many rows in all. Its
            gradient is multiplied by `num_data`; the terms are not.
        seed: fixes the noise and the terms' randomness. None takes one from torch's generator.
        warmup_steps: no draw is kept from them. Under "auto" 2,000 by default; make it about 40%
            of the run.
    """

    def __init__(
        self,
        params: Any,
        lr: float | str = AUTO,
        terms: ProxTerm | Iterable[ProxTerm] = (),
        momentum: float | None = None,
        temperature: float = 1.0,
        num_data: int | None = None,
        seed: int | None = None,
        *,
        warmup_steps: int | None = None,
    ) -> None:
        defaults = with_numeric_lr({"lr": lr, "momentum": momentum, "temperature": temperature})
        defaults["num_data"] = num_data
        rule_of(defaults)
        self.term_registry = TermRegistry(term_list(terms))
        self.steps = 0
        self.adapter = AutoLRAdapter(
            0 if warmup_steps is None else arguments.count("warmup_steps", warmup_steps, 0)
        )
        self.observers = StepObservers(seed_was_chosen=seed is not None)
        super().__init__(named(params), defaults)
        self.seed = arguments.seed(seed)
        if warmup_steps == 0 and self.warmup_steps:
            raise ValueError("lr='auto' needs warmup_steps above 0, in which to find its steps")

    @property
    def warmup_steps(self) -> int:
        return self.adapter.warmup_steps

    @property
    def parameter_states(self) -> ParameterStates:
        return ParameterStates(self.state)  # made anew, as torch replaces `state` when it loads one

    def __getstate__(self) -> dict[str, Any]:
        # Plain values under fixed keys, so that a pickle does not depend on the objects held.
        return super().__getstate__() | {
            "seed": self.seed,
            "steps": self.steps,
            "_tuner": self.adapter.state_dict(),
            "_seed_was_chosen": self.observers.seed_was_chosen,
            "_default_terms": self.term_registry.default,
            "_later_terms": self.term_registry.later,
            "_terms": self.term_registry.terms,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_terms" in state:  # `load_state_dict` comes through here too, without them
            held = (state.pop(key) for key in ("_default_terms", "_later_terms", "_terms"))
            self.term_registry = TermRegistry(*held)
            self.adapter = (
                AutoLRAdapter.from_state(state.pop("_tuner"))
                if "_tuner" in state
                else AutoLRAdapter(0)
            )
            self.observers = StepObservers(state.pop("_seed_was_chosen"))
        super().__setstate__(state)

    def state_dict(self) -> dict[str, Any]:
        """A copy of all that a run needs to go on bit for bit, beside the parameters and terms."""
        with self.register_state_dict_post_hook(SPLASampler._complete, prepend=True):
            return super().state_dict()

    def _complete(self: Any, saved: dict[str, Any]) -> None:
        """As the first hook, so that users' hooks see all of it."""
        saved["state"] = copy.deepcopy(saved["state"])
        layout = self.term_registry.layout(self.param_groups)
        ours = checkpoint.record(self.seed, self.steps, layout, self.adapter)
        saved["param_groups"][0][checkpoint.KEY] = ours

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load all of a state, or raise ValueError and change nothing. Register the terms first."""
        state_dict = copy.copy(state_dict)
        for hook in self._optimizer_load_state_dict_pre_hooks.values():
            changed = hook(self, state_dict)
            state_dict = state_dict if changed is None else changed
        layout = self.term_registry.layout(self.param_groups)
        sizes = [len(group["params"]) for group in self.param_groups]
        saved = checkpoint.checked(state_dict, sizes, layout)
        groups, tuner = checkpoint.settings(state_dict, self.defaults), checkpoint.tuner_of(saved)
        checkpoint.load_terms(saved, layout)
        for group, own in zip(groups, self.param_groups, strict=True):
            group.update({key: own[key] for key in ("params", "param_names") if key in own})
        self.__setstate__({"state": defaultdict(dict), "param_groups": groups, "adapter": tuner})
        states = checkpoint.parameter_states(state_dict)
        self.parameter_states.restore([p for _, p, _ in layout], states)
        self.seed, self.steps = saved["seed"], saved["steps"]
        self.observers.note_loaded_seed()
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, got {type(param_group).__name__}")
        group = with_numeric_lr({**param_group, "params": named(param_group["params"])})
        if "lr" in group and "auto" in self.defaults:
            group.setdefault("auto", False)
        terms = term_list(group.pop("terms", self.term_registry.default))
        rule_of(self.defaults | group)
        super().add_param_group(group)
        try:
            self.term_registry.admit_last(self.param_groups, terms)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        if group.get("auto") and not self.adapter.warmup_steps:
            self.adapter.warmup_steps = DEFAULT_WARMUP
        self.observers.keys.check(group)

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
        self._step()
        return loss

    @torch._disable_dynamo  # its kernels and its counters are nothing that a graph could hold
    def _step(self) -> None:
        groups = self.param_groups
        rules = {id(group): rule_of(group) for group in groups}
        held = enumerate(each_parameter(groups))
        trainable = [(i, name, p, group) for i, (name, p, group) in held if p.requires_grad]
        if not trainable:
            warnings.warn(NOTHING_TRAINABLE, SamplingWarning, stacklevel=5)
        moves = any(rule.lr != 0 for rule in rules.values())
        if moves:
            self.seed = self.observers.common_seed(groups, self.seed, self.steps)
            self.observers.before_move(groups)
        diverged = []
        with torch.no_grad():
            for stream, name, p, group in trainable:
                key = Key(self.seed, self.steps, stream)
                if not self._move(name, p, rules[id(group)], bool(group.get("auto")), key):
                    diverged.append(name)
            self.adapter.end_step()
        self.steps += moves
        if diverged:
            raise DivergenceError.at(self.steps, diverged[0])
        if moves:
            self.observers.after_move(groups)

    def _move(self, name: str, p: Tensor, rule: Rule, is_auto: bool, key: Key) -> bool:
        """Step one parameter. False if it was seen not to be finite."""
        states, terms, padding = (
            self.parameter_states,
            self.term_registry.terms[p],
            self.observers.padding,
        )
        x = states.position(p)
        velocity = states.get(p, "velocity") if is_auto or rule.momentum is not None else None
        curvature = states.get(p, "curvature") if is_auto else None
        if rule.lr == 0 or not p.numel():
            return True
        grad, shared = gradient(p, x), None
        if is_sharded(p):
            shard = self.observers.shards[p] = self.observers.shards.get(p) or Shard(p)
            key, terms = key._replace(offset=shard.offset), shard.terms(terms)
            shared = (as_real(p).numel(), shard.total)
        if (watched := self.observers.before_prox) is not None:
            watched[name] = integrators.before_prox(x, grad, rule, key)[0]
        with padding.holding(p, x, grad) if p in padding.rows else nullcontext():
            if velocity is not None and curvature is not None:
                finite = self.adapter.move(x, grad, (velocity, curvature), terms, rule, key, shared)
            else:
                finite = integrators.step_(x, grad, velocity, terms, rule, key)
        states.write_back(p, x)
        return finite

    def collect(
        self,
        module: torch.nn.Module | None = None,
        *,
        warmup_steps: int = 0,
        thin: int = 1,
        max_bytes: int = DEFAULT_MAX_BYTES,
        folder: str | os.PathLike[str] | None = None,
    ) -> DrawCollector:
        """From now on, after `warmup_steps` calls of `step`, keep a draw at every `thin`-th.

        With a `module`, draws carry its names and its floating-point buffers, as
        `average_predictions` needs. `posterior()` of the result gives the draws at any time.
        The sampler's own warm-up is always left out. With a `folder`, each draw is a file there,
        and those that it already holds are kept.
        """
        chain = SamplerChain(self, None, module)
        collector = DrawCollector(chain, warmup_steps, thin, max_bytes, folder)
        if chain.is_auto and chain.has_hidden_layers and self.param_groups[0]["num_data"] is None:
            warn_of_a_sum()
        self.observers.padding.note(module.modules() if module is not None else ())
        self.observers.collectors.append(collector)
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
        warmup_steps = max(warmup_steps, self.warmup_steps - self.steps)
        thin = arguments.count("thin", thin)
        chain = SamplerChain(self, loss)
        store = DrawStore(chain.report(chain.positions()), max_bytes, num_samples)
        with Run(chain, progress, warmup_steps + num_samples * thin) as run:
            run.discard(warmup_steps)
            run.start_keeping(store, Spacing(thin))
            run.keep(num_samples)
            posterior = run.posterior()
        warn_of(posterior.problems())
        return posterior

    def draws(self, loss: Loss, thin: int = 1) -> Iterator[dict[str, Tensor]]:
        """Endless draws, `thin` steps apart, each a dict of copies of the trainable parameters."""
        chain = SamplerChain(self, loss)
        spacing = Spacing(arguments.count("thin", thin))

        def draw() -> dict[str, Tensor]:
            for _ in range(self.warmup_steps - self.steps):
                chain.step(None)
            chain.advance(1, spacing, None, None)
            return {name: x[0].clone() for name, x in chain.report(chain.positions()).items()}

        return iter(draw, None)
