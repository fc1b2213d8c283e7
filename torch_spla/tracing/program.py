"""A tape as loops over numbered values.

A tensor here is an array of addresses, one for each element. So a view, a copy, a gather or a
concatenation only rearranges addresses and costs nothing later. Each address is written by one
instruction. Address 0 holds zero, and those below 0 are constants, which stay inputs of the code.
"""

import bisect
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

FIRST_CONSTANT = -(2**40)
Addresses = np.ndarray


class Access(NamedTuple):
    """The address at loop indices i is offset + strides . i, or that entry of the tables."""

    offset: int
    strides: tuple[int, ...]
    is_table: bool = False
    is_constant: bool = False


@dataclass(eq=False)
class Instruction:
    """write = formula(reads), over `shape`. With `reduce`, the results at an address are merged.

    A `shape` of None is a call: its formula is a statement, on pointers to whole ranges.
    """

    shape: tuple[int, ...] | None
    formula: str
    reads: list[Access]
    write: Access
    size: int
    reduce: str | None = None
    sources: list[list["Instruction"]] = field(default_factory=list)  # of each read
    start: int = 0  # the first of the `size` addresses that it writes


def compact(addresses: Addresses) -> Addresses:
    """Cut each dimension along which nothing changes to one element."""
    if addresses.size <= 1:
        return addresses
    for dim, size in enumerate(addresses.shape):
        if size > 1:
            first = addresses[(slice(None),) * dim + (slice(1),)]
            last = addresses.item(*(-(d == dim) for d in range(addresses.ndim)))
            if last == addresses.item(0) and (addresses == first).all():
                addresses = first
    return addresses


class Program:
    def __init__(self, num_inputs: int) -> None:
        self.inputs = np.arange(1, 1 + num_inputs)
        self.size = 1 + num_inputs
        self.instructions: list[Instruction] = []
        self.constants: list[np.ndarray] = [np.zeros(1)]
        self.tables: list[np.ndarray] = [np.zeros(1, np.int64)]
        self._num_constants = self._table_size = 1
        self._starts: list[int] = []

    def constant(self, values: np.ndarray) -> Addresses:
        """Of a flat array."""
        is_uniform = len(values) > 1 and values[0] == values[-1] and (values == values[0]).all()
        kept = values[:1] if is_uniform else values
        first = FIRST_CONSTANT + self._num_constants
        self.constants.append(kept.astype(np.float64))
        self._num_constants += len(kept)
        return np.full(len(values), first) if is_uniform else np.arange(first, first + len(values))

    def _fresh(self, shape: tuple[int, ...]) -> Addresses:
        size = math.prod(shape)
        self.size += size
        return np.arange(self.size - size, self.size).reshape(shape)

    def _unmixed(self, addresses: Addresses) -> Addresses:
        """A read is of constants or of values. Where it has both, the constants become values."""
        addresses = compact(addresses)
        if addresses.size <= 1 or (addresses.min() < 0) == (addresses.max() < 0):
            return addresses
        addresses, is_constant = addresses.copy(), addresses < 0
        addresses[is_constant] = self.map("{0}", addresses[is_constant])
        return addresses

    def _access(self, addresses: Addresses, order: list[int], rank: int) -> Access:
        first = addresses.item(0)
        base = FIRST_CONSTANT if first < 0 else 0
        if addresses.size == 1:
            return Access(first - base, (0,) * len(order), False, first < 0)
        full = addresses.reshape((1,) * (rank - addresses.ndim) + addresses.shape)
        loop = full.transpose(order + [d for d in range(rank) if d not in order])
        loop = loop.reshape(loop.shape[: len(order)])
        dense = [math.prod(loop.shape[d + 1 :]) * (size > 1) for d, size in enumerate(loop.shape)]
        flat = loop.reshape(-1)
        strides = tuple(flat.item(step) - first for step in dense)
        grids = np.ix_(
            *(np.arange(n) * stride for n, stride in zip(loop.shape, strides, strict=True))
        )
        if (sum(grids, first) == loop).all():
            return Access(first - base, strides, False, first < 0)
        self.tables.append(flat - base)
        self._table_size += len(flat)
        return Access(self._table_size - len(flat), tuple(dense), True, first < 0)

    def sources(self, addresses: Addresses) -> list[Instruction]:
        ends = (
            (addresses.item(0),) * 2 if addresses.size == 1 else (addresses.min(), addresses.max())
        )
        low, high = (bisect.bisect_right(self._starts, end) for end in ends)
        found = (
            [low] if low == high else np.unique(np.searchsorted(self._starts, addresses, "right"))
        )
        return [self.instructions[index - 1] for index in found if index]

    def _add(self, instruction: Instruction, reads: list[Addresses], out: Addresses) -> None:
        instruction.sources = [self.sources(read) for read in reads]
        instruction.start = out.item(0)
        self._starts.append(instruction.start)
        self.instructions.append(instruction)

    def _loop(
        self,
        formula: str,
        reads: list[Addresses],
        shape: tuple[int, ...],
        out: Addresses,
        write: Addresses,
        reduce: str | None = None,
    ) -> None:
        # Longest first: loops over the same rows then fuse, and a matrix is read along its rows.
        order = sorted((d for d, size in enumerate(shape) if size > 1), key=lambda d: -shape[d])
        *accesses, written = (self._access(a, order, len(shape)) for a in (*reads, write))
        sizes = tuple(shape[dim] for dim in order)
        self._add(Instruction(sizes, formula, accesses, written, out.size, reduce), reads, out)

    def map(self, formula: str, *operands: Addresses) -> Addresses:
        """The formula at each element; once only along a dimension in which no operand changes."""
        reads = [self._unmixed(operand) for operand in operands]
        shape = reads[0].shape if len(reads) == 1 else np.broadcast(*reads).shape
        out = self._fresh(shape)
        self._loop(formula, reads, shape, out, out)
        return out

    def reduce(
        self, how: str, formula: str, dims: tuple[int, ...], *operands: Addresses
    ) -> Addresses:
        """The "sum", "max" or "min" of the formula over `dims`, which stay with size 1."""
        full = np.broadcast(*operands).shape
        reads = [self._unmixed(operand) for operand in operands]
        varying = np.broadcast(*reads).shape
        shape = tuple(full[d] if d in dims else size for d, size in enumerate(varying))
        out = self._fresh(tuple(1 if d in dims else size for d, size in enumerate(shape)))
        self._loop(formula, reads, shape, out, out, how if out.shape != shape else None)
        return out

    def scatter_add(self, size: int, positions: np.ndarray, values: Addresses) -> Addresses:
        """`size` sums, to which each of `values` is added at its position."""
        reads = [self._unmixed(values)]
        out = self._fresh((size,))
        self._loop("{0}", reads, positions.shape, out, out[positions], "sum")
        return out

    def call(self, statement: str, shape: tuple[int, ...], *operands: Addresses) -> Addresses:
        """A routine on dense copies of the operands. In `statement` the result comes last."""
        copies = []
        for operand in operands:
            reads = [self._unmixed(operand)]
            copies.append(self._fresh(operand.shape))
            self._loop("{0}", reads, operand.shape, copies[-1], copies[-1])
        out = self._fresh(shape)
        *accesses, written = (Access(a.item(0), ()) for a in (*copies, out))
        self._add(Instruction(None, statement, accesses, written, out.size), copies, out)
        return out
