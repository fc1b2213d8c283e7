"""The memory of the fused trend filtering kernel, and its calls."""

import numpy as np
import torch
from torch import Tensor

from ..operands import Edges
from ..threads import split_range
from . import loops
from .edges import edge_arrays
from .loops.arguments import WIDTH, TrendEdges, TrendNodes, TrendPlan, TrendRecord

BLOCKS = 2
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
        self._nodes = TrendNodes(*np.zeros((len(TrendNodes._fields), padded), self.dtype))
        self._nodes.y[: self.size], self._nodes.precision[: self.size] = y, precision
        self._state = _aligned_zeros((3, BLOCKS, padded * WIDTH), self.dtype)
        self._state[0, :, : self.size * WIDTH] = np.repeat(start, WIDTH)
        self.sums = _aligned_zeros((4, BLOCKS, padded * WIDTH), self.dtype)
        source, target, self._weight = edge_arrays(edges)
        self._edges = TrendEdges(source, target, *np.empty((3, len(source)), self.dtype))
        self._steps: np.ndarray | None = None
        self.work = CHAINS * self.size + 5 * len(source)  # of a step, in elements of a noise pass

    def by_block(self, array: np.ndarray) -> np.ndarray:
        """A view `[BLOCKS, WIDTH, nodes]` of one of the state's or the sums' arrays."""
        return array.reshape(BLOCKS, -1, WIDTH)[:, : self.size].transpose(0, 2, 1)

    def positions(self) -> Tensor:
        return torch.from_numpy(self.by_block(self._state[0]).reshape(CHAINS, self.size))

    def set_rule(self, lam: float, steps: np.ndarray, momentum: np.ndarray) -> None:
        nodes, size = self._nodes, self.size
        nodes.pull[:size], nodes.momentum[:size] = steps * nodes.precision[:size], momentum
        nodes.spread[:size] = np.sqrt((1 - momentum**2) * steps / 2)
        if self._steps is not None:  # the velocity's thermal size follows the step
            growth = np.sqrt(steps / self._steps).astype(self.dtype)
            self._state[1, :, : self.size * WIDTH] *= np.repeat(growth, WIDTH)
        self._steps = steps
        self._edges.weight[:] = lam * self._weight if self._weight.size else lam
        loops.trend.edge_constants(self._edges, steps.astype(self.dtype))

    def across_chains(self, values: np.ndarray) -> tuple[Tensor, Tensor]:
        """Each node's mean and sample variance over the chains."""
        mean, variance = np.empty((2, self.size), self.dtype)
        work = CHAINS * self.size // 4
        split_range(loops.trend.across_chains, self.size, values, mean, variance, work=work)
        return torch.from_numpy(mean), torch.from_numpy(variance)

    def restart_sums(self) -> Tensor:
        """Zero the sums, and centre them on the chains' present mean, which is returned."""
        self.sums.fill(0)
        centre = self.across_chains(self._state[0])[0]
        self._nodes.centre[: self.size] = centre.numpy()
        return centre

    def advance(
        self, step: int, plan: tuple[int, ...], draws: np.ndarray, units: tuple[np.ndarray, float]
    ) -> None:
        """Run on from `step`. `plan` is a `TrendPlan`, and `units` a `TrendRecord`'s last two."""
        plan, record = TrendPlan(*plan), TrendRecord(self.sums, draws, *units)
        given = (self._state, self._nodes, self._edges, self.seed, step, plan, record)
        split_range(loops.trend.advance, BLOCKS, *given, work=self.work * plan.draws * plan.thin)
