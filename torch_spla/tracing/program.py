"""The intermediate representation: loops over scalar values, each with an integer address.

A tensor is represented by an array that holds the address of each element. So a view, a copy, a
gather or a concatenation only rearranges addresses, and costs nothing at run time. Each address is
written by exactly one instruction. Address 0 holds zero. Negative addresses are constants, which
are passed to the compiled code as data, so that the code can be reused with new data.
"""

import bisect
import itertools
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

FIRST_CONSTANT = -(2**40)
NUM_OPTIONS = 2  # the first constants, which `Compiled` sets for `logistic` in routines.h
Addresses: TypeAlias = np.ndarray
Reduction = Literal["sum", "prod", "max", "min"]


class Access(NamedTuple):
    """How a loop reads or writes an operand.

    At loop indices i the address is `offset + dot(strides, i)`. With `is_table` that number is
    instead an index into the tables, which hold the address. With `is_constant` the address is an
    index into the constants.
    """

    offset: int
    strides: tuple[int, ...]
    is_table: bool = False
    is_constant: bool = False


@dataclass(eq=False)
class Instruction:
    """A loop of `write = formula(reads)` over `shape`, or a call of a routine.

    Attributes:
        shape: The loop's sizes. None marks a call, whose formula is a statement on pointers.
        formula: C++, in which `{0}`, `{1}`, ... stand for the reads.
        reads: The operands.
        write: The result.
        size: The number of addresses that it writes, which are consecutive from `start`.
        reduce: How results that go to the same address are combined.
        sources: For each read, the instructions that wrote its values.
        start: The first address that it writes.
    """

    shape: tuple[int, ...] | None
    formula: str
    reads: list[Access]
    write: Access
    size: int
    reduce: Reduction | None
    sources: list[list["Instruction"]]
    start: int


def compact(addresses: Addresses) -> Addresses:
    """Undo broadcasting: shrink to size 1 each dimension along which the addresses repeat."""
    if addresses.size <= 1:
        return addresses
    for dim, size in enumerate(addresses.shape):
        if size > 1:
            first = addresses[(slice(None),) * dim + (slice(1),)]
            last = addresses.item(*(-(d == dim) for d in range(addresses.ndim)))
            if last == addresses.item(0) and (addresses == first).all():
                addresses = first
    return addresses


def _key(formula: str, reads: list[Addresses], *options: object) -> tuple[object, ...]:
    return formula, *options, *[(read.shape, read.tobytes()) for read in reads]


