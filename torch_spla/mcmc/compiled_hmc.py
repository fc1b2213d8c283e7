"""Whole HMC transitions in C++, where the gradient is compiled and no constraint reflects.

The random numbers are drawn beforehand, and each block of chains runs by itself. So the draws do
not depend on the number of threads.
"""

import ctypes
import functools
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..kernels.threads import split_range
from ..kernels.torch.kinks import OVERSHOOT
from ..tracing import compiler
from ..tracing.compiled import Compiled
from .false_minima import is_suspect
from .hamiltonian import Hamiltonian, State
from .hmc import HMCInfo, Noise, has_diverged
from .mass_matrix import MAX_DENSE

_SOURCE = (Path(__file__).parent / "compiled_hmc.cpp").read_text(encoding="utf-8")
_INTEGERS = ("size", "chains", "lanes", "count", "rank", "is_dense", "num_pieces")
_ARRAYS = (
    "lengths",  # [count]
    "velocities",  # [count, size, chains], in float32
    "step_sizes",  # [count, chains]
    "thresholds",  # [count, chains]
    "diagonal",  # these three are the mass matrix's root
    "left",
    "right",
    "pieces",  # [num_pieces, 5]: the elementwise terms
    "state",  # [3 * size + 1, chains]: x, force, gradient and potential, before and after
    "positions",  # [size, count, chains]
    "gradients",  # [size, count, chains]
    "statistics",  # [4, count, chains]: energy error, kinetic gain, Gaussian error, potential
)


class _Job(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in _INTEGERS),
        ("overshoot", ctypes.c_double),
        *((name, ctypes.c_void_p) for name in _ARRAYS),
    ]


def _build() -> Callable[..., None] | None:
    try:
        return compiler.load(_SOURCE, 2, 3, lambda: tqdm(disable=True))
    except compiler.NotCompiled:
        return None


@functools.cache
def build_ahead() -> threading.Thread:
    """Begin the process's one build, so that it runs while the model is traced and compiled."""
    thread = threading.Thread(target=_build, name="torch_spla compiler")
    thread.start()
    return thread


def _array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(), np.float64)


class CompiledHMC:
    """The kernel `hmc.transitions` for one Hamiltonian. Use `for_hamiltonian` to get one."""

    def __init__(
        self, hamiltonian: Hamiltonian, model: Compiled, pieces: Tensor, run: Callable[..., None]
    ) -> None:
        root = hamiltonian.mass_matrix.root
        size, self._rank = root.left.shape
        self._model, self._run = model, run
        self._is_dense = size <= MAX_DENSE and 2 * self._rank >= size
        left = root.dense() if self._is_dense else root.left
        self._constants = [_array(part) for part in (root.diagonal, left, root.right, pieces)]
        products = 2 * size * (size if self._is_dense else 2 * self._rank + 1)
        self.work_beside_model = products // 2 + 8 * size + 4 * len(pieces)  # a chain's, in a step

    @classmethod
    def for_hamiltonian(cls, hamiltonian: Hamiltonian) -> "CompiledHMC | None":
        potential, pieces = hamiltonian.potential, [torch.zeros(0, 5, dtype=torch.float64)]
        if potential.compiled is None or potential.constraints:
            return None
        for name, term in hamiltonian.terms:
            rows = hamiltonian.layout.rows[name]
            if (table := term.elementwise(hamiltonian.layout.shapes[name])) is None:
                return None
            pieces.append(torch.cat([torch.arange(rows.start, rows.stop)[:, None], table], 1))
        build_ahead().join()
        if (run := _build()) is None:
            return None
        return cls(hamiltonian, potential.compiled, torch.cat(pieces), run)

    def _run_chains(self, start: int, stop: int, job: _Job) -> None:
        memory = np.empty((9 * job.size + job.rank + 8) * job.lanes)
        model = (ctypes.c_void_p * 4)(*self._model.addresses(start))
        self._run(start, stop, ctypes.addressof(job), ctypes.addressof(model), memory.ctypes.data)

    def transitions(
        self, start: State, noise: Noise, lengths: Sequence[int]
    ) -> tuple[State, HMCInfo] | None:
        """None if a fall of the potential may be rounding error, which `hmc` has to examine."""
        (size, chains), count, lanes = start.x.shape, len(lengths), self._model.lanes
        parts = start.x, start.force, start.gradient, start.energy[None]
        state = np.concatenate([part.numpy() for part in parts], dtype=np.float64)
        results = np.empty((2 * size + 4, count, chains))
        thresholds = _array(noise.threshold)
        arrays = (
            *(np.array(lengths, np.int64), noise.velocity.numpy(), _array(noise.step_size)),
            *(thresholds, *self._constants, state, results, results[size:], results[2 * size :]),
        )
        numbers = size, chains, lanes, count, self._rank, self._is_dense, len(self._constants[3])
        job = _Job(*numbers, OVERSHOOT, *(array.ctypes.data for array in arrays))
        work = sum(lengths) * (self._model.work + self.work_beside_model) * chains // lanes
        split_range(self._run_chains, chains, job, work=work, multiple=lanes)

        error, kinetic_gain, gaussian_error, energies = torch.from_numpy(results[2 * size :])
        if is_suspect(energies, torch.cat([start.energy[None], energies[:-1]])).any():
            return None
        dtype = start.x.numpy().dtype
        end, path = (torch.from_numpy(v.astype(dtype, copy=False)) for v in (state, results[:size]))
        x, force, gradient, _ = end.split(size)
        info = HMCInfo(
            path,
            torch.from_numpy(results[size : 2 * size]),
            error,
            gaussian_error,
            torch.zeros_like(error),
            has_diverged(error, kinetic_gain),
            error < noise.threshold,
        )
        return State(x, gradient, force, energies[-1]), info
