"""A `Program` as C++, with instructions over the same elements fused into one loop."""

import bisect
import math
from collections import defaultdict
from dataclasses import dataclass, field

from .program import Access, Instruction, Program

_IDENTITIES = {"sum": "all(0)", "max": "all(-INF)", "min": "all(INF)"}
_LONG = 32  # elements of a loop that is worth waiting for
_STAGE = 2**20  # from one long loop to the next, which leaves room for short ones between
_ENTRY = """
extern "C" void run(Index start, Index stop, Index chains, const double *x, double *out,
                    const double *__restrict c, const Index *__restrict t, V *__restrict s) {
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
    position: int
    members: list[Instruction] = field(default_factory=list)


def needed(program: Program) -> list[Instruction]:
    live = {program.instructions[-1]}
    for instruction in reversed(program.instructions):
        if instruction in live:
            live.update(source for sources in instruction.sources for source in sources)
    return [instruction for instruction in program.instructions if instruction in live]


def _is_handed_on(source: Instruction, reader: Instruction, read: Access) -> bool:
    """Whether the reader takes just the value that the source makes in the same iteration."""
    same_loop = source.shape == reader.shape and source.shape is not None
    return same_loop and source.reduce is None and read == source.write


def _fuse(instructions: list[Instruction]) -> dict[Instruction, _Loop]:
    """Each instruction joins the first loop of its shape by which all that it reads is ready."""
    loops: dict[Instruction, _Loop] = {}
    by_shape: dict[tuple[int, ...] | None, list[_Loop]] = defaultdict(list)
    last_stage = 0
    for instruction in instructions:
        earliest, shape = 0, instruction.shape
        for read, sources in zip(instruction.reads, instruction.sources, strict=True):
            for source in sources:
                waits = not _is_handed_on(source, instruction, read)
                earliest = max(earliest, loops[source].position + waits)
        alike = by_shape[shape]
        index = bisect.bisect_left(alike, earliest, key=lambda loop: loop.position)
        if shape is None:
            loop = _Loop(earliest)
        elif math.prod(shape) >= _LONG:
            if index == len(alike):
                last_stage = max(last_stage, earliest // _STAGE) + 1
                alike.append(_Loop(last_stage * _STAGE))
            loop = alike[index]
        else:
            if index == len(alike) or alike[index].position // _STAGE > earliest // _STAGE:
                alike.insert(index, _Loop(earliest))
            loop = alike[index]
        loop.members.append(instruction)
        loops[instruction] = loop
    return loops


def _place(access: Access) -> str:
    terms = (f"+i{dim}*{stride}" for dim, stride in enumerate(access.strides) if stride)
    index = f"{access.offset}{''.join(terms)}"
    index = f"t[{index}]" if access.is_table else index
    return f"all(c[{index}])" if access.is_constant else f"s[{index}]"


def _loop_text(loop: _Loop, loops: dict[Instruction, _Loop], stored: set[Instruction]) -> str:
    first = loop.members[0]
    if first.shape is None:
        return first.formula.format(*(f"s+{a.offset}" for a in (*first.reads, first.write))) + ";"
    before, opening, body, closing = [], [], [], []
    for member in loop.members:
        operands = [
            f"v{sources[0].start}" if sources and loops[sources[0]] is loop else _place(read)
            for read, sources in zip(member.reads, member.sources, strict=True)
        ]
        name, place, how = f"v{member.start}", _place(member.write), member.reduce
        value = member.formula.format(*operands)
        if how is None:
            body.append(f"V {name}={value};" + f"{place}={name};" * (member in stored))
            continue
        before.append(f"for(int i=0;i<{member.size};i++)s[{member.start}+i]={_IDENTITIES[how]};")
        if first.shape and not member.write.strides[-1]:  # it can wait in a register
            opening.append(f"V {name}={_IDENTITIES[how]};")
            body.append(f"{name}=v_{how}({name},{value});")
            closing.append(f"{place}=v_{how}({place},{name});")
        else:
            body.append(f"{place}=v_{how}({place},{value});")
    heads = [f"for(Index i{d}=0;i{d}<{size};i{d}++)" for d, size in enumerate(first.shape)]
    lines = [*before, *heads[:-1], "{", *opening, *heads[-1:], "{", *body, "}", *closing, "}"]
    return "\n".join(lines)


def entry(program: Program, instructions: list[Instruction]) -> str:
    """The function `run`, which fills `out[outputs, chains]` from `x[inputs, chains]`."""
    loops = _fuse(instructions)
    stored = {
        source
        for reader in instructions
        for sources in reader.sources
        for source in sources
        if loops[source] is not loops[reader]
    }
    ordered = sorted(dict.fromkeys(loops.values()), key=lambda loop: loop.position)
    return _ENTRY % (len(program.inputs), "\n".join(_loop_text(o, loops, stored) for o in ordered))
