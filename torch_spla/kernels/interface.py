"""What a backend provides: one module for each protocol. The callers' docstrings say the rest."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .operands import AutoRule, Edges, NeighbourLists, Rows, Rule, Shrinkage, Step
from .randomness import Key
from .trend_operands import TrendMemory


class EdgeKernels(Protocol):
    def sweep_(
        self,
        x: Tensor,
        edges: Edges,
        step: Step,
        coupled: bool,
        matchings: Sequence[int],
        back: bool,
    ) -> None: ...

    def subgradient(self, x: Tensor, edges: Edges, coupled: bool) -> Tensor: ...


class RowKernels(Protocol):
    def sweep_(self, x: Tensor, rows: Rows, step: Step, back: bool) -> None: ...


class TrendKernels(Protocol):
    def pieces(self, starts: np.ndarray) -> np.ndarray: ...

    def zeros(self, shape: tuple[int, ...], like: Tensor) -> Tensor: ...

    def set_reach(self, memory: TrendMemory, squares: Tensor) -> None: ...

    def run(self, memory: TrendMemory, program: np.ndarray, seed: int) -> None: ...

    def across_chains(self, values: Tensor) -> tuple[Tensor, Tensor]: ...


class UpdateKernels(Protocol):
    def update_(
        self,
        x: Tensor,
        key: Key,
        rule: Rule,
        grad: Tensor | None,
        prior: Shrinkage,
        velocity: Tensor | None,
        proposal: Tensor | None,
    ) -> bool: ...

    def normal_like(self, x: Tensor, key: Key) -> Tensor: ...


class AutoUpdate(Protocol):
    """`state` is the velocity and the curvature. They are laid out as `x`, which has no gaps."""

    def __call__(
        self,
        x: Tensor,
        key: Key,
        rule: AutoRule,
        grad: Tensor | None,
        prior: Shrinkage,
        state: tuple[Tensor, Tensor],
        measures: bool,
    ) -> Tensor | None: ...


class Gather(Protocol):
    """EdgeTV's parallel prox of `x[nodes, features, chains]`, or with no step its subgradient."""

    def __call__(
        self, x: Tensor, lists: NeighbourLists, lam: float, step: Step | None, coupled: bool
    ) -> Tensor: ...


class Backend(NamedTuple):
    edges: EdgeKernels
    rows: RowKernels
    trend: TrendKernels
    updates: UpdateKernels
    auto_update_: AutoUpdate | None = None  # its twin is in `training.auto_step`
    gather: Gather | None = None  # its twins scatter, which on a GPU takes atomics
