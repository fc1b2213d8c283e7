"""Compares the replay and the compiled code of random programs with eager autograd.

Each element must agree to nine digits, unless rounding alone can move it further. That is measured
by running autograd again with noise in each operation, as in the CESTAC method (Vignes, 1993). So
cancellation, ties and kinks raise no false alarm.
"""

import collections
import math
import traceback

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.tracing.random_programs import CHAINS
from torch_spla.tracing.compiled import Compiled
from torch_spla.tracing.compiler import NotCompiled
from torch_spla.tracing.lowering import lower
from torch_spla.tracing.replay import Replay
from torch_spla.tracing.rules import Unsupported
from torch_spla.tracing.tape import Untraceable, record

_RELATIVE, _UNDERFLOW = 1e-9, 1e-290
_NOISE, _NOISY_RUNS, _SPREADS = 1e-14, 40, 10
# Operations that do not round. They get no noise, so a tie between exact values is still tested.
_EXACT = """eq ne lt le gt ge where clone copy _to_copy fill zero masked_fill maximum minimum max
min amax amin clamp clamp_min clamp_max relu threshold_backward abs neg sign sgn floor ceil trunc
round cat stack index index_select gather flip roll repeat tril triu _unsafe_view unsqueeze squeeze
t transpose zeros ones zeros_like ones_like new_zeros new_ones scalar_tensor eye
sort argmax argmin cummax cummin"""
_EXACT = set(_EXACT.split())
# Operations in which torch adds to a number near 1, so that a tiny result has few correct digits.
_ABSOLUTE = """_log_softmax logsumexp logaddexp binary_cross_entropy_with_logits lgamma digamma
logaddexp2 logcumsumexp _linalg_slogdet gelu gelu_backward"""
# The size below which a result's error stops shrinking. Far out, torch's zeta underflows early.
_FLOORS = dict.fromkeys(_ABSOLUTE.split(), 1.0) | {"special_zeta": 1e-230, "polygamma": 1e-230}
_TRIGAMMA_NOISE = 1e-10  # torch's series is short, and errs by up to 5e-10


class _Rounding(TorchDispatchMode):
    """Adds noise to the operands and results of operations, and gives zeros a random sign."""

    def __init__(self, seed):
        super().__init__()
        self._generator = torch.Generator().manual_seed(seed)

    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def _noisy(self, value, floor=0.0, size=_NOISE):
        if not (isinstance(value, torch.Tensor) and value.is_floating_point()):
            return value
        noise = size * torch.randn(value.shape, generator=self._generator)
        moved = value * (1 + noise) + floor * noise
        return moved.where(moved != 0, 0 * noise)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function._opname.removesuffix("_")
        if function.is_view or name in _EXACT:
            return function(*args, **(kwargs or {}))
        written = int(function._schema.is_mutable)
        result = function(*args[:written], *map(self._noisy, args[written:]), **(kwargs or {}))
        size = _TRIGAMMA_NOISE if name == "polygamma" and args[0] == 1 else _NOISE
        for part in result if isinstance(result, tuple | list) else [result]:
            if isinstance(part, torch.Tensor) and part.is_floating_point():
                part.copy_(self._noisy(part, _FLOORS.get(name, 0.0), size))
        return result


def _difference(program, actual, expected):
    """Describe an element of `actual[elements, chains]` that rounding cannot explain, if any."""
    wrong = ~torch.isclose(actual, expected, _RELATIVE, _UNDERFLOW, equal_nan=True)
    # The sampler treats NaN and infinity alike.
    wrong &= ~(actual.isnan() & expected.isinf() | actual.isinf() & expected.isnan())
    # Where the loss is not finite the sampler rejects the point, and reads no derivative.
    is_value = _rows(torch.full(v.shape, n.startswith("w_")) for n, v in program.sites.items())
    wrong &= is_value | (expected.isfinite() | ~is_value).all(0)
    # It also rejects a point with a derivative that is not finite, whichever that is.
    wrong &= is_value | expected.isfinite().all(0) | actual.isfinite().all(0)
    for chain in wrong.any(0).nonzero()[:, 0].tolist():
        got, right, left = actual[:, chain], expected[:, chain], wrong[:, chain]
        for seed in range(_NOISY_RUNS):
            with _Rounding(seed):
                noisy = program.eager(chain)
            is_same = (noisy == right) | (noisy.isnan() & right.isnan())
            spread = (noisy - right).abs().nan_to_num(math.inf, math.inf).masked_fill(is_same, 0)
            left = left & ~(spread.isinf() | ((got - right).abs() <= _SPREADS * spread))
            if not left.any():
                break
        else:
            j = int(left.nonzero()[0])
            names = [(n, i) for n, v in program.sites.items() for i in range(v[0].numel())]
            where = "element {1} of the gradient in {0}".format(*names[j])
            return f"{where} is {got[j]}, not {right[j]}\n{program.source(chain)}"
    return None


