"""Trend filtering's Langevin kernel on any backend: its memory, and the passes that make a step.

With U the negative log posterior, each node makes a BAOAB step (Leimkuhler and Matthews, 2013)
with its own step size h and momentum a, and no accept step:

    u = v - h dU/dx,    v = a u + sqrt(1 - a^2) noise,    x = x + h (u + v) / 2.

In dU/dx the sign of each difference is rounded: see `trend_operands.py`.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..likelihoods import NodeData
from . import trend_operands as op
from .cpu.topology import Neighbours
from .interface import TrendKernels
from .randomness import Key
from .trend_operands import CHAINS, Pass, TrendMemory

MAX_DRAWS = 1024  # in one call
_ACCUMULATES, _STEP, _SLOT = map(Pass._fields.index, ("accumulates", "step", "slot"))


class Plan(NamedTuple):
    """What one call of `TrendKernel.advance` does."""

    draws: int
    thin: int  # steps for each draw; even, so that the position ends in the field X
    seen: int  # draws made so far, from which these are numbered
    bias_check_every: int  # draws between GRADIENT passes
    store_every: int = 0  # draws between stored ones; 0 stores none
    samples_scales: bool = False  # whether a SCALES pass follows each GRADIENT pass


def _passes(order: int, last: Pass) -> list[Pass]:
    """The passes that compute TV's gradient at this order, and then take the action of `last`."""
    if order == 0:
        return [last]
    divergence = last._replace(force=op.LINEAR, source=op.FLOWS)
    if order == 1:
        return [Pass(op.STORE_FORCE, last.force, last.position, op.FLOWS), divergence]
    laplacian = Pass(op.STORE, op.LINEAR, last.position, op.SPARE)
    return [laplacian, Pass(op.STORE, last.force, op.SPARE, op.FLOWS), divergence]


class Ranks(Protocol):
    """The other processes that hold parts of the graph."""

    rank: int

    def exchange_(self, rows: Tensor) -> None:
        """Fill the rows beyond our own nodes from their owners."""

    def total(self, values: Tensor) -> Tensor:
        """The sum of `values` over the ranks."""


