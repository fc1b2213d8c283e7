"""Writes small random programs of torch operations, as Python source.

A line is a template whose holes are filled at random. It is kept only if eager autograd accepts
it, so the templates need no rules for shapes. The holes are:

- `{x}`, `{y}`, `{z}`: tensors of floats. `{x}` is usually the latest one.
- `{n}`, `{o}`: tensors of integers. `{p}`, `{q}`: tensors of booleans.
- `{i}`: a constant vector of indices. `{d}`: a dimension. `{k}`: a bool. `{c}`, `{e}`: numbers.
"""

import functools
import math
import random
import re
from typing import NamedTuple

import torch
import torch.nn.functional as F

CHAINS = 5  # one full SIMD vector, and one that is partly filled
EXTREMES = (0.0, 0.0, 1.0, -1.0, 2.0, 0.5, 1e-9, -1e-30, 1e-100, 25.0, -40.0, 750.0, -750.0)
EXTREMES += (1e8, -1e17, 1e30, 1e100)
NON_FINITE = (math.inf, -math.inf, math.nan)


def _each(pattern, names):
    return [pattern.replace("@@", name) for name in names.split()]


def _lines(text):
    return [part.strip() for part in re.split(r"\n| {2,}", text) if part.strip()]


_UNARY = """exp log log1p expm1 sin cos tan tanh sinh cosh asin acos atan asinh acosh atanh erf erfc
log2 log10 exp2 lgamma floor ceil trunc round sqrt rsqrt neg reciprocal abs sign sgn relu sigmoid"""
_BINARY = "add sub mul div pow atan2 hypot fmod remainder xlogy"
_COMPARISONS = "eq ne lt le gt ge"
ELEMENTWISE = [
    *_each("{x}.@@()", _UNARY + " isnan isinf isposinf isneginf logical_not"),
    *_each("{x}.@@({y})", f"{_BINARY} {_COMPARISONS} maximum minimum logaddexp"),
    *_each("{x}.@@({c})", f"add mul div fmod remainder clamp_min clamp_max {_COMPARISONS}"),
    *_each("{x} ** @@", "0 1 2 3 -1 -2 0.5 -0.5 1.7"),
    *_lines("""
    {c} - {x}    {c} / {x}    2.5 ** {x}    {x}.add({y}, alpha={c})    {x}.sub({y}, alpha={c})
    {x}.addcmul({y}, {z}, value={c})    {x}.addcdiv({y}, {z}, value={c})    {x}.detach().digamma()
    {x}.lerp({y}, {z})    {x}.lerp({y}, {c})    torch.special.xlog1py({x}, {y})
    {x}.div({y}, rounding_mode='floor')    {x}.div({y}, rounding_mode='trunc')
    {x}.clamp({c}, {e})    {x}.clamp(min={y})    {x}.clamp({y}, {z})    {x}.where({p}, {y})
    torch.where({p}, {c}, {x})    {x}.masked_fill({p}, {c})    F.logsigmoid({x})    F.softplus({x})
    F.softplus({x}, 2.0, 5.0)
    """),
    # An infinite logit gives NaN or infinity, by the order of the sum.
    "F.binary_cross_entropy_with_logits({x}.clamp(-1e200, 1e200), {y}, reduction='none')",
]
SPECIAL_FUNCTIONS = [
    *_each("{x}.@@()", "frac deg2rad rad2deg digamma erfinv i0 sinc logit"),
    *_each("{x}.@@({y})", "logaddexp2 fmax fmin"),
    *_lines("distinct({x}).signbit()    {x}.copysign(distinct({y}))"),  # NaN has any sign
    *_each("{x}.detach().@@({y}.detach())", "floor_divide heaviside"),
    *_each("F.@@({x})", "leaky_relu elu selu celu silu mish hardtanh gelu"),
    *_each("F.@@({x}, 0.5)", "hardshrink softshrink"),
    *_each("torch.special.@@({x})", "erfcx log_ndtr ndtri i0e i1e i1 entr"),
    # At the ends of the range torch ignores a shape that is NaN.
    *_each("distinct({x}).detach().clamp(0.1, 15).@@({y}.abs())", "igamma igammac"),
    *_lines("""
    F.threshold({x}, {c}, {e})    F.prelu({x}, {y}.sum())    F.gelu({x}, approximate='tanh')
    {x}.logit(0.01)    {x}.abs().polygamma(2)    torch.special.zeta(2.5, {x}.abs())
    """),
]
INTEGERS = [
    *_each("{p}.logical_@@({q})", "and or xor"),
    *_each("{p} @@ {q}", "& | ^ + * =="),
    *_each("{n} @@ {o}", "+ - * / < =="),
    *_lines("""
    ~{p}    {p}.long()    {p}.double()    {n}.double()    {n}.bool()    {x}.bool()    {x} * {p}
    {x} + {n}    {n} % 3    {n} % -2    {n}.fmod(3)    {n} ** 2    {n}.abs()    {n}.maximum({o})
    {n}.div(3, rounding_mode='floor')    {n}.div(-3, rounding_mode='trunc')    {p}.sum({d})
    ({n} * 49).div(49, rounding_mode='floor')    {p}.cumsum({d})    {n}.sum()    {p}.any()
    {p}.any({d}, {k})    {p}.all()    {p}.all({d}, {k})    {x}.any({d})    {n}.clamp(-1, 2)
    {x}.where({x}.abs() < 50, 0).long()    {n}.sum({d}, dtype=torch.bool)
    {n}.masked_fill({p}, 2.5)
    {p}.masked_fill({q}, 2)    F.pad({n}, (1, 0), value=1.5)    torch.cat([{n}, {x}])
    ({n} / 2).sum({d}, dtype=torch.long)    {p}.index_add({d}, {i}, {q})
    """),
]
REDUCTIONS = [
    *_each("{x}.@@()", "sum mean max min"),
    *_each("{x}.@@({d}, {k})", "sum mean amax amin logsumexp"),
    *_each("{x}.@@((0, -1), {k})", "sum mean amax logsumexp"),
    *_each("{x}.@@({d})", "softmax log_softmax cumsum cumprod"),
    *_each("{x}.detach().@@", "cumprod(dim={d}) prod() prod({d},{k})"),
    *_each("{x}.@@({d}, keepdim={k})", "nansum var std"),
    *_each("torch.@@_mean(distinct({x}), {d}, correction=0)[{k}]", "var std"),
    *_each("torch.linalg.vector_norm({x}, @@, {d})", "0 1 2 3 inf -inf"),
    *_each("torch.cdist({x}, {y}, @@)", "1.0 2.0"),
    "{x}.logcumsumexp({d})",
    "torch.cdist({x}.tanh(), {y}.tanh() + 3, compute_mode='use_mm_for_euclid_dist')",
]
# Which of two equal elements torch picks is not defined, so `distinct` separates them.
ORDER = [
    *_each("{x}.@@({d}, {k})", "argmax argmin"),
    *_each("{x}.@@({d})[{k}]", "max min cummax cummin"),
    *_each("distinct({x}).@@[{k}]", "topk(2,{d},{k}) kthvalue(1,{d}) median({d})"),
    *_lines("""
    {x}.sort(dim={d}, descending={k}, stable=True)[{k}]    {x}.median()    {x}[{n} % 2]
    torch.searchsorted(distinct({y}).sort()[0], {x}.detach(), right={k})    {x}.gather({d}, {n} % 2)
    torch.bucketize({x}, torch.tensor([-1.0, 0.0, 1.0]), right={k})
    {x}.index_put(({p},), {y}.detach().sum())    {x}.scatter_add({d}, {n} % 2, {y})
    """),
]
# How far a NaN spreads in `cholesky_inverse` is not defined, so it gets none.
LINEAR_ALGEBRA = _lines("""
    {x} @ {y}    {x}.mm({y}.T)    {x}.mv({y})    {x}.dot({y})    {x}.bmm({y}.mT)
    {z}.addmm({x}, {y}, beta={c}, alpha={e})    {z}.addmv({x}, {y}, beta={c})
    {z}.baddbmm({x}, {y}.mT, alpha={c})    torch.linalg.cholesky(definite({x}), upper={k})
    torch.linalg.solve_triangular(definite({x}), {y}, upper={k}, left={k}, unitriangular={k})
    {x}.vdot({y})    {y}.triangular_solve(definite({x}), {k}, {k}, {k})[0]
    definite({x}).inverse()
    {y}.cholesky_solve(definite({x}), {k})    definite(distinct({x})).cholesky_inverse({k})
    torch.linalg.solve(definite({x}).flip(-1), {y})    definite({x}).flip(-1).det()
    definite({x}).flip(-1).slogdet()[{k}]
    torch.linalg.lu_solve(*torch.linalg.lu_factor(torch.eye(3).flip(0) + 2), {x}, left={k})
""")
VIEWS = _lines("""
    {x}.mT    {x}[0]    {x}[..., -1]    {x}[1:]    {x}[..., ::2]    {x}[:0]    {x}[None]
    {x}.unsqueeze({d})    {x}.squeeze()    {x}.reshape(-1)    {x}.expand(2, *{x}.shape)
    {x}.expand_as({y})    {x}.diagonal(0, -1, -2)    {x}.unbind({d})[-1]    {x}.split(2, {d})[0]
    {x}.detach()    {x}.movedim({d}, 0)    {n}[..., 1:]    {p}.mT    {x}.mT.contiguous()
""")
MOVES = _lines("""
    {x}.clone()    {x}[{i}]    {x}[..., {i} - 1]    {x}[{i}, {i}]    {x}.index_select({d}, {i})
    {x}.gather(-1, {i}.expand(*{x}.shape[:-1], -1))    {x}.detach().take({i})    {x}.flip({d})
    {x}.roll(1, {d})    {x}.repeat(2, 1, 1)    {x}.tril()    {x}.triu(1)    {x}.diag_embed()
    torch.cat([{x}, {y}], {d})    torch.stack([{x}, {y}], {d})    F.embedding({i}, {x}.detach())
    F.pad({x}, (1, 2), value={c})    F.pad({x}, (-1, 1))    {x}.index_put(({i}.unique(),), {y})
    {x}.index_put(({i},), {y}, accumulate=True)    {x}.index_add({d}, {i}, {y}, alpha={c})
    {x}.scatter(0, {i}.unique(), {y})    {x}.scatter_add(0, {i}, {y})    {x}[{x}.new_ones(2).long()]
    {x}.slice_scatter({y}[:1], 0, 0, 1)    {x}.select_scatter({y}, {d}, 0)
    {x}.index_copy(0, {i}.unique(), {y}[: len({i}.unique())])    aten._unsafe_index({x}, [{i}])
    torch.zeros_like({x})    {x}.new_ones({y}.shape)    aten.lift_fresh_copy({x}.detach())
    torch.diagonal_copy({x})    torch.block_diag({x}, {y})    {x}.index_fill({d}, {i}, {c})
    {x}.masked_select(torch.arange({x}.shape[-1]) != 1)    F.pad({x}, (1, 1), 'reflect')
    F.pad({x}, (2, 0), 'replicate')    {x}.masked_scatter(torch.arange({x}.shape[-1]) != 1, {y})
""")
WRITES = [
    *_each("{x}.@@_()", "exp neg abs relu sigmoid tanh floor zero"),
    *_each("{x}.@@_({y})", "add sub mul div copy"),
    *_lines("""
    {x}.fill_({c})    {x}.fill_({y}.sum())    {x}.mul_({c})    {x}.clamp_({c}, {e})
    {x}.copy_({n})
    {x}.masked_fill_({p}, {c})    {x}.addcmul_({y}, {z})    {x}[0].copy_({y})    {x}[1:].mul_({c})
    {x}[..., ::2].add_({y}.sum())    {x}.mT.add_({y})    {x}.diagonal().zero_()    {x}.tril_()
    {x}.cumsum_({d})    {x}.index_put_(({i}.unique(),), {y})    {x}.index_add_({d}, {i}, {y})
    {x}.clone().unsqueeze_({d})    {x}.clone().t_()    {x}.clone().squeeze_()    {n}.add_({o})
    {n}.copy_({p})    {p}.logical_and_({q})    {p}.copy_({x})    {x}.detach().clone().gt_({y})
    torch.zeros({x}.shape).add_({x})    {n}.fill_(2.5)    {x}.clone().transpose_(0, -1)
    """),
]
GROUPS = [ELEMENTWISE, SPECIAL_FUNCTIONS, INTEGERS, REDUCTIONS, ORDER, LINEAR_ALGEBRA]
GROUPS += [VIEWS, MOVES, WRITES]
TEMPLATES = [template for group in GROUPS for template in group]
_KINDS = {"x": torch.float64, "y": torch.float64, "z": torch.float64}
_KINDS |= {"n": torch.int64, "o": torch.int64, "p": torch.bool, "q": torch.bool}
_MAX_ELEMENTS = 600


