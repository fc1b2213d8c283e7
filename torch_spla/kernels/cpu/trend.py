"""Trend filtering's passes on the CPU's threads."""

import math

import numpy as np
import torch
from torch import Tensor

from ..threads import split_range
from ..trend_operands import CHAINS, SCALES, TILE, TrendMemory
from . import loops

_NODE_WORK = 10  # the cost of a node's noise and move, in neighbours gathered
_PIECE_WORK, _MAX_PIECES = 4000, 256  # a piece takes some microseconds at least


def pieces(starts: np.ndarray) -> np.ndarray:
    """Split the nodes into pieces of about equal work.

    The split depends on the graph alone, so the draws do not depend on the number of threads.
    """
    size = len(starts) - 1
    bounds = np.append(np.arange(0, size, TILE), size)
    done = starts[bounds] + _NODE_WORK * bounds
    count = min(max(int(done[-1]) // _PIECE_WORK, 1), _MAX_PIECES)
    return np.unique(bounds[np.searchsorted(done, np.linspace(0, done[-1], count + 1))])


def run(memory: TrendMemory, program: np.ndarray, seed: int) -> None:
    arrays = loops.trend_arrays.as_arrays(memory)
    work = (len(arrays.neighbours) + _NODE_WORK * len(arrays.nodes)) * len(program)
    count, scales = len(arrays.pieces) - 1, True if SCALES in program[:, 0] else None
    counters = np.zeros((count + 1) * loops.trend.COUNTER, np.int64)
    split_range(loops.trend.run, count, arrays, program, seed, counters, scales, work=work)


def across_chains(values: Tensor) -> tuple[Tensor, Tensor]:
    array, size = values.numpy(), len(values)
    mean, variance = np.empty((2, size), array.dtype)
    split_range(loops.trend.across_chains, size, array, mean, variance, work=CHAINS * size // 4)
    return torch.from_numpy(mean), torch.from_numpy(variance)


def set_inverse_widths(memory: TrendMemory, squares: Tensor) -> None:
    given = (memory.visits, memory.starts, memory.neighbours, squares, memory.inverse_width)
    arrays = [tensor.numpy() for tensor in given]
    split_range(
        loops.trend.set_inverse_widths, len(memory.nodes), *arrays, work=len(memory.inverse_width)
    )


def _aligned(count: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line. The system backs their pages only when they are used."""
    raw = np.zeros(count * dtype.itemsize + 64, np.uint8)
    return raw[-raw.__array_interface__["data"][0] % 64 :][: len(raw) - 64].view(dtype)


def zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.from_numpy(_aligned(math.prod(shape), like.numpy().dtype).reshape(shape))
