"""Trend filtering's chains on any backend: their memory, and the passes that make a step."""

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
_ADDS, _STEP, _SLOT = map(Pass._fields.index, ("adds", "step", "slot"))


class Plan(NamedTuple):
    """Draws are numbered on from `seen`. Every `stride`-th is stored, unless that is 0."""

    draws: int
    thin: int  # even
    seen: int
    bias_check_every: int
    stride: int = 0
    redraws: bool = False  # the scales, after each draw's slope


def _passes(order: int, last: Pass) -> list[Pass]:
    """The slope of TV at `last.here` under `last.law`, as gathers over the one graph."""
    if order == 0:
        return [last]
    last_of_all = last._replace(law=op.LINEAR, source=op.FLOWS)
    if order == 1:
        return [Pass(op.BEND, last.law, last.here, op.FLOWS), last_of_all]
    laplacian = Pass(op.STORE, op.LINEAR, last.here, op.SPARE)
    return [laplacian, Pass(op.STORE, last.law, op.SPARE, op.FLOWS), last_of_all]


class Ranks(Protocol):
    """The other processes that hold parts of the graph."""

    rank: int

    def exchange_(self, rows: Tensor) -> None:
        """Fill the rows beyond our own nodes from their owners."""

    def total(self, values: Tensor) -> Tensor: ...


class TrendKernel:
    """CHAINS chains that begin at `start`, in its dtype and on its device."""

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
            reach=zeros(len(graph.neighbours)),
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
        self._slope = np.array(_passes(order, Pass(op.SLOPE, op.SIGN, op.X, -1, adds=1)))
        self._redraw = np.array([Pass(op.SCALES, op.SIGN, op.X, -1, slot=0)])

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._like.dtype).to(self._like.device)

    def field(self, index: int = op.X) -> Tensor:
        """A view `[nodes, CHAINS]`."""
        return self.memory.fields[index, : self.size]

    def set_rule(self, strides: np.ndarray, momentum: np.ndarray, zones: np.ndarray) -> None:
        """`zones` are the nodes' own at order 1. Otherwise an edge's is the hypotenuse of two."""
        if self.order == 1:
            self.memory.nodes[:, op.REACH] = self.tensor(1 / zones[: self.size])
        else:
            self.backend.set_reach(self.memory, self.tensor(zones**2))
        columns = np.stack([strides, momentum, np.sqrt(1 - momentum**2)], dtype=self._dtype)
        self.memory.nodes[:, op.STRIDE : op.SPREAD + 1] = self.tensor(columns).T

    def store_in(self, draws: Tensor, offset: np.ndarray, unit: float) -> None:
        wide = torch.from_numpy(offset).to(self.memory.offset.dtype).to(draws.device)
        self.memory = self.memory._replace(draws=draws, offset=wide, unit=unit)

    def restart_sums(self) -> None:
        """Zero the sums, and centre them on the chains' present mean."""
        m = self.memory
        if self._has_sums:  # else they are untouched, and the threads will map their pages
            m.sums.zero_()
            m.moments.zero_()
        self._has_sums = True
        m.nodes[:, op.CENTRE] = self.backend.across_chains(self.field())[0]

    def _steps(self, first_step: int, plan: Plan) -> np.ndarray:
        numbers = np.arange(plan.seen + 1, plan.seen + plan.draws + 1)
        moves = len(self._two_steps) * plan.thin // 2
        draw = np.concatenate([np.tile(self._two_steps, (plan.thin // 2, 1)), self._slope])
        draw = np.concatenate([draw, self._redraw]) if plan.redraws else draw
        program = np.tile(draw, (plan.draws, 1, 1))
        steps = first_step + np.arange(plan.draws * moves) // (self.order + 1)
        program[:, :moves, _STEP] = steps.reshape(plan.draws, moves)
        program[:, moves - 1, _ADDS] = 1
        if plan.redraws:
            program[:, -1, _STEP] = program[:, 0, _STEP]
            program[:, -1, _SLOT] = np.arange(plan.draws)
        if plan.stride:
            is_stored = numbers % plan.stride == 0
            program[is_stored, moves - 1, _SLOT] = numbers[is_stored] // plan.stride - 1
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
            now = Pass(*row)
            if now.action != op.SCALES:
                ranks.exchange_(m.fields[now.source])
            # All ranks draw the same scales, and each its own nodes' noise.
            self.backend.run(m, row[None], self.seed if now.action == op.SCALES else own_seed)
            if now.action == op.SLOPE:
                self._set_totals(ranks.total(self.totals()))

    def _set_totals(self, totals: Tensor) -> None:
        self.memory.totals.zero_()[0] = totals

    def advance(self, first_step: int, plan: Plan) -> None:
        self._run(self._steps(first_step, plan))

    def measure(self) -> None:
        """Fill the totals, OTHER with the prior's slope, and SPARE with the data's."""
        self._run(np.array(_passes(self.order, Pass(op.SLOPE, op.SIGN, op.X, op.OTHER))))

    def totals(self) -> Tensor:
        """`[2, CHAINS]`, of the last slope."""
        return self.memory.totals.sum(0)

    def redraw_scales(self, totals: Tensor, step: int) -> None:
        """Into the first slot of `history`."""
        self._set_totals(totals)
        program = self._redraw.copy()
        program[:, _STEP] = step
        self._run(program)
