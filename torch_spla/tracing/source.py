"""Generates C++ from a `Program`, with dead-code elimination and loop fusion."""

import bisect
import functools
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from .program import Access, Instruction, Program

_IDENTITIES = {"sum": "all(0)", "prod": "all(1)", "max": "all(-INF)", "min": "all(INF)"}
_LONG_LOOP = 32  # iterations from which an instruction is delayed so that it can be fused
_LARGE_MATRIX = 256  # entries from which `matvec` or unrolling repays its compile time
_MAX_UNROLLED = 48  # statements of a short inner loop, once it is unrolled
_MATVEC_ROWS = 6  # the block of `matvec` in routines.h
_STAGE = 2**20  # spacing of the positions of long loops; short loops take the positions between
# In the generated code, c holds the constants, t the lookup tables and s the values.
_ENTRY = """
extern "C" void run(Index start, Index stop, Index chains, const double *x, double *out,
                    const double *__restrict c, const int *__restrict t, V *__restrict s) {
for (Index chain = start; chain < stop; chain += LANES) {
int lanes = stop - chain < LANES ? stop - chain : LANES;
auto give = [&](int size, const V *values) {
  for (int i = 0; i < size; i++)
    for (int l = 0; l < lanes; l++) out[i * chains + chain + l] = values[i][l];
};
s[0] = all(0);
for (int i = 0; i < %d; i++)
  for (int l = 0; l < LANES; l++) s[1 + i][l] = x[i * chains + chain + (l < lanes ? l : 0)];
%s
}}
"""


@dataclass(eq=False)
class _Loop:
    """Fused instructions of one shape. Loops run in the order of their positions."""

    position: int
    members: list[Instruction] = field(default_factory=list)


def live_instructions(program: Program) -> list[Instruction]:
    """The instructions on which the last one, the output, depends."""
    live = {program.instructions[-1]}
    for instruction in reversed(program.instructions):
        if instruction in live:
            live.update(source for sources in instruction.sources for source in sources)
    return [instruction for instruction in program.instructions if instruction in live]


def _matvec(instruction: Instruction) -> str | None:
    """A call of `matvec`, if the instruction is a large constant matrix times a vector."""
    shape, write = instruction.shape or (), instruction.write
    if (instruction.formula, instruction.reduce, len(shape)) != ("{0}*{1}", "sum", 2):
        return None
    x, a = sorted(instruction.reads, key=lambda read: read.is_constant)
    if x.is_constant or not a.is_constant or any(access.is_table for access in (x, a, write)):
        return None
    if sorted(write.strides) != [0, 1] or x.strides != write.strides[::-1]:
        return None
    row = write.strides.index(1)
    if shape[row] < _MATVEC_ROWS or math.prod(shape) < _LARGE_MATRIX:
        return None
    matrix = f"{shape[row]},{shape[1 - row]},c+{a.offset},{a.strides[row]},{a.strides[1 - row]}"
    return f"matvec({matrix},s+{x.offset},s+{write.offset});"


def _can_share_loop(source: Instruction, reader: Instruction, read: Access) -> bool:
    """Whether each iteration of the reader needs only the same iteration of the source."""
    same_loop = source.shape == reader.shape and source.shape is not None
    return same_loop and source.reduce is None and read == source.write


