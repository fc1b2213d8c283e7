"""What a backend provides: one module for each protocol.

The operations are documented where they are dispatched, in `edges`, `rows` and `updates`.
"""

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

    def set_inverse_widths(self, memory: TrendMemory, squares: Tensor) -> None: ...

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
    """One step under an `AutoRule`. `mcmc.auto_step.auto_step_` describes the result.

    `state` is the velocity and the curvature. Both have the strides of `x`, which must be dense.
    """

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
    """EdgeTV's parallel prox of `x[nodes, features, chains]`, or its subgradient if no `step`."""

    def __call__(
        self, x: Tensor, lists: NeighbourLists, lam: float, step: Step | None, coupled: bool
    ) -> Tensor: ...


class Backend(NamedTuple):
    """One implementation of the kernels. Callers fall back to torch where an entry is None."""

    edges: EdgeKernels
    rows: RowKernels
    trend: TrendKernels
    updates: UpdateKernels
    auto_update_: AutoUpdate | None = None  # the fallback is in `mcmc.auto_step`
    gather: Gather | None = None  # the fallback scatters, which needs atomics on a GPU
