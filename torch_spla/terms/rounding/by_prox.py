"""The force of any term, from its prox alone."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...kernels.randomness import seeded
from ..base import ProxTerm, map_chains
from .base import ROUNDING, Curvature, RoundedTerm, diagonal_curvature, half_widths, rms


class _Envelope(NamedTuple):
    """Constants of the force that is built from Moreau envelopes."""

    # Richardson weights for prox steps of 1, 2 and 3 times the base step. They cancel the error of
    # first order, which a smooth term has, and that of second order, which a kink has.
    weights: tuple[float, ...] = (3.0, -3.0, 1.0)
    base_move: float = 0.4  # how far the base step moves a point, in half-widths
    probe_move: float = 0.125  # the same for the step that measures the term's slope
    probes: int = 8  # the most tries at finding that step
    growth: float = 1e3  # its growth while nothing moves
    smooth_share: float = 0.125  # the factor on the base step if no kink is in reach
    kink_mismatch: float = 0.1  # the relative jump in force that shows a kink
    resolution: float = 256.0  # the least half-width, in units of a position's rounding error
    uneven_moves: float = 30.0  # beyond this ratio of moves, no one step suits all elements
    far_step: float = 1e4  # in base steps: its prox shows how far the term's minimum is


_ENVELOPE = _Envelope()


def _size(values: Tensor) -> float:
    """The RMS of the finite elements that are not zero, or 0 if there are none."""
    flat = values.nan_to_num(0, 0, 0).flatten()
    count = int((flat != 0).sum())
    return float(rms(flat, 0)) * math.sqrt(len(flat) / count) if count else 0.0


class ByProx(RoundedTerm):
    """Extrapolates the gradients (x - prox(x, step)) / step of three Moreau envelopes.

    If the elements' moves are too uneven for one step, it uses autograd's subgradient where there
    is one. With `fixed`, a random prox draws the same numbers at every call.
    """

    def __init__(self, term: ProxTerm, x: Tensor, moves: Tensor, fixed: bool) -> None:
        self._term, self._moves = term, moves.clone()
        points, info = self._around(x), torch.finfo(x.dtype)
        widths = half_widths(moves, 0)
        self._widths = widths.maximum(_ENVELOPE.resolution * info.eps * rms(points, 0))
        self._step_range = info.tiny**0.8, info.max**0.8
        self._draws = term.stochastic  # until `_is_random` has looked
        self._step = self._base_step(points)
        self._draws = term.stochastic and self._is_random(points)
        self.is_random = self._draws and not fixed
        try:
            term(points[0].contiguous())
        except NotImplementedError:
            self.has_value = False
        is_uneven = bool(x.numel() and widths.max() > _ENVELOPE.uneven_moves * widths.min())
        self._by_autograd = (
            is_uneven
            and self.has_value
            and not self._draws
            and bool(term.subgradient_chains(points).isfinite().all())
        )
        if self._by_autograd:
            self.step_limit = ROUNDING.unrounded_step
        elif not self._meets_kink(points):
            self._step *= _ENVELOPE.smooth_share

    def _around(self, x: Tensor) -> Tensor:
        """Finite points about a half-width from the chains, which may all sit on a kink."""
        index = torch.arange(max(len(x), len(self._moves)), device=x.device)
        moves = self._moves[index % len(self._moves)]
        return (x[index % len(x)] + ROUNDING.half_width * moves).nan_to_num(0, 0, 0)

    def _pull(self, x: Tensor, step: float, seed: int = 0) -> Tensor:
        """x - prox(x, step). Calls with one seed draw the same random numbers."""
        moved = x.detach().clone()
        if self._draws:
            with seeded(seed, x.device):
                self._term.prox_chains_(moved, step)
        else:
            self._term.prox_chains_(moved, step)
        return x - moved

    def _in_range(self, step: float) -> float:
        return min(max(step, self._step_range[0]), self._step_range[1])

    def _base_step(self, points: Tensor) -> float:
        """The step whose prox moves a point by `base_move` half-widths."""
        step = start = self._in_range(_size(self._widths) ** 2)
        for _ in range(_ENVELOPE.probes):
            moved = _size(self._pull(points, step) / self._widths)
            if _ENVELOPE.probe_move / 4 < moved < _ENVELOPE.probe_move * 2:
                return self._in_range(step * _ENVELOPE.base_move / moved)
            step = self._in_range(
                step * (_ENVELOPE.probe_move / moved if moved else _ENVELOPE.growth)
            )
        # The term is flat here, or its minimum is nearer than the probe's move.
        return min(step, start)

    def _is_random(self, points: Tensor) -> bool:
        """Whether the prox draws from torch's generator, or gives two answers at one point."""
        first, second = points.clone(), points.clone()
        with seeded(0, points.device):
            untouched = torch.rand(2, device=points.device), torch.rand(2, device="cpu")
        with seeded(0, points.device):
            self._term.prox_chains_(first, self._step)
            self._term.prox_chains_(second, self._step)
            after = torch.rand(2, device=points.device), torch.rand(2, device="cpu")
        pairs = [(first.nan_to_num(), second.nan_to_num()), *zip(untouched, after, strict=True)]
        return not all(torch.equal(*pair) for pair in pairs)

    def _meets_kink(self, points: Tensor) -> bool:
        """A smooth term's gradient at prox(x) is the envelope's at x. On a kink it is smaller."""
        pull = self._pull(points, self._step)
        there = self._extrapolated(points - pull, self._step * _ENVELOPE.smooth_share, 0)
        mismatch = (there * self._step - pull) / self._widths
        largest = float(mismatch.abs().max()) if mismatch.numel() else 0.0
        return not largest <= _ENVELOPE.kink_mismatch * _size(pull / self._widths)

    def _extrapolated(self, x: Tensor, step: float, seed: int) -> Tensor:
        force = torch.zeros_like(x)
        for multiple, weight in enumerate(_ENVELOPE.weights, 1):
            force.add_(self._pull(x, multiple * step, seed), alpha=weight / multiple)
        return force.div_(step)

    def _force(self, x: Tensor, seed: int) -> Tensor:
        if self._by_autograd:
            return self._term.subgradient_chains(x)
        return self._extrapolated(x, self._step, seed)

    def evaluate(self, x: Tensor, with_value: bool) -> tuple[Tensor, Tensor | None]:
        # A user's prox may raise on a chain that has diverged, so it never sees one.
        finite = x.nan_to_num(0, 0, 0)
        nan_where_lost = x * 0
        seed = int(torch.randint(2**62, (), device="cpu")) if self.is_random else 0
        force = nan_where_lost + self._force(finite, seed)
        if not (with_value and self.has_value):
            return force, None
        value = map_chains(self._term, finite).detach().reshape(len(x))
        return force, value + nan_where_lost.reshape(len(x), -1).sum(1)

    def curvature(self, x: Tensor) -> Curvature:
        """The larger of the force's regression on position, and its size over the distance left."""
        points = self._around(x)
        force, spread = self._force(points, 0), points - points.mean(0)
        scale = rms(spread, 0).maximum(self._widths / ROUNDING.half_width)
        local = ((force - force.mean(0)) * (spread / scale)).mean(0) / scale
        distance = rms(self._pull(points, self._in_range(self._step * _ENVELOPE.far_step)), 0)
        secant = rms(force, 0) / distance.hypot(self._widths)
        return diagonal_curvature(local.maximum(secant).nan_to_num(0, 0, 0))
