"""A tape as machine code, where that is worth its compile time."""

import math

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..kernels.threads import split_range
from ..progress import is_watched
from . import compiler, source
from .compiler import LANES, NotCompiled
from .lowering import lower
from .rules import Unsupported
from .tape import Tape

# Rough costs in seconds. The choice rests on these and not on a clock, so a seed fixes the draws.
_REPLAYED_OPERATION, _REPLAYED_ELEMENT, _REPLAYED_PRODUCT = 8e-6, 8e-10, 4e-11
_COMPILED_ELEMENT = 1.5e-10
_COMPILE, _COMPILE_AN_INSTRUCTION = 0.1, 5e-4
_MAX_ELEMENTS, _MAX_INSTRUCTIONS = 2**23, 50_000  # beyond, lowering and compiling take minutes
_QUIET_SECONDS = 0.5


class Compiled:
    """Maps `x[elements, chains]` to the loss and its gradient, computing in float64."""

    def __init__(self, tape: Tape, num_chains: int, num_gradients: int, progress: bool) -> None:
        made = [op for op in tape.operations if not op.function.is_view]
        elements = sum(ref.tensor.numel() for op in made for ref in op.results)
        if elements > _MAX_ELEMENTS or len(made) > _MAX_INSTRUCTIONS:
            raise NotCompiled("the model is too large to compile")
        try:
            program = lower(tape)
        except Unsupported as operation:
            raise NotCompiled(f"the operation {operation} has no compiled form") from None
        instructions = source.needed(program)
        self.work = sum(math.prod(step.shape or (4, step.size)) for step in instructions)
        self.seconds = num_chains * self.work * _COMPILED_ELEMENT
        replayed = elements * _REPLAYED_ELEMENT + max(self.work - elements, 0) * _REPLAYED_PRODUCT
        saved = len(tape.operations) * _REPLAYED_OPERATION + num_chains * replayed - self.seconds
        if num_gradients * saved < _COMPILE + len(instructions) * _COMPILE_AN_INSTRUCTION:
            raise NotCompiled("compiling would not pay")
        self._run = compiler.build(
            source.entry(program, instructions),
            lambda: tqdm(
                bar_format="compiling the model's gradient: {elapsed}",
                delay=_QUIET_SECONDS,
                leave=False,
                disable=not (progress and is_watched()),
            ),
        )
        self._data = np.concatenate(program.constants), np.concatenate(program.tables)
        self._pointers = [array.ctypes.data for array in self._data]
        self._size = program.size
        self._scratch: dict[int, Tensor] = {}  # of each thread, by its first chain

    def _part(self, start: int, stop: int, chains: int, x: int, out: int) -> None:
        if start not in self._scratch:
            self._scratch[start] = torch.empty(self._size, LANES, dtype=torch.float64, device="cpu")
        self._run(start, stop, chains, x, out, *self._pointers, self._scratch[start].data_ptr())

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        wide = x.double().contiguous()
        size, chains = wide.shape
        out = wide.new_empty(size + 1, chains)
        given = (chains, wide.data_ptr(), out.data_ptr())
        split_range(self._part, chains, *given, work=self.work * chains // LANES, multiple=LANES)
        return out[size], out[:size].to(x.dtype)