def _rows(values):
    """Tensors of shape `[chains, ...]` as one of shape `[elements, chains]`."""
    return torch.cat([value.reshape(CHAINS, value[0].numel()).T for value in values])


def _replayed(program, tape):
    x = {n: v.movedim(0, -1).contiguous().movedim(-1, 0) for n, v in program.sites.items()}
    gradients = Replay(tape)(x)[1]
    return _rows(torch.zeros_like(x[n]) if g is None else g for n, g in gradients.items())


def _compiled(programs):
    """The gradients of independent programs, from one compilation of the sum of their losses."""

    def loss(x):
        return sum(p.loss({n: x[f"{j} {n}"] for n in p.sites}) for j, p in enumerate(programs))

    start = {f"{j} {n}": v for j, p in enumerate(programs) for n, v in p.chain(0).items()}
    points = [_rows(program.sites.values()) for program in programs]
    gradient = Compiled(record(loss, start), CHAINS, 10**12, False)(torch.cat(points))[1]
    return gradient.split([len(part) for part in points])


class Comparison:
    """Checks programs, and keeps count.

    Attributes:
        programs: The number of programs checked.
        refusals: How often each reason for having no replay or no compiled code came up.
    """

    def __init__(self):
        self.programs = 0
        self.refusals = collections.Counter()

    def faults(self, programs):
        """A description of each fault, with the smallest program found that has one."""
        return [self._shrunk(*fault) for fault in self._faults(programs)]

    def _shrunk(self, program, message):
        smaller = [program.keeping([name]) for name in program.outputs if program.outputs[1:]]
        writes = [n for n, line in program.lines if "_(" in line and n not in program.outputs]
        smaller += [program.keeping(program.outputs, without=name) for name in writes]
        faults = sorted(Comparison()._faults(smaller), key=lambda fault: len(fault[0].lines))
        return self._shrunk(*faults[0]) if faults else message

    def _faults(self, programs):
        lowered = []
        for program in programs:
            try:
                expected = torch.stack([program.eager(chain) for chain in range(CHAINS)], 1)
            except (RuntimeError, IndexError, NameError):
                continue  # torch refuses some chain's values, or shrinking went too far
            self.programs += 1
            try:
                tape = record(program.loss, program.chain(0))
                if message := self._check_replay(program, tape, expected):
                    yield program, f"replay: {message}"
                lower(tape)
            except (Untraceable, Unsupported) as reason:
                self.refusals[f"{type(reason).__name__}: {str(reason)[:70]}"] += 1
            except Exception:
                yield program, f"crash: {traceback.format_exc(-2)}{program.source(0)}"
            else:
                lowered.append((program, expected))
        yield from self._check_compiled(lowered)

    def _check_replay(self, program, tape, expected):
        try:
            actual = _replayed(program, tape)
        except (Untraceable, RuntimeError, IndexError) as reason:  # `vmap` has no rule for it
            self.refusals[f"no replay: {str(reason)[:70]}"] += 1
            return None
        return _difference(program, actual, expected)

    def _check_compiled(self, cases):
        if not cases:
            return
        try:
            gradients = _compiled([program for program, _ in cases])
        except Exception as error:
            if len(cases) > 1:
                yield from self._check_compiled(cases[::2])
                yield from self._check_compiled(cases[1::2])
            elif isinstance(error, NotCompiled) and "compiler failed" not in str(error):
                self.refusals[f"NotCompiled: {error}"] += 1
            else:
                yield cases[0][0], f"crash: {traceback.format_exc(-2)}{cases[0][0].source(0)}"
            return
        for (program, expected), actual in zip(cases, gradients, strict=True):
            if message := _difference(program, actual, expected):
                yield program, f"compiled: {message}"
