"""Judges a compiled or replayed gradient, each element at the scale of its own rounding error."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..tracing.reference import in_float64, interpret
from ..tracing.tape import Sites, Tape

# How a loss says that a point is outside its domain. torch's LinAlgError is a RuntimeError.
REFUSALS = (ValueError, ArithmeticError, RuntimeError, AssertionError)


class _Precision(NamedTuple):
    """What an element may be off by: `absolute`, `relative` to itself, and its rounding error.

    That error is how far the element moves when every result is rounded to each of `bits` digits.
    They are fewer than the dtype has, which leaves room for long sums and for series.
    """

    absolute: float
    relative: float
    bits: tuple[int, ...]


_PRECISIONS = {
    torch.float64: _Precision(1e-7, 1e-10, (30, 32, 34)),
    torch.float32: _Precision(1e-4, 1e-4, (13, 15, 17)),
}


def flat(loss: Tensor, gradients: Mapping[str, Tensor | None], x: Sites) -> Tensor:
    """The loss and all its gradients at `x` as one float64 vector."""
    parts = (torch.zeros_like(x[n]) if (g := gradients[n]) is None else g for n in gradients)
    return torch.cat([part.detach().reshape(-1).double() for part in (loss, *parts)])


class Standard:
    """What a tape gives at its inputs `x`, against which faster evaluations are judged.

    With `is_wide` it is computed in float64, so that a small factor shows beside a huge one, and
    so that the error of a model's own float32 is not held against the compiled code.
    """

    def __init__(self, tape: Tape, x: Sites, is_wide: bool) -> None:
        self._tape, self._x, self._is_wide = in_float64(tape) if is_wide else tape, x, is_wide

    def _run(self, bits: int | None = None) -> Tensor:
        try:
            return flat(*interpret(self._tape, self._x, self._is_wide, bits), self._x)
        except torch.linalg.LinAlgError:  # the point is on the edge of the domain
            return torch.tensor(torch.nan, device="cpu")

    @cached_property
    def value(self) -> Tensor:
        return self._run()

    def admits(self, found: Tensor, dtype: torch.dtype, expected: Tensor | None = None) -> bool:
        """Whether `found` is `expected`, by default `value`, but for the rounding of `dtype`."""
        precision, expected = _PRECISIONS[dtype], self.value if expected is None else expected
        error = (found - expected).abs().nan_to_num(torch.inf, torch.inf)
        error = error.where(expected.abs() <= torch.finfo(dtype).max, 0)
        allowed = precision.absolute + precision.relative * expected.abs()
        bits = iter(precision.bits)
        while (error > allowed).any():
            if (digits := next(bits, None)) is None:
                return False
            allowed = allowed + (self._run(digits) - self.value).abs()
        return True
