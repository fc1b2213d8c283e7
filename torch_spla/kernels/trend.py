"""The memory of the fused trend filtering kernel, and its calls."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .backend import cpu
from .edges import Edges
from .threads import split_range

BLOCKS, WIDTH = 2, 8
CHAINS = BLOCKS * WIDTH
_PADDING = 8  # nodes that share one call of the noise generator


def _aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, so that no node's chains straddle two."""
    size = int(np.prod(shape)) * dtype.itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


class FusedTrend:
    """CHAINS chains of exp(-precision * (x - y)^2 / 2 - TV(x)), in the dtype of `start`."""

    def __init__(
        self, start: np.ndarray, y: np.ndarray, precision: np.ndarray, edges: Edges, seed: int
    ) -> None:
        self.size, self.seed, self.dtype = len(y), seed, start.dtype
        padded = -(-self.size // _PADDING) * _PADDING
        self._nodes = np.zeros((6, padded), self.dtype)
        self._nodes[:2, : self.size] = y, precision
        self._state = _aligned_zeros((3, BLOCKS, padded * WIDTH), self.dtype)
        self._state[0, :, : self.size * WIDTH] = np.repeat(start, WIDTH)
        self.sums = _aligned_zeros((4, BLOCKS, padded * WIDTH), self.dtype)
        source, target, self._weight = edges.arrays()
        self._edges = (source, target, *np.empty((3, len(source)), self.dtype))
        self._steps: np.ndarray | None = None
        self.work = CHAINS * self.size + 5 * len(source)  # of a step, in elements of a noise pass

    def by_block(self, array: np.ndarray) -> np.ndarray:
        """A view `[BLOCKS, WIDTH, nodes]` of one of the state's or the sums' arrays."""
        return array.reshape(BLOCKS, -1, WIDTH)[:, : self.size].transpose(0, 2, 1)

    def positions(self) -> Tensor:
        return torch.from_numpy(self.by_block(self._state[0]).reshape(CHAINS, self.size))

    def set_rule(self, lam: float, steps: np.ndarray, momentum: np.ndarray) -> None:
        _, precision, pull, kept, spread, _ = self._nodes[:, : self.size]
        pull[:], kept[:] = steps * precision, momentum
        spread[:] = np.sqrt((1 - momentum**2) * steps / 2)
        if self._steps is not None:  # the velocity's thermal size follows the step
            growth = np.sqrt(steps / self._steps).astype(self.dtype)
            self._state[1, :, : self.size * WIDTH] *= np.repeat(growth, WIDTH)
        self._steps = steps
        self._edges[2][:] = lam * self._weight if self._weight.size else lam
        cpu("trend").edge_constants(self._edges, steps.astype(self.dtype))

    def across_chains(self, values: np.ndarray) -> tuple[Tensor, Tensor]:
        """Each node's mean and sample variance over the chains."""
        mean, variance = np.empty((2, self.size), self.dtype)
        work = CHAINS * self.size // 4
        split_range(cpu("trend").across_chains, self.size, values, mean, variance, work=work)
        return torch.from_numpy(mean), torch.from_numpy(variance)

    def restart_sums(self) -> Tensor:
        """Zero the sums, and centre them on the chains' present mean, which is returned."""
        self.sums.fill(0)
        centre = self.across_chains(self._state[0])[0]
        self._nodes[5, : self.size] = centre.numpy()
        return centre

    def advance(self, step: int, plan: tuple[int, ...], draws: np.ndarray, units: Any) -> None:
        """See `cpu.trend.advance`. A stored draw is `offset + unit * x` for `units`."""
        given = (self._state, tuple(self._nodes), self._edges, (self.seed, step), plan)
        work = self.work * plan[0] * plan[1]
        split_range(cpu("trend").advance, BLOCKS, *given, (self.sums, draws, *units), work=work)
