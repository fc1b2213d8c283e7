"""Whole HMC transitions in C++, where the gradient is compiled and the only constraints are bounds.

The random numbers are drawn beforehand, and each block of chains runs by itself. So the draws do
not depend on the number of threads.
"""

import ctypes
import functools
import math
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..kernels.bounce import Bouncer
from ..kernels.threads import split_range
from ..kernels.torch.kinks import OVERSHOOT
from ..tracing import compiler
from ..tracing.compiled import Compiled
from .false_minima import is_suspect
from .hamiltonian import Hamiltonian, State
from .hmc import HMC, HMCInfo, Noise, has_diverged
from .mass_matrix import MAX_DENSE

_INTEGERS = ("size", "chains", "lanes", "count", "rank", "is_dense", "num_pieces", "max_bounces")
_ARRAYS = (
    "lengths",  # [count]
    "velocities",  # [count, size, chains], in float32
    "step_sizes",  # [count, chains]
    "thresholds",  # [count, chains]
    "diagonal",  # these three are the mass matrix's root
    "left",
    "right",
    "pieces",  # [num_pieces, 5]: the elementwise terms
    "walls",  # [6 + size, size] if there are bounds: see `_wall_table`
    "state",  # [3 * size + 1, chains]: x, force, gradient and potential, before and after
    "positions",  # [size, count, chains]
    "gradients",  # [size, count, chains]
    "statistics",  # [5, count, chains]: error, kinetic gain, Gaussian error, potential, reversals
)


class _Job(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in _INTEGERS),
        *((name, ctypes.c_double) for name in ("overshoot", "largest_kick")),
        *((name, ctypes.c_void_p) for name in _ARRAYS),
    ]


@functools.cache
def _source(is_bounded: bool) -> str:
    code = (Path(__file__).parent / "compiled_hmc.cpp").read_text(encoding="utf-8")
    return f"#define BOUNDED {is_bounded:d}\n{code}"


def _build(is_bounded: bool = False) -> Callable[..., None] | None:
    try:
        return compiler.load(_source(is_bounded), 2, 3, lambda: tqdm(disable=True))
    except compiler.NotCompiled:
        return None


@functools.cache
def build_ahead() -> threading.Thread:
    """Compile the unconstrained kernel in the background, while the model is being traced."""
    thread = threading.Thread(target=_build, name="torch_spla compiler")
    thread.start()
    return thread


def _array(values: Tensor) -> np.ndarray:
    return np.ascontiguousarray(values.numpy(), np.float64)


def _wall_table(bouncer: Bouncer, root: Tensor) -> Tensor:
    """Every element's bounds, gravity, acceleration and covariances, as the C++ code lists them."""
    walls = bouncer.walls
    bounds = torch.tensor([-math.inf, math.inf] * 2, dtype=root.dtype).repeat(len(root), 1).T
    bounds[:, walls.rows] = walls.bounds.to(root.dtype)
    gravity = walls.gravity.to(root.dtype)
    return torch.cat([bounds, gravity[None], (root @ gravity)[None], root @ root.T])


class CompiledHMC:
    """The kernel `hmc.transitions` for one Hamiltonian. Use `for_hamiltonian` to get one."""

    def __init__(
        self, hamiltonian: Hamiltonian, model: Compiled, pieces: Tensor, run: Callable[..., None]
    ) -> None:
        root = hamiltonian.mass_matrix.root
        size, self._rank = root.left.shape
        self._model, self._run = model, run
        bouncer = hamiltonian.reflector.bouncer_of_bounds()
        self._is_dense = bouncer is not None or (size <= MAX_DENSE and 2 * self._rank >= size)
        left = root.dense() if self._is_dense else root.left
        walls = pieces[:0] if bouncer is None else _wall_table(bouncer, left)
        self._max_bounces = 0 if bouncer is None else bouncer.max_bounces
        self._constants = [_array(v) for v in (root.diagonal, left, root.right, pieces, walls)]
        products = 2 * size * (size if self._is_dense else 2 * self._rank + 1)
        self.work_beside_model = products // 2 + 8 * size + 4 * len(pieces)  # per chain and step

    @classmethod
    def for_hamiltonian(cls, hamiltonian: Hamiltonian) -> "CompiledHMC | None":
        potential, pieces = hamiltonian.potential, [torch.zeros(0, 5, dtype=torch.float64)]
        if potential.compiled is None:
            return None
        is_bounded, is_small = bool(potential.constraints), hamiltonian.layout.size <= MAX_DENSE
        if is_bounded and not (is_small and hamiltonian.reflector.bouncer_of_bounds()):
            return None
        for name, term in hamiltonian.terms:
            rows = hamiltonian.layout.rows[name]
            if (table := term.elementwise(hamiltonian.layout.shapes[name])) is None:
                return None
            pieces.append(torch.cat([torch.arange(rows.start, rows.stop)[:, None], table], 1))
        build_ahead().join()
        if (run := _build(is_bounded)) is None:
            return None
        return cls(hamiltonian, potential.compiled, torch.cat(pieces), run)

    def _run_chains(self, start: int, stop: int, job: _Job) -> None:
        memory = np.empty((10 * job.size + job.rank + 9) * job.lanes)
        model = (ctypes.c_void_p * 4)(*self._model.addresses(start))
        self._run(start, stop, ctypes.addressof(job), ctypes.addressof(model), memory.ctypes.data)

    def transitions(
        self, start: State, noise: Noise, lengths: Sequence[int]
    ) -> tuple[State, HMCInfo] | None:
        """None if a fall of the potential may be rounding error, which `hmc` has to examine."""
        (size, chains), count, lanes = start.x.shape, len(lengths), self._model.lanes
        parts = start.x, start.force, start.gradient, start.energy[None]
        state = np.concatenate([part.numpy() for part in parts], dtype=np.float64)
        results = np.empty((2 * size + 5, count, chains))
        thresholds = _array(noise.threshold)
        arrays = (
            *(np.array(lengths, np.int64), noise.velocity.numpy(), _array(noise.step_size)),
            *(thresholds, *self._constants, state, results, results[size:], results[2 * size :]),
        )
        numbers = size, chains, lanes, count, self._rank, self._is_dense, len(self._constants[3])
        limits = self._max_bounces, OVERSHOOT, HMC.largest_constrained_kick
        job = _Job(*numbers, *limits, *(array.ctypes.data for array in arrays))
        work = sum(lengths) * (self._model.work + self.work_beside_model) * chains // lanes
        split_range(self._run_chains, chains, job, work=work, multiple=lanes)

        error, kinetic_gain, gaussian_error, energies, reversed_share = torch.from_numpy(
            results[2 * size :]
        )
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
            reversed_share,
            has_diverged(error, kinetic_gain),
            error < noise.threshold,
        )
        return State(x, gradient, force, energies[-1]), info
