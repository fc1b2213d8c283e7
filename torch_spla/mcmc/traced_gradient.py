"""A loss and its gradient from a trace, compiled or replayed."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..tracing.compiled import Compiled
from ..tracing.compiler import NotCompiled
from ..tracing.reference import in_float64
from ..tracing.replay import Replay
from ..tracing.signature import Signature
from ..tracing.tape import Tape, Untraceable, record
from .chains import Sites, chains_innermost
from .layout import Layout
from .trace_check import REFUSALS, Standard, flat

Evaluation = tuple[Tensor, dict[str, Tensor | None]]
_USUAL_GRADIENTS = 800  # in a run, which decides whether compiling pays
_OFFSETS = (0.03, 0.5)  # from the start to a test point: one likely to be valid, and one far
# Recording so many operations costs as much as a run, so they are recorded again only at its end.
_LONG_TAPE = 400
_DIFFERS = "its trace differs from it at other points"


class BatchSource(Protocol):
    """The indices of mini-batches: inputs of a trace that all chains share."""

    current: Sites

    def draw(self) -> None: ...


class _Probe(NamedTuple):
    """A new recording of the loss at `x`, and the loss and gradients that it computed, flat."""

    x: Sites
    tape: Tape
    result: Tensor


def _probe_of(x: Sites, tape: Tape) -> _Probe:
    grads = {name: ref and ref.tensor for name, ref in tape.gradients.items()}
    return _Probe(x, tape, flat(tape.loss.tensor, grads, x))


class TracedGradient:
    """A traced gradient, checked at a point that the trace has not seen.

    The loss is recorded there again, and must give the same operations and constants. The compiled
    code or the replay must then give what those operations give in float64.

    With `batches`, `loss` takes their indices beside the sites. It takes `settings` likewise:
    tensors that all chains share, and that can be changed without a new trace.
    """

    def __init__(
        self,
        loss: Callable[[Sites], Tensor],
        x: Sites,
        num_chains: int,
        max_steps: int,
        progress: bool,
        batches: BatchSource | None = None,
        settings: Sites | None = None,
    ) -> None:
        """Raises `Untraceable` if there is none for the one chain `x`."""
        self._loss, self.layout, self._batches = loss, Layout(x), batches
        self._settings = settings or {}
        # Every recording has these strides, since they are a part of its signature.
        self._start = {name: value[0].contiguous() for name, value in x.items()}
        tape = record(loss, self._start, self._shared())
        self._signature = Signature(tape)
        if batches is not None:
            batches.draw()
        if batches is None and len(tape.operations) > _LONG_TAPE:
            probe = _probe_of(self._start, tape)
        else:
            probe = self._probe_near(self._start, _OFFSETS)
        self.compiled: Compiled | None = None
        try:
            if batches is not None:
                raise NotCompiled("the indices of each mini-batch are inputs of the trace")
            self.compiled = Compiled(tape, num_chains, min(max_steps, _USUAL_GRADIENTS), progress)
            if not self._agrees(probe):
                raise NotCompiled("the compiled code differs from the model")
            self.description = "compiled: the model was traced once, and built as C++"
        except NotCompiled as why:
            self.compiled, self.description = None, f"traced: {why}"
            self._fall_back_on_replay(tape, probe)

    def _shared(self) -> Sites:
        """The inputs that all chains share."""
        return self._settings if self._batches is None else self._settings | self._batches.current

    def set_settings(self, settings: Sites) -> None:
        self._settings = settings
        if self.compiled is not None:
            self.compiled.set_settings(settings)

    def _probe(self, x: Sites) -> _Probe:
        """Raises `Untraceable` if the loss is another program at `x`, or cannot be recorded."""
        x = {n: torch.empty_like(start).copy_(x[n]) for n, start in self._start.items()}
        tape = record(self._loss, x, self._shared())
        if not self._signature.matches(Signature(tape)):
            raise Untraceable(_DIFFERS)
        return _probe_of(x, tape)

    def _probe_near(self, x: Sites, offsets: tuple[float, ...]) -> _Probe:
        """A probe at the farthest random point where the loss is finite, or else at `x` itself."""
        moved = {n: [v + offset * torch.randn_like(v) for offset in offsets] for n, v in x.items()}
        for index in reversed(range(len(offsets))):
            point = {name: values[index] for name, values in moved.items()}
            if (probe := self._probe_if_valid(point)) is not None:
                return probe
        return self._probe(x)

    def _probe_if_valid(self, x: Sites) -> _Probe | None:
        try:
            probe = self._probe(x)
        except (Untraceable, *REFUSALS) as error:
            try:
                self._loss(x | self._shared())
            except REFUSALS:
                return None
            raise Untraceable(str(error)) from None
        return probe if probe.tape.loss.tensor.isfinite().all() else None

    def _fall_back_on_replay(self, tape: Tape, probe: _Probe) -> None:
        try:
            self._replay = Replay(tape)
            agrees = self._agrees(probe)
        except (RuntimeError, IndexError) as error:  # `vmap` raises either
            raise Untraceable(f"its trace cannot be mapped over chains ({error})") from None
        if not agrees:
            raise Untraceable(_DIFFERS)

    def __call__(self, x: Sites) -> Evaluation:
        if self.compiled is None:
            return self._replay(x, self._shared())
        values, gradient = self.compiled(self.layout.join(x))
        return values, dict(self.layout.split(gradient))

    def _agrees(self, probe: _Probe) -> bool:
        x, dtype = probe.x, _narrowest(probe.tape)
        # A large table of data would have to be copied to widen it.
        is_wide = self._batches is None
        standard = Standard(probe.tape, x | self._shared(), is_wide)
        sharpest = torch.float64 if _stays_wide(probe.tape) else torch.float32
        if self.compiled is not None:
            point = self.layout.join({n: x[n][None] for n in x}).double()
            value, gradient = self.compiled.in_float64(point)
            return standard.admits(torch.cat([value, gradient[:, 0]]), sharpest)
        if not standard.admits(self._replayed(self._replay, x), dtype, probe.result):
            return False
        if dtype == torch.float64 or not is_wide:
            return True
        wide = {name: value.double() for name, value in x.items()}
        try:
            found = self._replayed(Replay(in_float64(probe.tape)), wide)
        except RuntimeError:  # an operation made float32 from integers, and the next refuses it
            return True
        return standard.admits(found, sharpest)

    def _replayed(self, replay: Replay, x: Sites) -> Tensor:
        """The result for one chain `x`, run beside another and in the layout of a run."""
        two = {name: chains_innermost(value.expand(2, *value.shape)) for name, value in x.items()}
        values, grads = replay(two, self._shared())
        return flat(values[1], {name: g if g is None else g[1] for name, g in grads.items()}, x)

    def holds_at(self, x: Sites) -> bool:
        """Whether the trace is still the loss at the chains `x`."""
        return self._holds({name: value[0] for name, value in x.items()})

    def _holds(self, x: Sites) -> bool:
        try:
            probe = self._probe_if_valid(x)
        except Untraceable:
            return False
        # A model's float32 overflows, and fails to factorise, where the compiled float64 does not.
        return probe is None or self._agrees(probe)


class BatchedTracedGradient(TracedGradient):
    """The tape of all chains at once, for a plain loss: it spares `vmap` and autograd."""

    def __init__(
        self, loss: Callable[[Sites], Tensor], eager: Callable[[Sites], Evaluation], x: Sites
    ) -> None:
        """`loss` and `eager` take all the chains, laid out as `x`."""
        self._loss, self._eager, self._batches, self.compiled = loss, eager, None, None
        self._settings = {}
        self.description = "traced: the loss of all chains was recorded once, and is replayed"
        try:
            tape = record(loss, x)
        except RuntimeError as error:
            raise Untraceable(f"it cannot take all chains at once ({error})") from None
        if any(operation.name == "_linalg_check_errors" for operation in tape.operations):
            raise Untraceable("one chain's failure in torch.linalg would spoil them all")
        self._start, self._signature = x, Signature(tape)
        try:
            self._replay = Replay(tape, is_batched=True)
            del tape  # it holds every intermediate value
            holds = self._agrees(self._probe_near(x, _OFFSETS[:1]))
        except RuntimeError as error:
            raise Untraceable(f"its trace cannot be replayed ({error})") from None
        if not holds:
            raise Untraceable(_DIFFERS)

    def __call__(self, x: Sites) -> Evaluation:
        return self._replay(x) if self._replay.fits(x) else self._eager(x)

    def _agrees(self, probe: _Probe) -> bool:
        found = flat(*self._replay(probe.x), probe.x)
        standard = Standard(probe.tape, probe.x, is_wide=False)
        return standard.admits(found, _narrowest(probe.tape), probe.result)

    def holds_at(self, x: Sites) -> bool:
        # With fewer chains than were recorded, the run was eager.
        return any(x[n].shape != self._start[n].shape for n in x) or self._holds(x)


def _narrowest(tape: Tape) -> torch.dtype:
    """float32 if the tape computes anything in less than float64."""
    dtypes = {ref.tensor.dtype for operation in tape.operations for ref in operation.results}
    is_narrow = any(dtype.is_floating_point and dtype != torch.float64 for dtype in dtypes)
    return torch.float32 if is_narrow else torch.float64


def _stays_wide(tape: Tape) -> bool:
    """Whether `in_float64(tape)` computes no float32, as it would from integers alone."""
    return all(
        any(ref.tensor.is_floating_point() for ref in op.read())
        for op in tape.operations
        if op.name != "_to_copy" and any(ref.tensor.is_floating_point() for ref in op.results)
    )
