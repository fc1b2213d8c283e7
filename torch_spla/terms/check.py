"""`check_prox`: a numerical test of a term's prox against its value."""

import copy
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .. import arguments
from ..kernels.randomness import seeded
from .base import ProxTerm, require_term


class _CheckOptions(NamedTuple):
    scales: tuple[float, ...] = (1.0, 0.1, 10.0)  # sds of the points, as multiples of `scale`
    steps: tuple[float, ...] = (0.3, 0.01, 3.0, 30.0)
    repeats: int = 200  # draws of a stochastic prox in one average
    standard_errors: float = 6.0  # Monte Carlo error allowed in that average
    rounding: float = 300  # rounding error allowed in an inequality, in machine epsilons


_OPTIONS = _CheckOptions()


def check_prox(
    term: ProxTerm,
    shape: int | Sequence[int],
    *,
    scale: float = 1.0,
    trials: int = 12,
    seed: int = 0,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | int = "cpu",
) -> None:
    """Raise AssertionError unless `term.prox` is the prox of the convex function `term(x)`.

    On random points x and y and several steps, with p = prox(x, step), it requires:

    - Non-expansiveness: |p - prox(y, step)| <= |x - y|, with the same random numbers for both.
    - Optimality: u = (x - p) / step is a subgradient at p, so G(z) >= G(p) + u . (z - p) for all z.

    A prox with `term.split` is exact only part by part, so it must be optimal in the limit of a
    small step. So must the mean of a prox that draws random numbers, within Monte Carlo error.
    The term's state and torch's generators are left as they were.

    Args:
        term: the term to test.
        shape: the shape of the tensor that the term acts on.
        scale: points are normal, with standard deviations from a tenth to ten times this.
        trials: the number of points.
        seed: fixes the points, and what a stochastic prox draws.
        dtype: torch.float32 or torch.float64.
        device: the device of the points.

    Raises:
        AssertionError: if a property fails. The message names it.
        TypeError: if `term` is not a `ProxTerm`, or another argument has the wrong type.
        ValueError: if the term cannot act on `shape`, or an argument is out of range.

    Example:
        >>> from torch_spla import L1, FunctionTerm, check_prox
        >>> check_prox(L1(0.5), (3, 4), trials=3)
        >>> wrong = FunctionTerm(lambda x: x.square().sum(), lambda x, step: x / (1 + step))
        >>> check_prox(wrong, 3)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        AssertionError: FunctionTerm: prox is not optimal at step 0.3: ...
    """
    sizes = shape if isinstance(shape, Sequence) else [shape]
    shape = torch.Size(arguments.count("shape", size) for size in sizes)
    require_term(term).check_shape(shape)
    scale = arguments.number("scale", scale, positive=True)
    trials = arguments.count("trials", trials)
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype}")
    check = _ProxCheck(term, dtype)
    with seeded(arguments.count("seed", seed, 0), torch.device(device)), torch.no_grad():
        settings = zip(
            range(trials), itertools.cycle(_OPTIONS.scales), itertools.cycle(_OPTIONS.steps)
        )
        for trial, size, step in settings:
            x = torch.randn(shape, dtype=dtype, device=device) * (size * scale)
            check.non_expansive(x, step)
            if check.is_random(x, step):
                if trial < len(_OPTIONS.scales):  # each costs hundreds of calls
                    check.optimal_in_the_limit(x, _OPTIONS.repeats)
            elif term.split:
                check.optimal_in_the_limit(x, 1)
            else:
                check.optimal(x, step)


def _norm(x: Tensor) -> float:
    return float(x.double().norm())


def _new_seed() -> int:
    return arguments.seed(None)


