"""What `sample` runs on: a loss written for one chain, evaluated for all of them."""

import math
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import torch
from torch import Tensor

from ..errors import PerformanceWarning
from ..kernels.backend import uses_numba
from ..terms.base import ProxTerm
from ..tracing.compiled import Compiled
from ..tracing.python_state import changes_state
from ..tracing.rewrites import Rewrites
from ..tracing.tape import Untraceable, users_line
from .chains import Info, Sites, chains_innermost, require_scalar
from .prox_steps import recognise_constraint
from .trace_check import REFUSALS as REFUSALS
from .traced_gradient import BatchedTracedGradient, BatchSource, TracedGradient

Gradients = dict[str, Tensor | None]  # None stands for zeros
Mapped = TypeVar("Mapped", Tensor, Sites)
_LARGE = 2048  # elements, above which a plain loss is traced for all chains at once
_MAPPED_TOLERANCE = 1e-2  # relative, between `vmap` and a loop; a Cholesky loses many digits
_REPEATS = 3  # two small mini-batches can be equal by chance


def dense(grads: Mapping[str, Tensor | None], x: Sites) -> Sites:
    return {n: torch.zeros_like(x[n]) if grad is None else grad for n, grad in grads.items()}


def loop_chains(function: Callable[[Sites], Mapped], x: Sites) -> Mapped:
    """What `vmap(function)(x)` returns, for a function that gives a tensor or a dict of them."""
    rows = zip(*(value.contiguous().unbind() for value in x.values()), strict=True)
    results = [function(dict(zip(x, row, strict=True))) for row in rows]
    if isinstance(results[0], dict):
        return {name: torch.stack([result[name] for result in results]) for name in results[0]}
    return torch.stack(results)


def differentiate(function: Callable[[Sites], Tensor], x: Sites) -> tuple[Tensor, Gradients]:
    """The value of `function` at each chain, and its gradient."""
    leaves = {name: value.detach().requires_grad_() for name, value in x.items()}
    with torch.enable_grad():
        values = function(leaves)
        if not values.requires_grad:
            return values, dict.fromkeys(leaves)
        # autograd.grad, as backward would fill the `grad` of the user's other tensors.
        grads = torch.autograd.grad(values.sum(), [*leaves.values()], allow_unused=True)
    return values.detach(), dict(zip(leaves, grads, strict=True))


def _are_alike(mapped: tuple[Tensor, Gradients], alone: tuple[Tensor, Gradients], x: Sites) -> bool:
    """Whether copies of the one chain `x` gave under `vmap` what it gives alone."""
    sides = ([values, *dense(grads, x).values()] for values, grads in (mapped, alone))
    for ours, theirs in zip(*sides, strict=True):
        scale = 1 + theirs.abs() + _MAPPED_TOLERANCE * theirs.square().mean().sqrt()
        if ((ours - theirs).abs() > _MAPPED_TOLERANCE * scale).any():
            return False
    return True


