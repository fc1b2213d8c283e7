"""What a backend provides: one module for each protocol. The callers' docstrings say the rest."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from .operands import Edges, Rows, Rule, Step
from .randomness import Key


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


class UpdateKernels(Protocol):
    def update_(
        self,
        x: Tensor,
        key: Key,
        rule: Rule,
        grad: Tensor | None,
        l1: float,
        velocity: Tensor | None,
        proposal: Tensor | None,
    ) -> bool: ...

    def normal_like(self, x: Tensor, key: Key) -> Tensor: ...


class Backend(NamedTuple):
    edges: EdgeKernels
    rows: RowKernels
    updates: UpdateKernels