def _fuse(instructions: list[Instruction]) -> dict[Instruction, _Loop]:
    """Put each instruction in the earliest loop of its shape at which its operands are ready."""
    loops: dict[Instruction, _Loop] = {}
    by_shape: dict[tuple[int, ...] | None, list[_Loop]] = defaultdict(list)
    last_stage = 0
    for instruction in instructions:
        earliest, shape = 0, instruction.shape
        for read, sources in zip(instruction.reads, instruction.sources, strict=True):
            for source in sources:
                needs_later_loop = not _can_share_loop(source, instruction, read)
                earliest = max(earliest, loops[source].position + needs_later_loop)
        candidates = by_shape[shape]
        index = bisect.bisect_left(candidates, earliest, key=lambda loop: loop.position)
        if shape is None or _matvec(instruction):
            loop = _Loop(earliest)
        elif math.prod(shape) >= _LONG_LOOP:
            if index == len(candidates):
                last_stage = max(last_stage, earliest // _STAGE) + 1
                candidates.append(_Loop(last_stage * _STAGE))
            loop = candidates[index]
        else:
            if (
                index == len(candidates)
                or candidates[index].position // _STAGE > earliest // _STAGE
            ):
                candidates.insert(index, _Loop(earliest))
            loop = candidates[index]
        loop.members.append(instruction)
        loops[instruction] = loop
    return loops


def _expression(access: Access) -> str:
    """The C++ expression for an access."""
    terms = (f"+i{dim}*{stride}" for dim, stride in enumerate(access.strides) if stride)
    index = f"{access.offset}{''.join(terms)}"
    index = f"t[{index}]" if access.is_table else index
    return f"all(c[{index}])" if access.is_constant else f"s[{index}]"


def _loop_text(loop: _Loop, loops: dict[Instruction, _Loop], stored: set[Instruction]) -> str:
    """The C++ of one loop. Results in `stored` go to memory, and the rest stay in registers."""
    first = loop.members[0]
    if first.shape is None:
        return first.formula.format(*(f"s+{a.offset}" for a in (*first.reads, first.write))) + ";"
    if call := _matvec(first):
        return call
    before, opening, body, closing = [], [], [], []
    for member in loop.members:
        operands = [
            f"v{sources[0].start}" if sources and loops[sources[0]] is loop else _expression(read)
            for read, sources in zip(member.reads, member.sources, strict=True)
        ]
        name, place, how = f"v{member.start}", _expression(member.write), member.reduce
        value = member.formula.format(*operands)
        if how is None:
            body.append(f"V {name}={value};" + f"{place}={name};" * (member in stored))
            continue
        before.append(f"for(int i=0;i<{member.size};i++)s[{member.start}+i]={_IDENTITIES[how]};")
        if first.shape and not member.write.strides[-1]:  # the inner loop accumulates in a register
            opening.append(f"V {name}={_IDENTITIES[how]};")
            body.append(f"{name}=v_{how}({name},{value});")
            closing.append(f"{place}=v_{how}({place},{name});")
        else:
            body.append(f"{place}=v_{how}({place},{value});")
    heads = [f"for(Index i{d}=0;i{d}<{size};i{d}++)" for d, size in enumerate(first.shape)]
    is_long = len(heads) > 1 and math.prod(first.shape) >= _LARGE_MATRIX
    if is_long and first.shape[-1] * len(body) <= _MAX_UNROLLED:
        heads[-1] = f"#pragma GCC unroll {first.shape[-1]}\n{heads[-1]}"
    lines = [*before, *heads[:-1], "{", *opening, *heads[-1:], "{", *body, "}", *closing, "}"]
    return "\n".join(lines)


@functools.cache
def _routines() -> dict[str, str]:
    """The paragraphs of the headers of routines, keyed by the function that each defines."""
    headers = (Path(__file__).parent / name for name in ("special_functions.h", "routines.h"))
    paragraphs = "\n".join(path.read_text(encoding="utf-8") for path in headers).split("\n\n")
    found = (
        re.search(r"^(?:static|INLINE) \w+ (\w+)\(", text, re.MULTILINE) for text in paragraphs
    )
    return {match[1]: match.string for match in found if match}


def _with_routines(code: str) -> str:
    """The code after the routines that it needs. The others would only slow the compiler."""
    words = set(re.findall(r"[a-z_]\w+", code))
    for name, text in reversed(_routines().items()):
        if name in words:
            code = f"{text}\n{code}"
            words.update(re.findall(r"[a-z_]\w+", re.sub("//.*", "", text)))
    return code


def entry_point(program: Program, instructions: list[Instruction]) -> str:
    """The C++ function `run`, which fills `out[outputs, chains]` from `x[inputs, chains]`."""
    loops = _fuse(instructions)
    stored = {
        source
        for reader in instructions
        for sources in reader.sources
        for source in sources
        if loops[source] is not loops[reader]
    }
    ordered = sorted(dict.fromkeys(loops.values()), key=lambda loop: loop.position)
    body = "\n".join(_loop_text(loop, loops, stored) for loop in ordered)
    return _with_routines(_ENTRY % (len(program.inputs), body))