class Target:
    """exp(-loss - terms) over named sites."""

    randomness = "different"  # each chain draws its own mini-batch, so chains stay independent
    is_model = False  # a model is traced for one chain, whatever its size
    subsampled_rows = 0  # the size of the largest sub-sampled plate

    def __init__(self, loss: Callable[[Sites], Tensor] | None, terms: dict[str, list[ProxTerm]]):
        self.loss, self.terms, self.vectorised = loss, terms, True
        self.kinked: set[str] = set()  # sites in which the loss itself is known not to be smooth
        self.traced: TracedGradient | None = None
        self.batches: BatchSource | None = None  # inputs of the loss besides the sites
        self.settings: Sites = {}  # more such inputs, which define the coordinates of the chains
        self._needs_rows = False  # each chain's elements side by side, as `view_as_complex` does
        self._saw_cut = False
        self._needs_rewrites = True  # they slow each operation, so `vmap` is first tried without
        self.path = "eager"  # how the gradient is evaluated, and why

    @property
    def compiled(self) -> Compiled | None:
        """What maps `x[elements, chains]` to the loss and its gradient, with no other input."""
        return None if self.traced is None else self.traced.compiled

    @contextmanager
    def holding_batches(self, rows: int) -> Iterator[None]:
        """Inside, `evaluate` uses one fixed subset of about `rows` rows, scaled to all the data.

        Only a target with sub-sampled plates has such rows. `gradient` still draws its batches.
        """
        yield

    def _scalar(self, x: Sites) -> Tensor:
        assert self.loss is not None
        if not self._needs_rewrites:
            return require_scalar(self.loss(x))
        with Rewrites() as rewrites:
            value = self.loss(x)
        self._saw_cut |= rewrites.saw_cut
        return require_scalar(value)

    def may_miss_gradient(self, x: Sites) -> bool:
        """Whether the loss may hide a part from autograd, and is steady enough to find out."""
        one = {name: value[:1] for name, value in x.items()}
        return (self._saw_cut or not self.vectorised) and not self._varies_between_calls(one)

    def prepare_terms(self, x: Sites) -> None:
        """Move the terms to the sites' device, and recognise users' constraints."""
        for name, terms in self.terms.items():
            for term in terms:
                term.follow(x[name])
            terms[:] = [recognise_constraint(term, x[name][0]) for term in terms]

    def check_start(self, x: Sites) -> None:
        """Check the loss at the first chain of `x`."""
        one = {name: value[:1] for name, value in x.items()}
        grads = self.exact_gradient(one, vectorised=False)
        for name, grad in grads.items():
            if grad is None and not self.terms[name]:
                raise ValueError(
                    f"neither the loss nor any term depends on {name!r}, so it has no posterior"
                )
            if grad is not None and not grad.isfinite().all():
                raise ValueError("the loss or its gradient is not finite at the initial values")

    def choose_path(self, x: Sites, num_chains: int, max_steps: int, progress: bool) -> None:
        """Find the fastest right way to evaluate many chains, from the one chain `x`."""
        try:
            self._require_pure_loss(x)
            if self.is_model or sum(value.numel() for value in x.values()) <= _LARGE:
                self.traced = TracedGradient(
                    self._scalar, x, num_chains, max_steps, progress, self.batches, self.settings
                )
            else:
                many = {
                    n: chains_innermost(v.expand(num_chains, *v.shape[1:])) for n, v in x.items()
                }
                mapped = torch.func.vmap(self._scalar, randomness=self.randomness)
                self.traced = BatchedTracedGradient(mapped, self._by_autograd, many)
            self.path = self.traced.description
        except Untraceable as obstacle:
            self.run_eagerly(x, str(obstacle))

    def _require_pure_loss(self, x: Sites) -> None:
        """Raise `Untraceable` unless the loss is a function of the sites that a trace can hold."""
        if self.loss is None:
            raise Untraceable("there is no loss")
        if not all(map(uses_numba, x.values())):
            raise Untraceable("only tensors of float32 or float64 on the CPU are traced")
        # Pyro's handlers and modules change their own state in every run.
        if not self.is_model and changes_state(self.loss, lambda: self._evaluate(x, False)):
            raise Untraceable("it uses a generator or an iterator, or changes a variable")
        # A random model shows itself when it is recorded twice.
        if not self.is_model and self._varies_between_calls(x):
            raise Untraceable("it is random, or differs from call to call")

    def run_eagerly(self, x: Sites, why: str) -> None:
        self.traced, self.path = None, f"eager: {why}"
        try:
            self._require_mapping(x)
        except Exception as error:  # one chain ran, so it is `vmap` that the loss does not allow
            self.vectorised, self._needs_rewrites = False, True
            line = users_line(traceback.extract_tb(error.__traceback__))
            cause = f"vmap stopped at {line} ({str(error).splitlines()[0][:120]})"
            self.path = f"eager, one chain at a time: {cause}"
            warnings.warn(
                f"the chains run one at a time, which is many times slower: {cause}. Write that "
                "line with tensor operations, such as torch.where in place of `if`.",
                PerformanceWarning,
                stacklevel=5,
            )

    def _require_mapping(self, x: Sites) -> None:
        """Find the cheapest settings with which `vmap` gives what the one chain `x` gives alone."""
        two = {name: chains_innermost(torch.cat([row, row])) for name, row in x.items()}
        self._needs_rewrites = True
        alone = self._by_autograd(x, False)
        settings = [(False, False), (False, True), (True, False), (True, True)]
        for setting in settings:
            self._needs_rewrites, self._needs_rows = setting
            try:
                if _are_alike(self._by_autograd(two), alone, x) or self._varies_between_calls(x):
                    return
                raise RuntimeError("its result depends on the layout of memory")
            except Exception:
                if setting == settings[-1]:
                    raise

    def map(self, function: Callable[[Sites], Mapped], x: Sites, vectorised: bool) -> Mapped:
        if vectorised and len(next(iter(x.values()))) > 1:
            x = {name: value.contiguous() for name, value in x.items()} if self._needs_rows else x
            try:
                return torch.func.vmap(function, randomness=self.randomness)(x)
            except RuntimeError:
                if self.traced is None:  # with a trace, the loss itself was never tried under vmap
                    raise
        return loop_chains(function, x)

    def _evaluate(self, x: Sites, vectorised: bool) -> tuple[Tensor, Gradients]:
        """The loss and its gradient at each chain."""
        if vectorised and self.traced is not None:
            return self.traced(x)
        return self._by_autograd(x, vectorised)

    def _by_autograd(self, x: Sites, vectorised: bool = True) -> tuple[Tensor, Gradients]:
        if self.loss is None:
            first = next(iter(x.values()))
            return first.new_zeros(len(first)), dict.fromkeys(x)
        return differentiate(lambda leaves: self.map(self._scalar, leaves, vectorised), x)

    def evaluate(self, x: Sites, vectorised: bool = True) -> tuple[Tensor, Gradients]:
        """The loss and its gradient at each chain. Where the loss raises, that chain gets NaN."""
        try:
            return self._evaluate(x, vectorised and self.vectorised)
        except torch.OutOfMemoryError:
            raise
        except REFUSALS:
            first = next(iter(x.values()))
            if len(first) == 1:
                return first.new_full((1,), math.nan), dict.fromkeys(x)
        halves = [{n: v.chunk(2)[half] for n, v in x.items()} for half in (0, 1)]
        values, grads = zip(*(self.evaluate(half, vectorised) for half in halves), strict=True)
        filled = [dense(part, at) for part, at in zip(grads, halves, strict=True)]
        return torch.cat(values), {n: torch.cat([part[n] for part in filled]) for n in x}

    def exact_gradient(self, x: Sites, vectorised: bool) -> Gradients:
        """The gradient at each chain; NaN where the loss is not finite."""
        values, grads = self._evaluate(x, vectorised)
        # Off the CPU, looking at the values would make the host wait.
        if not (values.is_cpu and math.isfinite(values.sum())):
            for name, grad in grads.items():
                if grad is not None:
                    nans = (values * 0).to(grad.dtype).view(-1, *[1] * (grad.dim() - 1))
                    return grads | {name: grad + nans}
        return grads

    def randomness_in_loss(self, x: Sites) -> str | None:
        """What makes the loss differ from call to call at the one chain `x`, if anything."""
        if self.traced is not None:  # the trace is deterministic, and it agreed with the loss
            return None
        return "the loss is random, as on mini-batches" if self._varies_between_calls(x) else None

    def _varies_between_calls(self, x: Sites) -> bool:
        values, grads = self._evaluate(x, False)
        first = [values, *dense(grads, x).values()]
        for _ in range(_REPEATS):
            values, grads = self._evaluate(x, False)
            for ours, theirs in zip(first, [values, *dense(grads, x).values()], strict=True):
                # Some devices add in a different order each time.
                slack = 0 if ours.is_cpu else 1e-5 * float(ours.abs().max())
                if not torch.allclose(ours, theirs, 0, slack, equal_nan=True):
                    return True
        return False

    def gradient(self, x: Sites) -> Gradients:
        """The gradient at each chain, or an unbiased estimate of it."""
        return self.exact_gradient(x, self.vectorised)

    def describe(self) -> Info:
        """Entries for the posterior's `info`."""
        return {}

    def recentre(self, x: Sites) -> None:
        """Move a control variate's anchor to the chains `x`, if the target has one."""

    def set_settings(self, settings: Sites) -> None:
        self.settings = settings
        if self.traced is not None:
            self.traced.set_settings(settings)

    def allow_reparameterising(self) -> None:
        """Before the loss is traced: make `settings`, if other coordinates might suit it better."""

    def reparameterise(self, draws: Sites) -> Sites | None:
        """Take coordinates that suit these draws, and return the draws in them. None: no change."""
        return None

    def reset_coordinates(self) -> None:
        """Go back to the user's coordinates."""

    def to_users(self, x: Sites) -> Sites:
        """The chains `x` in the user's unconstrained coordinates."""
        return x

    def from_users(self, x: Sites) -> Sites:
        """The inverse of `to_users`."""
        return x

    def users_variances(self, variances: Sites) -> Sites:
        """A preconditioner of the chains, as one for the user's coordinates."""
        return variances

    def wrapped(self, x: Sites) -> Sites:
        """The same points, with each angle in the turn that is reported."""
        return x

    def constrain(self, x: Sites) -> Sites:
        """The values that users see, of the sites where those differ from the sampled ones."""
        return {}
