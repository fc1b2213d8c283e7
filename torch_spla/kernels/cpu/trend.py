"""Trend filtering's passes on the CPU's threads."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..threads import split_range
from ..trend_operands import CHAINS, SCALES, TILE, TrendMemory
from . import loops

_NODE_WORK = 10  # a node's noise and move cost as much as so many neighbours
_PIECE_WORK, _MAX_PIECES = 4000, 256  # a piece takes some microseconds at least


def pieces(starts: np.ndarray) -> np.ndarray:
    """Of about equal work. They follow from the graph alone, and the draws from them."""
    size = len(starts) - 1
    bounds = np.append(np.arange(0, size, TILE), size)
    done = starts[bounds] + _NODE_WORK * bounds
    count = min(max(int(done[-1]) // _PIECE_WORK, 1), _MAX_PIECES)
    return np.unique(bounds[np.searchsorted(done, np.linspace(0, done[-1], count + 1))])


def run(memory: TrendMemory, program: np.ndarray, seed: int) -> None:
    values: list[Any] = [v.numpy() if isinstance(v, Tensor) else v for v in memory]
    values[-1] = loops.trend.likelihoods.index_of(memory.likelihood)
    arrays = TrendMemory(*values)  # as NumPy arrays, which Numba takes
    work = (len(arrays.neighbours) + _NODE_WORK * len(arrays.nodes)) * len(program)
    count, scales = len(arrays.pieces) - 1, True if SCALES in program[:, 0] else None
    counters = np.zeros((count + 1) * loops.trend.COUNTER, np.int64)
    split_range(loops.trend.run, count, arrays, program, seed, counters, scales, work=work)


def across_chains(values: Tensor) -> tuple[Tensor, Tensor]:
    array, size = values.numpy(), len(values)
    mean, variance = np.empty((2, size), array.dtype)
    split_range(loops.trend.across_chains, size, array, mean, variance, work=CHAINS * size // 4)
    return torch.from_numpy(mean), torch.from_numpy(variance)


def set_reach(memory: TrendMemory, squares: Tensor) -> None:
    given = (memory.visits, memory.starts, memory.neighbours, squares, memory.reach)
    arrays = [tensor.numpy() for tensor in given]
    split_range(loops.trend.set_reach, len(memory.nodes), *arrays, work=len(memory.reach))


def _aligned(count: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line. The system backs their pages only when they are used."""
    raw = np.zeros(count * dtype.itemsize + 64, np.uint8)
    return raw[-raw.__array_interface__["data"][0] % 64 :][: len(raw) - 64].view(dtype)


def zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    return torch.from_numpy(_aligned(math.prod(shape), like.numpy().dtype).reshape(shape))