def definite(x):
    """A positive definite matrix with a small condition number."""
    bounded = x.clamp(-2, 2)
    return bounded.mT @ bounded + torch.eye(x.shape[-1])


def distinct(x):
    """Finite values with no ties."""
    return x.where(x.abs() < 1e3, 0) + torch.arange(x.numel()).view(x.shape) * math.pi * 1e-5


_GLOBALS = {"torch": torch, "F": F, "aten": torch.ops.aten, "definite": definite}
_GLOBALS |= {"distinct": distinct, "inf": math.inf, "nan": math.nan}


@functools.lru_cache(maxsize=4096)
def _parsed(expression):
    return compile(expression, "<program>", "eval")


class Program(NamedTuple):
    """Assignments, and the points at which to run them. Torch's default dtype must be float64.

    The loss is the sum of `w_v * v` over the outputs `v`, where `w_v` is one more site. So the
    gradient holds the value of each element of each output, as well as the derivatives.

    Attributes:
        lines: Pairs of a variable and an expression.
        outputs: The variables that enter the loss.
        sites: The inputs, each of shape `[CHAINS, ...]`.
    """

    lines: list[tuple[str, str]]
    outputs: list[str]
    sites: dict[str, torch.Tensor]

    def variables(self, sites):
        values = dict(sites)
        for name, expression in self.lines:
            values[name] = eval(_parsed(expression), _GLOBALS, values)
        return values

    def loss(self, sites):
        values = self.variables(sites)
        return sum((values[f"w_{name}"] * values[name]).sum() for name in self.outputs)

    def chain(self, index):
        return {name: value[index].clone() for name, value in self.sites.items()}

    def eager(self, index):
        """Autograd's gradient for one chain, as one vector."""
        leaves = [value.requires_grad_() for value in self.chain(index).values()]
        loss = self.loss(dict(zip(self.sites, leaves, strict=True)))
        gradients = torch.autograd.grad(loss, leaves, materialize_grads=True)
        return torch.cat([gradient.reshape(-1) for gradient in gradients])

    def keeping(self, outputs, without=None):
        """The program with these outputs, less the line `without` and what nothing then reads."""
        read, lines = {*outputs, *(f"w_{name}" for name in outputs)}, []
        for name, expression in reversed(self.lines):
            if name != without and (name in read or "_(" in expression):
                lines.insert(0, (name, expression))
                read.update(re.findall(r"\w+", expression))
        return Program(lines, outputs, {n: v for n, v in self.sites.items() if n in read})

    def source(self, index):
        """Python that computes the loss of one chain."""
        sites = [(name, _literal(value)) for name, value in self.chain(index).items()]
        loss = " + ".join(f"(w_{name} * {name}).sum()" for name in self.outputs)
        return "\n".join(f"{a} = {b}" for a, b in [*sites, *self.lines, ("loss", loss)])


