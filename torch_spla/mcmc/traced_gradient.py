"""A loss and its gradient from a trace, compiled or replayed."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ..tracing.compiled import Compiled
from ..tracing.compiler import NotCompiled
from ..tracing.replay import Replay
from ..tracing.tape import Tape, Untraceable, record
from .chains import Sites
from .layout import Layout

Evaluation = tuple[Tensor, dict[str, Tensor | None]]
_USUAL_GRADIENTS = 800  # in a run, which decides whether compiling pays
_TOLERANCES = {torch.float64: 1e-5, torch.float32: 5e-3}  # relative; a Cholesky loses many digits
_OFFSETS = (0.03, 0.5)  # from the start to the test points: one likely to be valid, and one far


class BatchSource(Protocol):
    """The indices of mini-batches: inputs of a trace that all chains share."""

    current: Sites

    def draw(self) -> None: ...


class TracedGradient:
    """A traced gradient, validated against eager evaluation at points that the trace has not seen.

    `eager` evaluates chains one by one, with NaN where the loss raises. With `batches`, `loss`
    takes their indices beside the sites, and `eager` uses the current ones.
    """

    def __init__(
        self,
        loss: Callable[[Sites], Tensor],
        eager: Callable[[Sites], Evaluation],
        x: Sites,
        num_chains: int,
        max_steps: int,
        progress: bool,
        batches: BatchSource | None = None,
    ) -> None:
        """Raises `Untraceable` if there is none for the one chain `x`."""
        self._eager, self.layout, self._batches = eager, Layout(x), batches
        tape = record(loss, {n: value[0].contiguous() for n, value in x.items()}, self._indices())
        if batches is not None:
            batches.draw()
        fresh = {
            name: torch.cat([value + offset * torch.randn_like(value) for offset in _OFFSETS])
            for name, value in x.items()
        }
        expected = eager(fresh)
        self.compiled: Compiled | None = None
        try:
            if batches is not None:
                raise NotCompiled("the indices of each mini-batch are inputs of the trace")
            self.compiled = Compiled(tape, num_chains, min(max_steps, _USUAL_GRADIENTS), progress)
            if not self._agrees(fresh, expected):
                raise NotCompiled("the compiled code differs from the model")
            self.description = "compiled: the model was traced once, and built as C++"
        except NotCompiled as why:
            self.compiled, self.description = None, f"traced: {why}"
            self._fall_back_on_replay(tape, fresh, expected)

    def _indices(self) -> Sites:
        return {} if self._batches is None else self._batches.current

    def _fall_back_on_replay(self, tape: Tape, fresh: Sites, expected: Evaluation) -> None:
        try:
            self._replay = Replay(tape)
            agrees = self._agrees(fresh, expected)
        except RuntimeError as error:
            raise Untraceable(f"its trace cannot be mapped over chains ({error})") from None
        if not agrees:
            raise Untraceable("its trace differs from it at other points")

    def __call__(self, x: Sites) -> Evaluation:
        if self.compiled is None:
            return self._replay(x, self._indices())
        values, gradient = self.compiled(self.layout.join(x))
        return values, dict(self.layout.split(gradient))

    def _agrees(self, x: Sites, expected: Evaluation) -> bool:
        return _are_alike(self(x), expected, x)

    def holds_at(self, x: Sites) -> bool:
        one = {name: value[:1] for name, value in x.items()}
        return self._agrees(one, self._eager(one))


class BatchedTracedGradient(TracedGradient):
    """The tape of all chains at once, for a plain loss: it spares `vmap` and autograd."""

    def __init__(
        self, loss: Callable[[Sites], Tensor], eager: Callable[[Sites], Evaluation], x: Sites
    ) -> None:
        """`loss` and `eager` take all the chains, laid out as `x`."""
        self._eager, self.compiled = eager, None
        self.description = "traced: the loss of all chains was recorded once, and is replayed"
        try:
            tape = record(loss, x)
        except RuntimeError as error:
            raise Untraceable(f"it cannot take all chains at once ({error})") from None
        if any(operation.name == "_linalg_check_errors" for operation in tape.operations):
            raise Untraceable("one chain's failure in torch.linalg would spoil them all")
        try:
            self._replay = Replay(tape, is_batched=True)
            holds = self.holds_at({n: v + _OFFSETS[0] * torch.randn_like(v) for n, v in x.items()})
        except RuntimeError as error:
            raise Untraceable(f"its trace cannot be replayed ({error})") from None
        if not holds:
            raise Untraceable("its trace differs from it at other points")

    def __call__(self, x: Sites) -> Evaluation:
        return self._replay(x) if self._replay.fits(x) else self._eager(x)

    def holds_at(self, x: Sites) -> bool:
        return self._agrees(x, self._eager(x))


def _are_alike(traced: Evaluation, expected: Evaluation, x: Sites) -> bool:
    tolerance = max(_TOLERANCES.get(v.dtype, 0.0) for v in (expected[0], *x.values()))
    is_finite = expected[0].isfinite()
    # float32 overflows, and fails to factorise, where the compiled float64 does not.
    if tolerance == _TOLERANCES[torch.float64] and (traced[0].isfinite() > is_finite).any():
        return False
    pairs = [(traced[0], expected[0])]
    for name, value in x.items():
        grads = (side[1][name] for side in (traced, expected))
        ours, theirs = (torch.zeros_like(value) if grad is None else grad for grad in grads)
        pairs.append((ours, theirs))
    for ours, theirs in pairs:
        ours, theirs = (side.reshape(len(is_finite), -1) for side in (ours, theirs))
        size = theirs.abs().amax(1)
        is_close = (ours - theirs).abs().amax(1) <= tolerance * (1 + size)
        if not (is_close | ~is_finite | ~size.isfinite()).all():
            return False
    return True