class Program:
    """Builds a list of instructions. Each builder method returns the addresses of its result.

    Attributes:
        inputs: The addresses of the sites' elements.
        size: The number of addresses in use, not counting constants.
        instructions: The instructions, in an order in which they can run.
        constants: Arrays whose concatenation holds the constants.
        settings: The place among the constants of each input that has no gradient.
        tables: Arrays whose concatenation holds the addresses of accesses that are not strided.
    """

    def __init__(self, num_inputs: int) -> None:
        self.inputs = np.arange(1, 1 + num_inputs)
        self.size = 1 + num_inputs
        self.instructions: list[Instruction] = []
        self.constants: list[np.ndarray] = [np.zeros(NUM_OPTIONS)]
        self.tables: list[np.ndarray] = [np.zeros(1, np.int32)]
        self._num_constants, self._table_size = NUM_OPTIONS, 1
        self._results: dict[tuple[object, ...], Addresses] = {}  # of each distinct loop so far
        self._starts: list[int] = []
        self.settings: dict[str, slice] = {}

    def setting(self, name: str, values: np.ndarray) -> Addresses:
        """Store constants that may be overwritten later, so each has an address of its own."""
        first = self._num_constants
        self.constants.append(values.astype(np.float64))
        self._num_constants += len(values)
        self.settings[name] = slice(first, self._num_constants)
        return FIRST_CONSTANT + np.arange(first, self._num_constants)

    def constant(self, values: np.ndarray) -> Addresses:
        """Store a flat array of constants. If they are all equal, they share one address."""
        is_uniform = len(values) > 1 and values[0] == values[-1] and (values == values[0]).all()
        kept = values[:1] if is_uniform else values
        first = FIRST_CONSTANT + self._num_constants
        self.constants.append(kept.astype(np.float64))
        self._num_constants += len(kept)
        return np.full(len(values), first) if is_uniform else np.arange(first, first + len(values))

    def is_fixed(self, addresses: Addresses) -> bool:
        """Whether these are all constants that stay as they are. Settings precede those."""
        first = FIRST_CONSTANT + max((place.stop for place in self.settings.values()), default=0)
        return bool(addresses.item(0) < 0 and first <= addresses.min() and addresses.max() < 0)

    def values(self, addresses: Addresses) -> np.ndarray:
        """The constants at these addresses."""
        indices = addresses - FIRST_CONSTANT
        starts = list(itertools.accumulate(map(len, self.constants), initial=0))
        low, high = (bisect.bisect_right(starts, end) for end in (indices.min(), indices.max()))
        return np.concatenate(self.constants[low - 1 : high])[indices - starts[low - 1]]

    def _allocate(self, shape: tuple[int, ...]) -> Addresses:
        size = math.prod(shape)
        self.size += size
        return np.arange(self.size - size, self.size).reshape(shape)

    def _readable(self, addresses: Addresses) -> Addresses:
        """Compact an operand. One read cannot mix constants and values, so copy such constants."""
        addresses = compact(addresses)
        if addresses.size <= 1 or addresses.min() >= 0 or addresses.max() < 0:
            return addresses
        addresses, is_constant = addresses.copy(), addresses < 0
        addresses[is_constant] = self.map("{0}", addresses[is_constant])
        return addresses

    def _access(self, addresses: Addresses, order: list[int], rank: int) -> Access:
        """A strided access if the addresses allow one, and otherwise a lookup table."""
        first = addresses.item(0)
        base = FIRST_CONSTANT if first < 0 else 0
        if addresses.size == 1:
            return Access(first - base, (0,) * len(order), False, first < 0)
        if addresses.ndim == 1 == len(order):  # a shortcut for vectors
            stride = addresses.item(1) - first
            if (addresses[1:] - addresses[:-1] == stride).all():
                return Access(first - base, (stride,), False, first < 0)
        full = addresses.reshape((1,) * (rank - addresses.ndim) + addresses.shape)
        loop = full.transpose(order + [d for d in range(rank) if d not in order])
        loop = loop.reshape(loop.shape[: len(order)])
        dense = [math.prod(loop.shape[d + 1 :]) * (size > 1) for d, size in enumerate(loop.shape)]
        flat = loop.reshape(-1)
        strides = tuple(flat.item(step) - first for step in dense)
        expected = np.asarray(first)
        for size, stride in zip(loop.shape, strides, strict=True):
            expected = expected[..., None] + np.arange(size) * stride
        if (expected == loop).all():
            return Access(first - base, strides, False, first < 0)
        self.tables.append((flat - base).astype(np.int32))
        self._table_size += len(flat)
        return Access(self._table_size - len(flat), tuple(dense), True, first < 0)

    def _sources(self, addresses: Addresses) -> list[Instruction]:
        """The instructions that wrote these addresses."""
        is_single = addresses.size == 1
        low = bisect.bisect_right(self._starts, addresses.item(0) if is_single else addresses.min())
        high = low if is_single else bisect.bisect_right(self._starts, addresses.max())
        indices = [low]
        if low != high:
            found = np.searchsorted(self._starts[low:high], addresses.ravel(), "right")
            indices = (low + np.bincount(found).nonzero()[0]).tolist()
        return [self.instructions[index - 1] for index in indices if index]

    def _append(self, instruction: Instruction) -> None:
        self._starts.append(instruction.start)
        self.instructions.append(instruction)

    def _loop(
        self,
        formula: str,
        reads: list[Addresses],
        shape: tuple[int, ...],
        out: Addresses,
        write: Addresses,
        reduce: Reduction | None = None,
    ) -> None:
        if math.prod(shape) == 1:  # a shortcut, for models that loop over scalars in Python
            places = [read.item(0) for read in reads]
            accesses = [Access(a - FIRST_CONSTANT * (a < 0), (), False, a < 0) for a in places]
            indices = [bisect.bisect_right(self._starts, place) for place in places]
            sources = [[self.instructions[index - 1]] if index else [] for index in indices]
            written = Access(write.item(0), ())
            self._append(
                Instruction((), formula, accesses, written, out.size, reduce, sources, out.item(0))
            )
            return
        # The longest dimension goes outermost. Loops over the same rows of data can then be fused,
        # and a matrix is read row by row.
        order = sorted((d for d, size in enumerate(shape) if size > 1), key=lambda d: -shape[d])
        *accesses, written = (self._access(a, order, len(shape)) for a in (*reads, write))
        sizes = tuple(shape[dim] for dim in order)
        sources = [self._sources(read) for read in reads]
        self._append(
            Instruction(sizes, formula, accesses, written, out.size, reduce, sources, out.item(0))
        )

    def _result(
        self,
        formula: str,
        reads: list[Addresses],
        shape: tuple[int, ...],
        kept: tuple[int, ...],
        reduce: Reduction | None,
    ) -> Addresses:
        """The result, of shape `kept`, of a loop. The same loop is built only once."""
        key = _key(formula, reads, shape, kept, reduce)
        if (out := self._results.get(key)) is None:
            out = self._results[key] = self._allocate(kept)
            self._loop(formula, reads, shape, out, out, reduce)
        return out.copy()

    def map(self, formula: str, *operands: Addresses) -> Addresses:
        """Apply the formula elementwise. Dimensions that all operands broadcast keep size 1."""
        reads = [self._readable(operand) for operand in operands]
        shape = reads[0].shape if len(reads) == 1 else np.broadcast(*reads).shape
        return self._result(formula, reads, shape, shape, None)

    def equate(self, result: Addresses, formula: str, operand: Addresses) -> None:
        """Let a later `map` of this formula and operand return `result`, which is equal."""
        read = compact(operand)
        if result.shape == read.shape:
            self._results[_key(formula, [read], read.shape, read.shape, None)] = result

    def reduce(
        self, how: Reduction, formula: str, dims: tuple[int, ...], *operands: Addresses
    ) -> Addresses:
        """Reduce the formula over `dims`, which are kept with size 1."""
        full = np.broadcast(*operands).shape
        if 0 in full and how == "sum":
            return np.zeros([1 if d in dims else size for d, size in enumerate(full)], np.int64)
        reads = [self._readable(operand) for operand in operands]
        varying = np.broadcast(*reads).shape
        shape = tuple(full[d] if d in dims else size for d, size in enumerate(varying))
        kept = tuple(1 if d in dims else size for d, size in enumerate(shape))
        return self._result(formula, reads, shape, kept, how if kept != shape else None)

    def scatter_add(self, size: int, positions: np.ndarray, values: Addresses) -> Addresses:
        """Add each of `values` at its position in a vector of `size` zeros."""
        reads = [self._readable(values)]
        out = self._allocate((size,))
        self._loop("{0}", reads, positions.shape, out, out[positions], "sum")
        return out

    def call(self, statement: str, shape: tuple[int, ...], *operands: Addresses) -> Addresses:
        """Call a routine on the operands, made contiguous. Its last argument is the result."""
        copies = []
        for operand in operands:
            first = operand.item(0)
            if first > 0 and (operand.ravel() == np.arange(first, first + operand.size)).all():
                copies.append(operand)
                continue
            reads = [self._readable(operand)]
            copies.append(self._allocate(operand.shape))
            self._loop("{0}", reads, operand.shape, copies[-1], copies[-1])
        out = self._allocate(shape)
        *accesses, written = (Access(a.item(0), ()) for a in (*copies, out))
        sources = [self._sources(copy) for copy in copies]
        self._append(
            Instruction(None, statement, accesses, written, out.size, None, sources, out.item(0))
        )
        return out
