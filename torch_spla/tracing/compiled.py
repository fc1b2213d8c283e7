"""Compiles a tape to machine code, if the run is long enough to repay the compile time."""

import ctypes
import math
import re
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..kernels.threads import split_range
from ..progress import is_watched
from . import compiler, source
from .compiler import LANES, NotCompiled
from .lowering import lower
from .program import NUM_OPTIONS, Instruction
from .rules import Unsupported
from .tape import Sites, Tape


class _CostModel(NamedTuple):
    """Rough costs in seconds, and limits, which decide between compiling and replaying.

    The two paths round differently. Deciding by a model and not by a clock keeps seeded draws
    reproducible.
    """

    replay_per_call: float = 1e-4  # entering and leaving `vmap`
    replay_per_operation: float = 8e-6
    replay_per_element: float = 8e-10
    replay_per_multiply_add: float = 4e-11  # inside a matrix product
    compiled_per_element: float = 1.5e-10
    iterations_per_function: int = 8  # such as exp, beside a sum or a product
    build_overhead: float = 0.1
    build_per_instruction: float = 5e-4
    # Beyond these limits, lowering and compiling take minutes.
    max_elements: int = 2**23
    max_operations: int = 50_000


class _Float32Limits(NamedTuple):
    """When a Bernoulli likelihood may take its softplus and sigmoid from float32."""

    term_error: float = 2e-7  # a bound for one row
    max_loss_error: float = 0.02  # if all rows erred that much, the same way; they mostly cancel


_COSTS, _FLOAT32 = _CostModel(), _Float32Limits()
_LIBRARY_CALL = re.compile(r"v_(?!abs|max|min|sign)")
_PROGRESS_DELAY_SECONDS = 0.5


def _iterations(instructions: list[Instruction]) -> int:
    return sum(
        math.prod(step.shape or (4, step.size))
        * (1 + _COSTS.iterations_per_function * len(_LIBRARY_CALL.findall(step.formula)))
        for step in instructions
    )


def _is_float32(tape: Tape) -> bool:
    """Whether the model itself computes its sites and its cross-entropies in float32."""
    refs = [tape.inputs[name] for name in tape.gradients]
    refs += [op.results[0] for op in tape.operations if op.name.startswith("binary_cross_entropy")]
    return all(ref.tensor.dtype == torch.float32 for ref in refs)


class Compiled:
    """Maps `x[elements, chains]` to the loss and its gradient, computing in float64.

    The exception is the softplus and sigmoid of a float32 model's long Bernoulli likelihood.

    Args:
        tape: A tape of one chain.
        num_chains: The number of chains that a call will evaluate.
        num_gradients: The expected number of calls.
        progress: Whether to show a progress line during a slow build.

    Attributes:
        lanes: The number of chains that the code evaluates at once.
        work: The loop iterations of one chain's evaluation.
        seconds: The estimated time of one call.

    Raises:
        NotCompiled: If compiling is impossible, fails, or would cost more time than it saves.
    """

    def __init__(self, tape: Tape, num_chains: int, num_gradients: int, progress: bool) -> None:
        computed = [op for op in tape.operations if not op.function.is_view]
        elements = sum(ref.tensor.numel() for op in computed for ref in op.results)
        if elements > _COSTS.max_elements or len(computed) > _COSTS.max_operations:
            raise NotCompiled("the model is too large to compile")
        try:
            program = lower(tape)
        except Unsupported as operation:
            raise NotCompiled(f"the operation {operation} has no compiled form") from None
        instructions = source.live_instructions(program)
        self.work = _iterations(instructions)
        self.seconds = num_chains * self.work * _COSTS.compiled_per_element
        replay_per_chain = (
            elements * _COSTS.replay_per_element
            + max(_iterations(program.instructions) - elements, 0) * _COSTS.replay_per_multiply_add
        )
        replay = len(tape.operations) * _COSTS.replay_per_operation + num_chains * replay_per_chain
        replay += _COSTS.replay_per_call
        build = _COSTS.build_overhead + len(instructions) * _COSTS.build_per_instruction
        if num_gradients * (replay - self.seconds) < build:
            raise NotCompiled("compiling would not pay")
        self._run = compiler.build(
            source.entry_point(program, instructions),
            lambda: tqdm(
                bar_format="compiling the model's gradient: {elapsed}",
                delay=_PROGRESS_DELAY_SECONDS,
                leave=False,
                disable=not (progress and is_watched()),
            ),
        )
        # The compiled code reads these arrays by pointer, so they must stay alive.
        self._data = np.concatenate(program.constants), np.concatenate(program.tables)
        self._settings = program.settings
        self._pointers = [array.ctypes.data for array in self._data]
        self._size, self.lanes = program.size, LANES
        self._scratch: dict[int, Tensor] = {}  # one buffer per thread, keyed by its first chain
        if program.has_cross_entropy and _is_float32(tape):
            sites = [tape.inputs[name].tensor.detach().reshape(-1) for name in tape.gradients]
            self._narrow_if_harmless(torch.cat(sites)[:, None])

    def _narrow_if_harmless(self, x: Tensor) -> None:
        """Use float32 for logistic functions, unless its worst error would show in the loss."""
        options = self._data[0][:NUM_OPTIONS]
        options[:] = True, 0.0
        loss = self(x)[0]
        options[:] = True, _FLOAT32.term_error
        options[:] = bool((self(x)[0] - loss).abs() <= _FLOAT32.max_loss_error), 0.0

    def in_float64(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """A call with no float32 in it, which can be checked to many more digits."""
        is_narrow, self._data[0][0] = self._data[0][0], False
        try:
            return self(x)
        finally:
            self._data[0][0] = is_narrow

    def set_settings(self, settings: Sites) -> None:
        """Give new values to the tape's inputs that have no gradient."""
        for name, value in settings.items():
            self._data[0][self._settings[name]] = value.reshape(-1).numpy()

    def addresses(self, start: int) -> tuple[int, int, int, int]:
        """Of the function, its constants, its tables, and the scratch of the thread at `start`."""
        if start not in self._scratch:
            self._scratch[start] = torch.empty(self._size, LANES, dtype=torch.float64, device="cpu")
        function = ctypes.cast(self._run, ctypes.c_void_p).value  # type: ignore[arg-type]
        constants, tables = self._pointers
        return function or 0, constants, tables, self._scratch[start].data_ptr()

    def _run_chains(self, start: int, stop: int, chains: int, x: int, out: int) -> None:
        """Evaluate the chains from `start` to `stop`. `x` and `out` are pointers."""
        self._run(start, stop, chains, x, out, *self.addresses(start)[1:])

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x64 = x.double().contiguous()
        size, chains = x64.shape
        out = x64.new_empty(size + 1, chains)
        args = (chains, x64.data_ptr(), out.data_ptr())
        work = self.work * chains // LANES
        split_range(self._run_chains, chains, *args, work=work, multiple=LANES)
        return out[size], out[:size].to(x.dtype)
