"""Converts between the chains' layout and the `[nodes, features, chains]` of the edge kernels."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from ..kernels.operands import Step


def by_node(x: Tensor) -> Tensor:
    """`[chains, nodes, *features]` as `[nodes, features, chains]`; a view where one exists."""
    return x.movedim(0, -1).reshape(x.shape[1], math.prod(x.shape[2:]), len(x))


def by_chain(rows: Tensor, x: Tensor) -> Tensor:
    """The inverse of `by_node`: `rows` in the shape of the chains `x`."""
    return rows.movedim(-1, 0).reshape(x.shape)


def step_by_node(step: Step, x: Tensor) -> Step:
    """A number as it is, or step sizes that are equal across a node's features as `[nodes]`."""
    return step.reshape(x.shape[1], -1)[:, 0] if isinstance(step, Tensor) else step


@contextmanager
def contiguous(x: Tensor) -> Iterator[Tensor]:
    """`x` itself if it is contiguous, or else a copy that is written back."""
    dense = x.contiguous()
    yield dense
    if not x.is_contiguous():
        x.copy_(dense)