def _literal(tensor):
    return f"torch.tensor({tensor.reshape(-1).tolist()}).reshape({tuple(tensor.shape)})"


def _numbers(rng, shape, extremes=(), share=0.0):
    values = [
        rng.choice(extremes) if rng.random() < share else round(rng.gauss(0.3, 1.2), 4)
        for _ in range(math.prod(shape))
    ]
    return torch.tensor(values).reshape(shape)


def _start(rng, is_plain):
    """A program that only defines sites, constants, integers and booleans of related shapes."""
    rows, columns = (rng.choice((0, 1, 1, 2, 2, 2, 3, 3, 3, 3, 4, 4)) for _ in range(2))
    rows = 35 if rng.random() < 0.15 else rows  # long loops are fused by other rules
    rows, columns = (3, 3) if is_plain else (rows, columns)
    share = rng.choice((0, 0, 0.1, 0.4))
    extremes = EXTREMES + NON_FINITE * (rng.random() < 0.3 and not is_plain)
    shapes = [(rows, columns), (columns,), (columns, columns), (2, rows, columns), (rows, 1), ()]
    sites = {f"s{j}": _numbers(rng, (CHAINS, *s), extremes, share) for j, s in enumerate(shapes)}
    lines = [(f"a{j}", f"s{j}.clone()") for j in range(len(shapes))]
    if not is_plain:  # an operation on constants alone is not recorded
        lines += [(f"c{j}", _literal(_numbers(rng, shapes[j], extremes, share))) for j in range(2)]
        lines += [("p2", "c0 < 0.5")]
    lines += [(f"p{j}", f"s{j} > 0.2") for j in range(2)]
    lines += [(f"n{j}", f"(3 * s{j}).where(s{j}.abs() < 9, 0).long()") for j in range(2)]
    return Program(lines, [], sites)


