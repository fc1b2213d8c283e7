"""The fastest way to a loss and its gradient that agrees with running the loss itself."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.backend import uses_numba
from ..tracing.compiled import Compiled
from ..tracing.compiler import NotCompiled
from ..tracing.replay import Replay
from ..tracing.tape import Tape, Untraceable, record
from .chains import Sites
from .layout import Layout
from .options import Options

Evaluation = tuple[Tensor, dict[str, Tensor | None]]
_USUAL_GRADIENTS = 800  # of a run
_TOLERANCES = {torch.float64: 1e-5, torch.float32: 5e-3}  # relative; a Cholesky loses many digits
_NUDGES = (0.03, 0.5)  # from the start to the fresh points: near enough to be valid, and far


class Shortcut:
    """A trace is a claim about all points, so it is compared with `eager` at fresh ones.

    `eager` evaluates chains one by one, with NaN where the loss raises.
    """

    def __init__(
        self,
        loss: Callable[[Sites], Tensor],
        eager: Callable[[Sites], Evaluation],
        x: Sites,
        num_chains: int,
        options: Options,
    ) -> None:
        """Raises `Untraceable` if there is none for the one chain `x`."""
        if not all(map(uses_numba, x.values())):
            raise Untraceable("only tensors of float32 or float64 on the CPU are traced")
        try:
            tape = record(loss, {name: value[0] for name, value in x.items()})
        except (RuntimeError, TypeError, NotImplementedError) as error:  # it has run unrecorded
            raise Untraceable(f"recording it failed ({error})") from None
        self._eager, self.layout = eager, Layout(x)
        fresh = {
            name: torch.cat([value + nudge * torch.randn_like(value) for nudge in _NUDGES])
            for name, value in x.items()
        }
        expected = eager(fresh)
        self.compiled: Compiled | None = None
        try:
            self.compiled = Compiled(
                tape, num_chains, min(options.max_steps, _USUAL_GRADIENTS), options.progress
            )
            if not self._agrees(fresh, expected):
                raise NotCompiled("the compiled code differs from the model")
            self.description = "compiled: the model was traced once, and built as C++"
        except NotCompiled as why:
            self.compiled, self.description = None, f"traced: {why}"
            self._fall_back_on_replay(tape, fresh, expected)

    def _fall_back_on_replay(self, tape: Tape, fresh: Sites, expected: Evaluation) -> None:
        try:
            self._replay = Replay(tape)
            agrees = self._agrees(fresh, expected)
        except (RuntimeError, KeyError) as error:
            raise Untraceable(f"its trace cannot be mapped over chains ({error})") from None
        if not agrees:
            raise Untraceable("its trace differs from it at other points")

    def __call__(self, x: Sites) -> Evaluation:
        if self.compiled is None:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "There is a performance drop")
                return self._replay(x)
        values, gradient = self.compiled(self.layout.join(x))
        return values, dict(self.layout.split(gradient))

    def _flat(self, found: Evaluation, x: Sites) -> tuple[Tensor, Tensor]:
        grads = {n: torch.zeros_like(x[n]) if g is None else g for n, g in found[1].items()}
        return found[0].double()[None], self.layout.join(grads).double()

    def _agrees(self, x: Sites, expected: Evaluation) -> bool:
        ours, theirs = self._flat(self(x), x), self._flat(expected, x)
        tolerance = max(
            _TOLERANCES[dtype] for dtype in (expected[0].dtype, *self.layout.dtypes.values())
        )
        # float32 overflows, and fails to factorise, where float64 does not.
        valid = theirs[0][0].isfinite() & theirs[1].isfinite().all(0)
        if (
            tolerance == _TOLERANCES[torch.float64]
            and (ours[0].isfinite() > theirs[0].isfinite()).any()
        ):
            return False
        return all(
            bool(((a - b).abs() <= tolerance * (1 + b.abs().amax(0)))[:, valid].all())
            for a, b in zip(ours, theirs, strict=True)
        )

    def holds_at(self, x: Sites) -> bool:
        return self._agrees(x, self._eager(x))