class _ProxCheck:
    """The properties that `check_prox` tests, each at one point."""

    def __init__(self, term: ProxTerm, dtype: torch.dtype) -> None:
        self.term, self.eps = term, torch.finfo(dtype).eps
        self.state = copy.deepcopy(term.state_dict())

    def require(self, holds: bool | Tensor, fault: str) -> None:
        if not holds:
            raise AssertionError(f"{type(self.term).__name__}: {fault}")

    def value(self, x: Tensor) -> float:
        value = torch.as_tensor(self.term(x.clone()), dtype=torch.float64)
        self.require(value.numel() == 1, f"the value has shape {list(value.shape)}, not a scalar")
        return float(value)

    def prox(self, x: Tensor, step: float, seed: int = 0) -> Tensor:
        given = x.clone()
        try:
            with seeded(seed, x.device):
                p = self.term.prox(given, step)
        finally:
            if self.state:  # rewind a stream, so that the prox and the value use one batch
                self.term.load_state_dict(self.state)
        alike = isinstance(p, Tensor) and (p.shape, p.dtype) == (x.shape, x.dtype)
        self.require(alike, "prox must return a tensor with the shape and dtype of x")
        self.require(torch.equal(given, x), "prox changed x in place; it must return a new tensor")
        self.require(p.isfinite().all(), f"prox is not finite at step {step:g}")
        return p

    def is_random(self, x: Tensor, step: float) -> bool:
        if not self.term.stochastic:
            return False
        first = self.prox(x, step)
        # Allow for rounding, because sums on a GPU are not deterministic.
        gaps = (_norm(first - self.prox(x, step, seed)) for seed in range(1, 17))
        return any(gap > 100 * self.eps * _norm(x) for gap in gaps)

    def non_expansive(self, x: Tensor, step: float) -> None:
        seed = _new_seed()
        p = self.prox(x, step, seed)
        near = (x + size * x.abs().mean() * torch.randn_like(x) for size in (1.0, 0.1, 0.01))
        for y in (-x, p, *near):
            before, after = _norm(x - y), _norm(p - self.prox(y, step, seed))
            self.require(
                after <= before + self.eps**0.5 * (_norm(x) + _norm(p)),
                f"prox is not non-expansive: at step {step:g} it takes two points {before:.6g} "
                f"apart to {after:.6g} apart",
            )

    def optimal(self, x: Tensor, step: float) -> None:
        """Test the subgradient inequality at prox(x, step)."""
        p = self.prox(x, step)
        at_p = self.value(p)
        self.require(math.isfinite(at_p), f"the value is {at_p} at a point that prox returned")
        size = _norm(x) + _norm(p)
        # An iterative prox states its duality gap, relative to the value, as `tolerance`.
        gap = getattr(self.term, "tolerance", 0.0)
        allowed = gap and gap * step * self.value(x)
        for z in self._comparison_points(x, p, step):
            violation = float(((x - p) * (z - p)).sum()) - step * (self.value(z) - at_p)
            rounding = _OPTIONS.rounding * self.eps * (size * (size + _norm(z)) + step * abs(at_p))
            self.require(
                not violation > rounding + allowed,
                f"prox is not optimal at step {step:g}: (x - prox) / step is no subgradient of the "
                f"value at prox, by {violation / step:.3g} at a distance of {_norm(z - p):.3g}. "
                "If it applies the proxes of several parts in turn, set split = True.",
            )

    def _comparison_points(self, x: Tensor, p: Tensor, step: float) -> Iterator[Tensor]:
        """Points z near `p`. Some lie towards other outputs of the prox, to stay in a thin set."""
        noise = [x.abs().mean() * torch.randn_like(x) for _ in range(4)]
        single = torch.zeros_like(x)
        single.view(-1)[int(torch.randint(x.numel(), ()))] = x.abs().mean()
        others = [self.prox(start + shift, step) - p for start in (x, p) for shift in noise[:2]]
        for direction in (x - p, p, single, *noise, *others):
            for length in (1.0, -1.0, 0.03, -0.03, 1e-3, -1e-3):
                yield p + length * direction

    def _small_step(self, x: Tensor) -> float:
        """A step size that moves `x` by sqrt(eps) * |x|: above rounding, but across few kinks."""
        step, wanted = self.eps**0.5, self.eps**0.5 * _norm(x)
        for _ in range(2):
            moved = max(_norm(x - self.prox(x, step, seed)) for seed in range(4))
            step *= wanted / moved if moved else 1.0
        return step

    def optimal_in_the_limit(self, x: Tensor, repeats: int) -> None:
        """Test that the mean of (x - prox) / step is a subgradient at `x`, for a small step."""
        step = self._small_step(x)

        def gradients() -> Iterator[Tensor]:
            return ((x - self.prox(x, step, _new_seed())).double() / step for _ in range(repeats))

        # Choose the direction from separate draws. Reusing them would bias the test.
        pilot = sum(gradients(), torch.zeros_like(x)) / repeats
        directions = [line for line in (pilot, x, *torch.randn(4, *x.shape).to(x)) if _norm(line)]
        units = torch.stack([line.double().flatten() / _norm(line) for line in directions])
        along = torch.stack([units @ gradient.flatten() for gradient in gradients()])
        error = (
            _OPTIONS.standard_errors * along.std(0) / repeats**0.5 if repeats > 1 else 0 * along[0]
        )
        slack = error + self.eps**0.25 * _norm(pilot)
        at_x = self.value(x)
        self.require(math.isfinite(at_x), "a split or stochastic prox needs a finite value")
        for unit, derivative, allowed in zip(units, along.mean(0), slack, strict=True):
            for length in (share * _norm(x) for share in (1.0, -1.0, 0.01, -0.01)):
                at_z = self.value(x + length * unit.view(x.shape).to(x))
                rounding = _OPTIONS.rounding * self.eps * (abs(at_x) + abs(at_z))
                self.require(
                    at_z - at_x >= length * derivative - abs(length) * allowed - rounding,
                    f"prox is not optimal for a small step: along one line (x - prox) / step is "
                    f"{derivative:.4g}, but the slope of the value is {(at_z - at_x) / length:.4g}",
                )
