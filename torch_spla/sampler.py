"""SPLA as a `torch.optim.Optimizer`."""

import copy
import os
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TypeVar, overload

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT, StateDict

from . import arguments
from .adaptation.auto_lr import AutoLRAdapter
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
from .training.adaptive_step import adaptive_step_
from .training.collector import DrawCollector
from .training.groups import Group, as_named_pairs, each_parameter, rule_of, with_numeric_lr
from .training.observers import StepObservers
from .training.padding import PaddingRows
from .training.pitfalls import warn_of_missing_num_data
from .training.registry import ParameterSelection, TermRegistry
from .training.replicas import Replicas
from .training.sampler_chain import NOTHING_TRAINABLE, Loss, SamplerChain
from .training.shards import Shard, is_sharded
from .training.state import ParameterStates, gradient

T = TypeVar("T")


class SPLASampler(torch.optim.Optimizer):
    """The stochastic proximal Langevin algorithm (SPLA), with the interface of an optimizer.

    It samples exp(-(F + G_1 + ... + G_n) / T), where F is the loss, each G_i is a `ProxTerm` and T
    is the temperature. There is no Metropolis correction. Below, P = prox_n o ... o prox_1, each
    prox with step size `lr`, and the noise is standard normal.

    With a numeric `lr` and no momentum, a step is Algorithm 1 of Salim, Kovalev and Richtárik
    (NeurIPS 2019):

        x <- P(x - lr * grad F(x) + sqrt(2 * lr * T) * noise)

    With a momentum b, the same proxes give the force of a BAOAB step (Leimkuhler and Matthews 2013)
    with velocity w. That mixes faster at the same cost, but the paper's theorem does not cover it:

        a <- w + P(x - lr * grad F(x)) - x
        w <- b * a + sqrt((1 - b^2) * lr * T / 2) * noise
        x <- x + a + w

    With `lr="auto"` the first half of warm-up is Adam. BAOAB follows, in which each element has

        lr = 0.1^2 * T / (2 * v),  v = running mean of (grad F)^2 + T * (the prior's precision)

    and its gradient is clipped at 5 * sqrt(v). After warm-up v is frozen.

    Constraints are left out of P and act last: by reflection, or at T = 0 by projection.

    Args:
        params: whatever `torch.optim` takes, or a dict of name -> tensor. A group may have its own
            `lr`, `momentum`, `temperature`, `num_data` and `terms`.
        lr: the step size, or "auto". A group then has `lr=1`, which a scheduler may scale.
        terms: applied, in order, to each trainable parameter whose group has no `terms`.
        momentum: None, or a number in [0, 1). Under "auto", None means 0.98.
        temperature: 1 samples the posterior and 0 finds its mode.
        num_data: the number of rows in the data set, if the loss is a mean over a mini-batch. Its
            gradient is multiplied by `num_data`; the terms are not.
        seed: fixes the noise and the terms' randomness. None takes one from torch's generator.
        warmup_steps: the first steps, which give no draws. Under "auto" 2,000 by default; make it
            about 40% of the run.

    Attributes:
        seed: the seed in use.
        steps: the number of steps taken.

    Raises:
        TypeError: if an argument has the wrong type, or a parameter is sparse or sharded in a way
            that is not supported.
        ValueError: if a setting is out of range, or a term does not fit its parameter.

    Example:
        >>> import torch
        >>> from torch_spla import L1, SPLASampler
        >>> x = torch.zeros(1000, requires_grad=True)
        >>> sampler = SPLASampler([x], lr=0.05, terms=L1(1.0), seed=0)
        >>> for _ in range(200):
        ...     sampler.zero_grad()
        ...     ((x - 5).square().sum() / 2).backward()
        ...     sampler.step()
        >>> round(x.mean().item()), round(x.std().item())  # the prior moves the mean from 5 to 4
        (4, 1)
    """

    def __init__(
        self,
        params: ParamsT | Mapping[str, Tensor],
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
        rule_of(defaults)  # raises if a setting is invalid
        self.term_registry = TermRegistry(term_list(terms))
        self.steps = 0
        self.adapter = AutoLRAdapter(
            0 if warmup_steps is None else arguments.count("warmup_steps", warmup_steps, 0)
        )
        self._init_process_state(seed_was_chosen=seed is not None)
        super().__init__(as_named_pairs(params), defaults)
        self.seed = arguments.seed(seed)
        if warmup_steps == 0 and self.warmup_steps:
            raise ValueError("lr='auto' needs warmup_steps above 0, in which to find its steps")

    def _init_process_state(self, seed_was_chosen: bool) -> None:
        """Create the parts that belong to this process, and are not copied or pickled."""
        self.observers = StepObservers()
        self._replicas = Replicas(seed_was_chosen)
        self._padding = PaddingRows()
        self._shards: dict[Tensor, Shard] = {}

    @property
    def warmup_steps(self) -> int:
        """The number of initial steps that give no draw."""
        return self.adapter.warmup_steps

    @property
    def parameter_states(self) -> ParameterStates:
        """A view of `state`. It is not cached, since loading a state dict replaces `state`."""
        return ParameterStates(self.state)

    def __getstate__(self) -> StateDict:
        # Plain values under fixed keys, so that a pickle does not depend on the internal classes.
        return super().__getstate__() | {
            "seed": self.seed,
            "steps": self.steps,
            "_tuner": self.adapter.state_dict(),
            "_seed_was_chosen": self._replicas.seed_was_chosen,
            "_default_terms": self.term_registry.default,
            "_later_terms": self.term_registry.universal,
            "_terms": self.term_registry.terms,
        }

    def __setstate__(self, state: StateDict) -> None:
        state = dict(state)
        if "_terms" in state:  # `load_state_dict` calls this too, without these keys
            terms = (state.pop(key) for key in ("_default_terms", "_later_terms", "_terms"))
            self.term_registry = TermRegistry(*terms)
            saved = state.pop("_tuner", None)  # the first release had none
            self.adapter = AutoLRAdapter(0) if saved is None else AutoLRAdapter.from_state(saved)
            self._init_process_state(state.pop("_seed_was_chosen"))
        super().__setstate__(state)

    def state_dict(self) -> StateDict:
        """The sampler's state, for a checkpoint.

        Returns:
            A copy of all that a run needs to continue bit for bit, except the parameters and the
            terms' settings.
        """

        def add_record(_: torch.optim.Optimizer, saved: StateDict) -> None:
            saved["state"] = copy.deepcopy(saved["state"])
            layout = self.term_registry.layout(self.param_groups)
            record = checkpoint.make_record(self.seed, self.steps, layout, self.adapter)
            saved["param_groups"][0][checkpoint.KEY] = record

        # As the first hook, so that the user's hooks see the complete state.
        with self.register_state_dict_post_hook(add_record, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Resume from a checkpoint. Register the terms first.

        Args:
            state_dict: the `state_dict()` of a sampler with the same groups, shapes and terms.

        Raises:
            ValueError: if the state does not fit. Nothing is changed then.
        """
        state_dict = copy.copy(state_dict)
        for pre_hook in self._optimizer_load_state_dict_pre_hooks.values():
            changed = pre_hook(self, state_dict)
            state_dict = state_dict if changed is None else changed
        layout = self.term_registry.layout(self.param_groups)
        sizes = [len(group["params"]) for group in self.param_groups]
        record = checkpoint.validated_record(state_dict, sizes, layout)
        groups = checkpoint.restored_groups(state_dict, self.defaults, self.param_groups)
        adapter = checkpoint.restored_adapter(record)
        checkpoint.load_terms(record, layout)  # the last call that may refuse the state
        self.__setstate__({"state": defaultdict(dict), "param_groups": groups})
        states = checkpoint.parameter_states(state_dict)
        self.parameter_states.restore([p for _, p, _ in layout], states)
        self.adapter, self.seed, self.steps = adapter, record["seed"], record["steps"]
        self._replicas.note_loaded_seed()
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def add_param_group(self, param_group: Group) -> None:
        """Add parameters to sample, or raise and change nothing.

        Args:
            param_group: a dict of `params`, and any of `lr`, `momentum`, `temperature`, `num_data`
                and `terms`.

        Raises:
            TypeError: if it is not a dict, or an entry has the wrong type.
            ValueError: if a setting is out of range, a tensor or a name is repeated, or a term does
                not fit its parameter.
        """
        if not isinstance(param_group, dict):
            raise TypeError(f"param_group must be a dict, got {type(param_group).__name__}")
        group = with_numeric_lr({**param_group, "params": as_named_pairs(param_group["params"])})
        if "lr" in group and "auto" in self.defaults:
            group.setdefault("auto", False)
        terms = term_list(group.pop("terms", self.term_registry.default))
        rule_of(self.defaults | group)
        super().add_param_group(group)
        try:
            self.term_registry.add_last_group(self.param_groups, terms)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        if group.get("auto"):
            self.adapter.ensure_warmup()
        self.observers.unknown_keys.check(group)

    def register(self, term: ProxTerm, params: ParameterSelection = None) -> ProxTerm:
        """Apply a term to some parameters, after the terms that they already have.

        Args:
            term: the term. It acts on each of the parameters separately.
            params: a tensor, a name, or several. None means each trainable parameter.

        Returns:
            `term`.

        Raises:
            TypeError: if `term` is not a `ProxTerm`, or cannot act on a sharded parameter.
            ValueError: if `params` is empty or not the sampler's, or the term does not fit a shape.
        """
        self.term_registry.register(self.param_groups, term, params)
        return term

    @overload
    def step(self, closure: None = None) -> None: ...

    @overload
    def step(self, closure: Callable[[], T]) -> T: ...

    def step(self, closure: Callable[[], T] | None = None) -> T | None:
        """Take one step, using the parameters' `grad`. A missing one counts as zero.

        Args:
            closure: called first, with gradients enabled, to compute the loss and its gradients.

        Returns:
            What `closure` returned, or None.

        Raises:
            DivergenceError: if a parameter is seen not to be finite.
            RuntimeError: if the replicas of `DistributedDataParallel` differ.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._step()
        return loss

    @torch._disable_dynamo  # torch.compile cannot trace the kernels or the step counters
    def _step(self) -> None:
        groups = self.param_groups
        rules = {id(group): rule_of(group) for group in groups}
        indexed = enumerate(each_parameter(groups))
        trainable = [(i, name, p, group) for i, (name, p, group) in indexed if p.requires_grad]
        if not trainable:
            warnings.warn(NOTHING_TRAINABLE, SamplingWarning, stacklevel=5)
        moves = any(rule.lr != 0 for rule in rules.values())  # a step at lr=0 does not count
        if moves:
            self.seed = self._replicas.common_seed(groups, self.seed, self.steps)
            self._padding.search_once([p for group in groups for p in group["params"]])
            self.observers.before_step(groups)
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
            self._replicas.check_in_sync(groups)
            self.observers.after_step()

    def _move(self, name: str, p: Tensor, rule: Rule, is_auto: bool, key: Key) -> bool:
        """Step one parameter. Returns False if it is known not to be finite."""
        states, terms = self.parameter_states, self.term_registry.terms[p]
        x = states.position(p)
        velocity = states.get(p, "velocity") if is_auto or rule.momentum is not None else None
        curvature = states.get(p, "curvature") if is_auto else None
        if rule.lr == 0 or not p.numel():
            return True
        grad, shard = gradient(p, x), None
        if is_sharded(p):
            shard = self._shards[p] = self._shards.get(p) or Shard(p)
            key, terms = key._replace(offset=shard.offset), shard.local_terms(terms)
        self.observers.before_move(name, x, grad, rule, key)
        with self._padding.preserved(p, x, grad):
            if velocity is not None and curvature is not None:
                state = (velocity, curvature)
                is_finite = adaptive_step_(self.adapter, x, grad, state, terms, rule, key, shard)
            else:
                is_finite = integrators.step_(x, grad, velocity, terms, rule, key)
        states.write_back(p, x)
        return is_finite

    def collect(
        self,
        module: torch.nn.Module | None = None,
        *,
        warmup_steps: int = 0,
        thin: int = 1,
        max_bytes: int = DEFAULT_MAX_BYTES,
        folder: str | os.PathLike[str] | None = None,
    ) -> DrawCollector:
        """Start keeping draws from the calls of `step` that follow.

        Args:
            module: if given, the draws carry its names and its floating-point buffers, as
                `average_predictions` needs.
            warmup_steps: steps from now that give no draw. The sampler's own warm-up never does.
            thin: steps from one draw to the next.
            max_bytes: memory for the draws. When it is full, every second draw is dropped.
            folder: store each draw as a file there instead. Draws that it already holds are kept.

        Returns:
            A collector, whose `posterior()` gives the draws at any time.

        Raises:
            TypeError: if an argument has the wrong type.
            ValueError: if a setting is out of range, nothing is trainable, `module` has none of the
                parameters, or `folder` holds draws of other shapes.
        """
        chain = SamplerChain(self, None, module)
        collector = DrawCollector(chain, warmup_steps, thin, max_bytes, folder)
        if chain.is_auto and chain.has_hidden_layers and self.param_groups[0]["num_data"] is None:
            warn_of_missing_num_data()
        self._padding.add_modules(module.modules() if module is not None else ())
        self.observers.add_collector(collector)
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
        """Run the chain for a fixed number of draws, and warn of whatever the diagnostics find.

        Args:
            loss: `loss()` returns the smooth part F as a scalar. None means that there is none.
            num_samples: the number of draws.
            warmup_steps: steps before the first draw; at least the rest of the sampler's warm-up.
            thin: steps from one draw to the next.
            max_bytes: memory for the draws. They are thinned further to fit.
            progress: whether to show progress.

        Returns:
            A posterior of one chain, with a site for each trainable parameter.

        Raises:
            TypeError: if an argument has the wrong type, or `loss()` is not a scalar tensor.
            ValueError: if a setting is out of range, or nothing is trainable.
            DivergenceError: if a parameter stops being finite. Like a `KeyboardInterrupt`, it
                carries the draws so far as `posterior`.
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
        """Run the chain on demand, after what is left of the sampler's warm-up.

        Args:
            loss: `loss()` returns the smooth part F as a scalar. None means that there is none.
            thin: steps from one draw to the next.

        Returns:
            An endless iterator of dicts, each with copies of the trainable parameters by name.

        Raises:
            TypeError: if an argument has the wrong type.
            ValueError: if `thin` is below 1, or nothing is trainable.
        """
        chain = SamplerChain(self, loss)
        spacing = Spacing(arguments.count("thin", thin))

        def draw() -> dict[str, Tensor]:
            for _ in range(self.warmup_steps - self.steps):
                chain.step(None)
            chain.advance(1, spacing, None, None)
            return {name: x[0].clone() for name, x in chain.report(chain.positions()).items()}

        return iter(draw, None)