def _filled(rng, template, values, latest):
    """The template with its holes filled. A hole for a tensor has one value throughout."""
    tensors = {}
    for hole, dtype in _KINDS.items():
        names = [name for name, v in values.items() if v.dtype == dtype and name[0] not in "sw"]
        is_latest = latest in names and rng.random() < (0.7 if hole in "xnp" else 0.2)
        tensors[hole] = latest if is_latest else rng.choice(names)
    indices = [rng.randrange(rng.choice((1, 2, 3))) for _ in range(rng.choice((0, 1, 2, 3, 3, 3)))]

    def fill(match):
        hole = match[1]
        if hole in "ce":
            return f"({rng.choice(EXTREMES if rng.random() < 0.3 else (-1.5, 0.3, 1, 2, 3.0))})"
        if hole in "dk":
            return str(rng.choice((0, -1, -1, 1, -2) if hole == "d" else (True, False)))
        return f"torch.tensor({indices}).long()" if hole == "i" else tensors[hole]

    return re.sub(r"\{(\w)\}", fill, template)


def _extended(rng, program, template, tries):
    """The program with one more line, or unchanged if autograd accepts no filling."""
    name, latest = f"v{len(program.outputs)}", program.lines[-1][0]
    values = program.variables(program.chain(0))
    for _ in range(tries):
        expression = _filled(rng, template, values, latest)
        try:
            value = eval(expression, _GLOBALS, values)
            if value.numel() > _MAX_ELEMENTS or value.dtype not in _KINDS.values():
                continue
            sites = program.sites | {f"w_{name}": _numbers(rng, (CHAINS, *value.shape))}
            longer = Program([*program.lines, (name, expression)], [*program.outputs, name], sites)
            longer.keeping(longer.outputs).eager(0)
        except (RuntimeError, IndexError, ValueError, TypeError):
            continue
        return longer
    return program


def random_program(rng: random.Random, template=None):
    """A program of up to eight random lines, or else of the one template on plain shapes."""
    while True:
        program = _start(rng, is_plain=template is not None)
        if template is not None:
            program = _extended(rng, program, template, tries=300)
            assert program.outputs, f"autograd accepts no filling of {template}"
        for _ in range(0 if template else rng.randint(2, 8)):
            group = rng.choice([*GROUPS, ELEMENTWISE, TEMPLATES])
            program = _extended(rng, program, rng.choice(group), tries=6)
        # A value that is no output can stay in a register, or be dropped as dead code.
        outputs = [name for name in program.outputs[:-1] if rng.random() < 0.6]
        if program.outputs:
            return program.keeping(outputs + program.outputs[-1:])
