"""Trend filtering's chains on any backend: their memory, and the passes that make a step."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import trend_operands as op
from .backend import backend_for
from .cpu.topology import Neighbours
from .trend_operands import CHAINS, Pass, TrendMemory

_ADDS, _STEP, _SLOT = map(Pass._fields.index, ("adds", "step", "slot"))


class Data(NamedTuple):
    """The likelihood, in the terms of `trend_operands`."""

    likelihood: int
    anchor: np.ndarray
    size: np.ndarray
    count: np.ndarray


class Plan(NamedTuple):
    """Draws are numbered on from `seen`. Every `stride`-th is stored, unless that is 0."""

    draws: int
    thin: int  # even
    seen: int
    slope_every: int
    stride: int = 0


def _passes(order: int, last: Pass) -> list[Pass]:
    """The slope of TV at `last.here` under `last.law`, as gathers over the one graph."""
    if order == 0:
        return [last]
    last_of_all = last._replace(law=op.LINEAR, source=op.FLOWS)
    if order == 1:
        return [Pass(op.BEND, last.law, last.here, op.FLOWS), last_of_all]
    laplacian = Pass(op.STORE, op.LINEAR, last.here, op.SPARE)
    return [laplacian, Pass(op.STORE, last.law, op.SPARE, op.FLOWS), last_of_all]


class TrendKernel:
    """CHAINS chains that begin at `start`, in its dtype and on its device."""

    def __init__(
        self, start: Tensor, graph: Neighbours, data: Data, order: int, shifted: bool, seed: int
    ) -> None:
        self.backend, self._like = backend_for(start).trend, start.new_empty(0)
        self.size, self.order, self.seed = len(graph.starts) - 1, order, seed
        pieces = self.backend.pieces(graph.starts)
        blocks = int(pieces[-1, 0]) + 1
        shape = (blocks, self.size, CHAINS // blocks)
        wide = start.new_empty(0, dtype=start.dtype if start.is_mps else torch.float64)

        def zeros(*shape: int, like: Tensor = self._like) -> Tensor:
            return self.backend.zeros(shape, like)

        self.memory = m = TrendMemory(
            fields=zeros(5 if order or shifted else 3, blocks, len(start), shape[2]),
            shift=zeros(blocks * shifted, *shape[1:]),
            nodes=zeros(self.size, 8),
            chains=zeros(3, blocks, shape[2]).fill_(1),
            sums=zeros(3, *shape),
            moments=zeros(blocks, self.size, 4),
            totals=zeros(len(pieces), 2, shape[2], like=wide),
            pieces=torch.from_numpy(pieces).to(start.device),
            starts=torch.from_numpy(graph.starts).to(start.device),
            neighbours=torch.from_numpy(graph.neighbours).to(start.device),
            weight=self.tensor(graph.weight),
            reach=zeros(len(graph.neighbours)),
            draws=zeros(0, 0, 0),
            offset=wide,
            unit=1.0,
            likelihood=data.likelihood,
        )
        m.fields[op.X] = start[:, None]
        for column, values in zip((op.ANCHOR, op.SIZE, op.COUNT), data[1:], strict=True):
            m.nodes[:, column] = self.tensor(values)
        ends = ((op.X, op.OTHER), (op.OTHER, op.X))
        moves = [_passes(order, Pass(op.MOVE, op.ROUNDED, a, b, a)) for a, b in ends]
        self._two_steps = np.array(moves[0] + moves[1])
        self._slope = np.array(_passes(order, Pass(op.SLOPE, op.SIGN, op.X, -1, adds=1)))
        self.work = (order + 1) * len(graph.neighbours) + 8 * self.size  # of a step

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._like.dtype).to(self._like.device)

    def field(self, index: int = op.X) -> Tensor:
        """A view `[blocks, nodes, width]`."""
        return self.memory.fields[index, :, : self.size]

    def set_rule(self, strides: np.ndarray, momentum: np.ndarray, zones: np.ndarray) -> None:
        """`zones` are the nodes' own at order 1. Otherwise an edge's is the hypotenuse of two."""
        columns = {op.STRIDE: strides, op.MOMENTUM: momentum, op.SPREAD: np.sqrt(1 - momentum**2)}
        if self.order == 1:
            columns[op.REACH] = 1 / zones[: self.size]
        else:
            self.backend.set_reach(self.memory, self.tensor(zones**2))
        for column, values in columns.items():
            self.memory.nodes[:, column] = self.tensor(values)

    def store_in(self, draws: Tensor, offset: np.ndarray, unit: float) -> None:
        wide = torch.from_numpy(offset).to(self.memory.offset.dtype).to(draws.device)
        self.memory = self.memory._replace(draws=draws, offset=wide, unit=unit)

    def restart_sums(self) -> Tensor:
        """Zero the sums, and centre them on the chains' present mean, which is returned."""
        m = self.memory
        m.sums.zero_()
        m.moments.zero_()
        centre = self.backend.across_chains(m.fields[op.X])[0][: self.size]
        m.nodes[:, op.CENTRE] = centre
        return centre

    def _steps(self, first_step: int, plan: Plan) -> np.ndarray:
        numbers = np.arange(plan.seen + 1, plan.seen + plan.draws + 1)
        moves = len(self._two_steps) * plan.thin // 2
        draw = np.concatenate([np.tile(self._two_steps, (plan.thin // 2, 1)), self._slope])
        program = np.tile(draw, (plan.draws, 1, 1))
        steps = first_step + np.arange(plan.draws * moves) // (self.order + 1)
        program[:, :moves, _STEP] = steps.reshape(plan.draws, moves)
        program[:, moves - 1, _ADDS] = 1
        if plan.stride:
            is_stored = numbers % plan.stride == 0
            program[is_stored, moves - 1, _SLOT] = numbers[is_stored] // plan.stride - 1
        is_run = np.ones(program.shape[:2], bool)
        is_run[numbers % plan.slope_every != 0, moves:] = False
        return program[is_run]

    def _run(self, program: np.ndarray) -> None:
        self.backend.run(self.memory, program, self.seed)

    def advance(self, first_step: int, plan: Plan) -> None:
        self.memory.totals.zero_()
        self._run(self._steps(first_step, plan))

    def measure(self) -> None:
        """Fill the totals, OTHER with the prior's slope, and SPARE with the data's."""
        self.memory.totals.zero_()
        self._run(np.array(_passes(self.order, Pass(op.SLOPE, op.SIGN, op.X, op.OTHER))))

    def totals(self) -> Tensor:
        """`[2, CHAINS]`, after a call that took one slope."""
        totals = self.memory.totals
        by_block = totals.view(self.memory.fields.shape[1], -1, *totals.shape[1:]).sum(1)
        return by_block.transpose(0, 1).reshape(2, CHAINS)


def by_chain(values: Tensor) -> Tensor:
    """`[blocks, nodes, width]` as `[CHAINS, nodes]`."""
    return values.transpose(1, 2).reshape(CHAINS, values.shape[1])
