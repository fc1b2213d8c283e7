"""Trend filtering's passes on the CPU's threads."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..threads import split_range
from ..trend_operands import CHAINS, TILE, TrendMemory
from . import loops

_NODE_WORK = 8  # a node's noise and move cost as much as so many neighbours
# Above this work the threads share each step. Below it they would mostly wait for one another, so
# two blocks of chains run apart, through many steps at a time.
_LARGE, _MAX_PIECES = 300_000, 256
_PIECE_WORK = _LARGE // 32


def pieces(starts: np.ndarray, in_lockstep: bool = False) -> np.ndarray:
    size = len(starts) - 1
    work = int(starts[-1]) + _NODE_WORK * size
    if work < _LARGE and not in_lockstep:
        return np.array([[0, 0, size], [1, 0, size]])
    bounds = np.append(np.arange(0, size, TILE), size)
    count = min(max(work // _PIECE_WORK // 16, 1) * 16, _MAX_PIECES)
    done = starts[bounds] + _NODE_WORK * bounds
    cuts = np.unique(bounds[np.searchsorted(done, np.linspace(0, work, count + 1))])
    return np.stack([0 * cuts[1:], cuts[:-1], cuts[1:]], 1)


def _run_pieces(start: int, stop: int, memory: Any, program: np.ndarray, seed: int) -> None:
    lanes = (0,) * memory.fields.shape[-1]
    noise = np.empty(TILE * CHAINS, np.float32)
    loops.trend.run(start, stop, memory, program, seed, noise, lanes)


def run(memory: TrendMemory[Tensor], program: np.ndarray, seed: int) -> None:
    arrays = TrendMemory(*(v.numpy() if isinstance(v, Tensor) else v for v in memory))
    work = 4 * (len(arrays.neighbours) + _NODE_WORK * len(arrays.nodes))
    runs_apart = arrays.fields.shape[1] > 1
    for passes in [program] if runs_apart else program[:, None]:
        count = len(arrays.pieces)
        split_range(_run_pieces, count, arrays, passes, seed, work=work * len(passes))


def across_chains(values: Tensor) -> tuple[Tensor, Tensor]:
    array, size = values.numpy(), values.shape[1]
    mean, variance = np.empty((2, size), array.dtype)
    given = (array, mean, variance, (0,) * array.shape[-1])
    split_range(loops.trend.across_chains, size, *given, work=CHAINS * size // 4)
    return torch.from_numpy(mean), torch.from_numpy(variance)


def set_reach(memory: TrendMemory[Tensor], squares: Tensor) -> None:
    given = (memory.starts, memory.neighbours, squares, memory.reach)
    arrays = [tensor.numpy() for tensor in given]
    split_range(loops.trend.set_reach, len(memory.nodes), *arrays, work=len(memory.reach))


def zeros(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """They start on a cache line, and the system backs their pages only when they are used."""
    size = int(np.prod(shape)) * like.element_size()
    raw = np.zeros(size + 64, np.uint8)
    aligned = raw[-raw.ctypes.data % 64 :][:size]
    return torch.from_numpy(aligned.view(like.numpy().dtype).reshape(shape))