class TrendKernel:
    """CHAINS chains that begin at `start`, in its dtype and on its device.

    `shifted` says whether covariates add to the linear predictor.
    """

    def __init__(
        self,
        backend: TrendKernels,
        start: Tensor,
        graph: Neighbours,
        data: NodeData,
        order: int,
        shifted: bool,
        seed: int,
        ranks: Ranks | None = None,
    ) -> None:
        self._ranks, self._has_sums = ranks, False
        self.backend, self._like = backend, start.new_empty(0)
        self._dtype = np.dtype(f"f{start.element_size()}")
        self.size, self.order, self.seed = len(graph.starts) - 1, order, seed
        pieces = self.backend.pieces(graph.starts)
        # Sums over many nodes are in float64, where the device has it.
        wide = start.new_empty(0, dtype=start.dtype if start.is_mps else torch.float64)

        def zeros(*shape: int, like: Tensor = self._like) -> Tensor:
            return self.backend.zeros(shape, like)

        def placed(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array).to(start.device)

        self.memory = m = TrendMemory(
            fields=zeros(5 if order or shifted else 3, len(start), CHAINS),
            shift=zeros(self.size * shifted, CHAINS),
            nodes=zeros(self.size, 8),
            chains=zeros(3, CHAINS).fill_(1),
            sums=zeros(3, self.size, CHAINS),
            moments=zeros(self.size, 4),
            totals=zeros(len(pieces) - 1, 2, CHAINS, like=wide),
            scales=zeros(2, op.TABLE + op.TABLE_STEPS + 1, like=wide),
            history=zeros(MAX_DRAWS, 2, CHAINS, like=wide),
            pieces=placed(pieces),
            visits=placed(graph.visits),
            starts=placed(graph.starts),
            neighbours=placed(graph.neighbours),
            weight=self.tensor(graph.weight),
            inverse_width=zeros(len(graph.neighbours)),
            draws=zeros(0, 0, 0),
            offset=wide,
            unit=1.0,
            likelihood=data.likelihood.name,
        )
        m.fields[op.X] = start[:, None]
        for column, values in zip((op.ANCHOR, op.SIZE, op.COUNT), data[1:], strict=True):
            m.nodes[:, column] = self.tensor(values)
        ends = ((op.X, op.OTHER), (op.OTHER, op.X))
        moves = [_passes(order, Pass(op.MOVE, op.ROUNDED, a, b, a)) for a, b in ends]
        self._two_steps = np.array(moves[0] + moves[1])
        self._gradient = np.array(
            _passes(order, Pass(op.GRADIENT, op.SIGN, op.X, -1, accumulates=1))
        )
        self._redraw = np.array([Pass(op.SCALES, op.SIGN, op.X, -1, slot=0)])

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._like.dtype).to(self._like.device)

    def field(self, index: int = op.X) -> Tensor:
        """A view `[nodes, CHAINS]`."""
        return self.memory.fields[index, : self.size]

    def set_steps(self, step_size: np.ndarray, momentum: np.ndarray, width: np.ndarray) -> None:
        """Set each node's BAOAB parameters, and the width over which signs are rounded.

        At order 1 the kinks are at the nodes. Otherwise they are at the edges, and an edge's
        squared width is the sum of those of its ends.
        """
        if self.order == 1:
            self.memory.nodes[:, op.INVERSE_WIDTH] = self.tensor(1 / width[: self.size])
        else:
            self.backend.set_inverse_widths(self.memory, self.tensor(width**2))
        columns = np.stack([step_size, momentum, np.sqrt(1 - momentum**2)], dtype=self._dtype)
        self.memory.nodes[:, op.STEP_SIZE : op.NOISE_SD + 1] = self.tensor(columns).T

    def set_scales(self, values: tuple[float, float], tables: Mapping[int, Tensor]) -> None:
        """Set the LAM and PRECISION for which the step sizes were adapted.

        A scale is fixed at its value, unless `tables` has a row of `scales` to sample it from.
        """
        m = self.memory
        for row, value in enumerate(values):
            if row in tables:
                m.scales[row] = tables[row].to(m.scales.dtype)
            else:
                m.chains[row] = value
        if tables:  # a chain whose scales are above those values needs shorter steps
            lam, precision = m.chains[op.LAM] / (values[0] or 1), m.chains[op.PRECISION] / values[1]
            m.chains[op.STEP_SCALE] = 1 / lam.maximum(precision.sqrt()).clamp_min(1)

    def release(self) -> None:
        """Free the memory. The kernel cannot be used afterwards."""
        del self.memory

    def store_in(self, draws: Tensor, offset: np.ndarray, unit: float) -> None:
        """From now on, store draws in `draws[slots, nodes, CHAINS]` as `offset + unit * x`."""
        wide = torch.from_numpy(offset).to(self.memory.offset.dtype).to(draws.device)
        self.memory = self.memory._replace(draws=draws, offset=wide, unit=unit)

    def restart_sums(self) -> None:
        """Zero the sums, and centre them on the chains' present mean."""
        m = self.memory
        if self._has_sums:  # new sums are zero already, and their pages are best left unmapped
            m.sums.zero_()
            m.moments.zero_()
        self._has_sums = True
        m.nodes[:, op.CENTRE] = self.backend.across_chains(self.field())[0]

    def _program(self, first_step: int, plan: Plan) -> np.ndarray:
        """The passes that carry out `plan`, one in each row."""
        numbers = np.arange(plan.seen + 1, plan.seen + plan.draws + 1)
        moves = len(self._two_steps) * plan.thin // 2
        draw = np.concatenate([np.tile(self._two_steps, (plan.thin // 2, 1)), self._gradient])
        draw = np.concatenate([draw, self._redraw]) if plan.samples_scales else draw
        program = np.tile(draw, (plan.draws, 1, 1))
        steps = first_step + np.arange(plan.draws * moves) // (self.order + 1)
        program[:, :moves, _STEP] = steps.reshape(plan.draws, moves)
        program[:, moves - 1, _ACCUMULATES] = 1
        if plan.samples_scales:
            program[:, -1, _STEP] = program[:, 0, _STEP]
            program[:, -1, _SLOT] = np.arange(plan.draws)
        if plan.store_every:
            is_stored = numbers % plan.store_every == 0
            program[is_stored, moves - 1, _SLOT] = numbers[is_stored] // plan.store_every - 1
        is_run = np.ones(program.shape[:2], bool)
        is_run[numbers % plan.bias_check_every != 0, moves:] = False
        return program[is_run]

    def _run(self, program: np.ndarray) -> None:
        m, ranks = self.memory, self._ranks
        if ranks is None:
            self.backend.run(m, program, self.seed)
            return
        own_seed = Key(self.seed, 0, ranks.rank).derive(0)
        for row in program:
            current = Pass(*row)
            if current.action != op.SCALES:
                ranks.exchange_(m.fields[current.source])
            # The ranks share the seed of the scales. Each has its own seed for its nodes' noise.
            self.backend.run(m, row[None], self.seed if current.action == op.SCALES else own_seed)
            if current.action == op.GRADIENT:
                self._set_totals(ranks.total(self.totals()))

    def _set_totals(self, totals: Tensor) -> None:
        self.memory.totals.zero_()[0] = totals

    def advance(self, first_step: int, plan: Plan) -> None:
        """Make the draws of `plan`. Step numbers, from `first_step`, index the random numbers."""
        self._run(self._program(first_step, plan))

    def measure(self) -> None:
        """Fill the totals, OTHER with the prior's gradient, and SPARE with the likelihood's."""
        self._run(np.array(_passes(self.order, Pass(op.GRADIENT, op.SIGN, op.X, op.OTHER))))

    def totals(self) -> Tensor:
        """VARIATION and MISFIT at the last GRADIENT pass, as `[2, CHAINS]`."""
        return self.memory.totals.sum(0)

    def redraw_scales(self, totals: Tensor, step: int) -> None:
        """Resample the scales given `totals`. The result is also in the first slot of `history`."""
        self._set_totals(totals)
        program = self._redraw.copy()
        program[:, _STEP] = step
        self._run(program)
