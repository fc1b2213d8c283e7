"""A `Program` that takes work out of long loops.

It looks back at how an operand was computed, and builds a cheaper equivalent. What is then unused
is dropped with the rest of the dead code.
"""

import math
import re
from typing import NamedTuple, TypeAlias

import numpy as np

from .formulas import CROSS_ENTROPY
from .linear_models import (
    MIN_SAVING,
    Columns,
    Effects,
    Summary,
    Term,
    distinct_rows,
    summarise,
    total_of,
)
from .program import Addresses, Program, Reduction, compact
from .rules import apply
from .rules.registry import Operand, numbers

_LONG = 32  # elements from which a sum is simplified
_LONG_LOGISTIC = 128  # elements from which softplus and sigmoid come from one routine
_LOGISTIC_BLOCK = 64  # the fewest values that `logistic` in routines.h takes
_MAX_DEPTH = 40  # operations to look back
_MAX_TERMS = 100
_TERM = r"(\{\d\}|all\([-+.\de]+\))"
_ARITHMETIC = re.compile(f"{_TERM}([-+*]){_TERM}")
_LOGISTIC = re.compile(r"v_(softplus|sigmoid)\((-?\{\d\})\)")
# scale * core + shift
_Affine: TypeAlias = tuple[Operand, Addresses, Operand | None]


class _Origin(NamedTuple):
    """`out = left sign right`. With the sign "@", `left[columns, rows]` is a constant matrix."""

    sign: str
    left: Operand
    right: Operand
    out: Addresses


class Simplifier(Program):
    """Moves scalar factors out of sums, summarises linear models, and shares exponentials.

    Attributes:
        has_cross_entropy: Whether `logistic` in routines.h is called for a Bernoulli likelihood.
    """

    def __init__(self, num_inputs: int) -> None:
        super().__init__(num_inputs)
        self.has_cross_entropy = False
        # These three are keyed by the first address of a result.
        self._origins: dict[int, _Origin] = {}
        self._linear: dict[int, list[Term] | None] = {}
        self._summaries: dict[int, Summary | None] = {}
        self._logistics: dict[bytes, Addresses] = {}
        self._one = self.constant(np.ones(1))

    def map(self, formula: str, *operands: Addresses) -> Addresses:
        if (call := _LOGISTIC.search(formula)) is not None:
            x = compact(operands[int(call[2][-2])])
            if x.size >= _LONG_LOGISTIC:
                x = self.map("-{0}", x) if "-" in call[2] else x
                x, softplus, sigmoid = self._logistic(x, formula == CROSS_ENTROPY)
                if formula == CROSS_ENTROPY:
                    return self.map("{0}-{1}", softplus, self.map("{0}*{1}", x, operands[1]))
                value = sigmoid if call[1] == "sigmoid" else softplus
                if formula == call[0]:
                    return value.copy()
                return self.map(formula.replace(call[0], f"{{{len(operands)}}}"), *operands, value)
        if formula == "{0}/{1}" and operands[1].size >= _LONG and self.is_fixed(operands[1]):
            divisors = self.values(compact(operands[1]))
            if (abs(divisors) > np.finfo(float).tiny).all():
                return self.map("{0}*{1}", operands[0], numbers(self, 1 / divisors))
        out = super().map(formula, *operands)
        if out.size >= _LONG and (
            match := _ARITHMETIC.fullmatch("{0}*all(-1)" if formula == "-{0}" else formula)
        ):
            left, right = (
                compact(operands[int(text[1])]).copy() if text[0] == "{" else float(text[4:-1])
                for text in (match[1], match[3])
            )
            self._origins[out.item(0)] = _Origin(match[2], left, right, out.copy())
        return out

    def _logistic(self, x: Addresses, is_cross_entropy: bool) -> Addresses:
        """`x`, its softplus and its sigmoid. Rows of a linear model that are equal share them."""
        if (key := x.tobytes()) not in self._logistics:
            self.has_cross_entropy |= is_cross_entropy
            terms = None if self._origin(x) is None else self._terms(x, 0)
            found = None if terms is None else distinct_rows(self, terms, x.size)
            values, rows = found or (x.reshape(-1), np.arange(x.size))
            values = np.resize(values, max(len(values), _LOGISTIC_BLOCK))
            options = "c[0],c[1]" if is_cross_entropy else "0,0"
            statement = f"logistic({len(values)},{options},{{0}},{{1}})"
            both = self.call(statement, (2, len(values)), values)
            self._logistics[key] = np.vstack([values, both])[:, rows]
        return self._logistics[key].reshape(3, *x.shape)

    def _origin(self, x: Addresses) -> _Origin | None:
        """How `x` was computed, if it is the whole of one result, in order."""
        origin = self._origins.get(x.item(0))
        if origin is None or origin.out.size != x.size:
            return None
        return origin if (origin.out.reshape(x.shape) == x).all() else None

    def _scalar(self, sign: str, a: Operand, b: Operand) -> Operand:
        if isinstance(a, float) and isinstance(b, float):
            return a * b if sign == "*" else a + b
        a, b = (v if isinstance(v, float) else np.reshape(v, ()) for v in (a, b))
        a, b = (b, a) if isinstance(a, float) else (a, b)
        return apply(self, f"{{0}}{sign}{{1}}", a, b)

    def _peeled(self, x: Addresses, with_shift: bool, depth: int = 0) -> _Affine:
        """`x` as `scale * core + shift`, with scalars and a core of the same shape."""
        origin = self._origin(x)
        if origin is None or origin.sign == "@" or depth > _MAX_DEPTH:
            return 1.0, x, None
        sign, inner, number, _ = origin
        if is_reversed := np.size(inner) == 1:
            inner, number = number, inner
        if np.size(number) > 1 or not (sign == "*" or with_shift):
            return 1.0, x, None
        inner = np.reshape(inner, x.shape)
        scale, core, shift = self._peeled(inner, with_shift, depth + 1)
        if sign == "*":
            shift = None if shift is None else self._scalar("*", shift, number)
            return self._scalar("*", scale, number), core, shift
        if core is inner:  # a difference such as y - mean may cancel, so it precedes the sum
            return 1.0, x, None
        if sign == "-" and is_reversed:
            scale = self._scalar("*", scale, -1.0)
            shift = None if shift is None else self._scalar("*", shift, -1.0)
        elif sign == "-":
            number = self._scalar("*", number, -1.0)
        return scale, core, number if shift is None else self._scalar("+", shift, number)

    def _scaled(self, x: Addresses, scale: Operand) -> Addresses:
        return apply(
            self, "{0}*{1}", x, scale if isinstance(scale, float) else np.reshape(scale, ())
        )

    def reduce(
        self, how: Reduction, formula: str, dims: tuple[int, ...], *operands: Addresses
    ) -> Addresses:
        shape = np.broadcast(*operands).shape
        count, size = math.prod(shape[d] for d in dims), math.prod(shape)
        is_plain = how == "sum" and formula in ("{0}", "{0}*{0}", "{0}*{1}")
        if not is_plain or size < _LONG or count == 1:
            return super().reduce(how, formula, dims, *operands)
        kept = tuple(1 if d in dims else n for d, n in enumerate(shape))
        if formula != "{0}":
            return np.broadcast_to(self._products(dims, operands[0], operands[-1]), kept)
        scale, core, shift = self._peeled(operands[0], True)
        total = self._scaled(self._sum(dims, core), scale)
        if shift is not None:
            total = apply(self, "{0}+{1}", total, self._scalar("*", shift, float(count)))
        return total.reshape(kept) if count == size else np.broadcast_to(total, kept)

    def _sum(self, dims: tuple[int, ...], x: Addresses) -> Addresses:
        origin = self._origin(x)
        kept = tuple(1 if d in dims else n for d, n in enumerate(x.shape))
        size = math.prod(kept)
        if origin is not None and size == 1:  # in the origin's shape the two loops can be fused
            x, dims = origin.out, tuple(range(origin.out.ndim))
        if origin is not None and origin.sign == "*" and origin.out.shape == x.shape:
            left, right = origin.left, origin.right
            if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
                return self._products(dims, left, right)
        terms = self._terms(x, 0) if origin is not None and size == 1 else None
        if terms and any(isinstance(term, Effects) and term.weights is not None for term in terms):
            total = total_of(self, terms)
            return super().reduce("sum", "{0}", dims, x) if total is None else total
        if (summary := self._summary(x)) is not None:
            places = np.arange(size).reshape(kept if size > 1 else ())
            positions = np.broadcast_to(places, x.shape).reshape(-1)
            if (sums := summary.scattered(size, positions)) is not None:
                return np.broadcast_to(sums, size).reshape(kept)
        return super().reduce("sum", "{0}", dims, x)

    def _as_matvec(
        self, dims: tuple[int, ...], *operands: Addresses
    ) -> tuple[Addresses, Addresses] | None:
        """`matrix[columns, rows]` and `vector[columns]`, if a sum of products has that form."""
        shape = np.broadcast(*operands).shape
        columns = math.prod(shape[d] for d in dims)
        along = tuple(size if d in dims else 1 for d, size in enumerate(shape))
        for matrix, vector in (operands, operands[::-1]):
            vector = compact(np.broadcast_to(vector, shape))
            if vector.shape == along and self.is_fixed(matrix) and not self.is_fixed(vector):
                matrix = np.moveaxis(np.broadcast_to(matrix, shape), sorted(dims), range(len(dims)))
                return matrix.reshape(columns, -1), vector.reshape(-1)
        return None

    def _products(self, dims: tuple[int, ...], a: Addresses, b: Addresses) -> Addresses:
        """The sum of `a * b` over `dims`."""
        (first, a, _), (second, b, _) = self._peeled(a, False), self._peeled(b, False)
        shape = np.broadcast(a, b).shape
        kept = tuple(1 if d in dims else n for d, n in enumerate(shape))
        total, matvec = None, self._as_matvec(dims, a, b)
        if matvec is not None:
            matrix, vector = matvec
            summary = self._summary(vector)
            if summary is not None and np.isfinite(data := self.values(matrix.T)).all():
                total = np.broadcast_to(summary.times(data), len(data)).reshape(kept)
        elif math.prod(kept) == 1 and a.shape == b.shape:
            total = self._inner_product(a, b)
            total = None if total is None else total.reshape(kept)
        if total is None:
            total = super().reduce("sum", "{0}*{1}", dims, a, b)
            if matvec is not None and total.shape == kept and total.size >= _LONG:
                matrix, vector = (part.copy() for part in matvec)
                self._origins[total.item(0)] = _Origin("@", matrix, vector, total.copy())
        return self._scaled(total, self._scalar("*", first, second))

    def _inner_product(self, a: Addresses, b: Addresses) -> Addresses | None:
        """The sum of `a * b`, if both are linear in a few values."""
        if np.array_equal(a, b):
            return None if (summary := self._summary(a)) is None else summary.squares()
        for first, second in ((a, b), (b, a)):
            terms = None if self._origin(first) is None else self._terms(second, 0)
            if terms and (summary := self._summary(first)) is not None:
                return summary.dot(terms)
        return None

    def scatter_add(self, size: int, positions: np.ndarray, values: Addresses) -> Addresses:
        if positions.size < _LONG or values.shape != positions.shape:
            return super().scatter_add(size, positions, values)
        scale, core, _ = self._peeled(values, False)
        summary = self._summary(core)
        sums = None if summary is None else summary.scattered(size, positions.reshape(-1))
        if sums is None:
            return super().scatter_add(size, positions, values)
        return np.broadcast_to(self._scaled(sums, scale), size)

    def _summary(self, x: Addresses) -> Summary | None:
        """The summary of `x`, if it is linear in a few values."""
        if self._origin(x) is None:
            return None
        if (key := x.item(0)) not in self._summaries:
            terms = self._terms(x, 0)
            self._summaries[key] = None if terms is None else summarise(self, terms, x.size)
        return self._summaries[key]

    def _terms(self, x: Addresses, depth: int) -> list[Term] | None:
        """The flattened `x` as a sum of terms with few coefficients."""
        if compact(x).size == 1:
            return [Columns(np.array([x.item(0)]), np.ones((1, x.size)))]
        if self.is_fixed(x):
            return [Columns(self._one, self.values(x).reshape(1, -1))]
        if (origin := self._origin(x)) is None:
            if x.item(-1) - x.item(0) == x.size - 1:  # most likely, all differ
                return None
            coefficients, groups = np.unique(x.reshape(-1), return_inverse=True)
            is_few = MIN_SAVING * len(coefficients) <= x.size
            return [Effects(coefficients, groups)] if is_few else None
        if (key := x.item(0)) not in self._linear and depth < _MAX_DEPTH:
            with np.errstate(all="ignore"):  # `summarise` refuses data that are not finite
                self._linear[key] = self._expanded(origin, depth + 1)
        return self._linear.get(key)

    def _expanded(self, origin: _Origin, depth: int) -> list[Term] | None:
        sign, left, right, out = origin
        if sign == "@":
            return [Columns(np.asarray(right), self.values(np.asarray(left)))]

        def terms(x: Operand) -> list[Term] | None:
            if isinstance(x, np.ndarray):
                return self._terms(np.broadcast_to(x, out.shape), depth)
            return [Columns(self._one, np.full((1, out.size), x))]

        if sign != "*":
            if (first := terms(left)) is None or (second := terms(right)) is None:
                return None
            both = first + (second if sign == "+" else self._multiplied(second, -1.0))
            return both if len(both) <= _MAX_TERMS else None
        for x, factor in ((left, right), (right, left)):
            if np.size(factor) == 1:
                return (found := terms(x)) and self._multiplied(found, factor)
        for x, factor in ((left, right), (right, left)):
            if self.is_fixed(factor := np.broadcast_to(factor, out.shape)):
                weights = self.values(factor).reshape(-1)
                return (found := terms(x)) and [_weighted(term, weights) for term in found]
        return None

    def _multiplied(self, terms: list[Term], factor: Operand) -> list[Term]:
        """The terms times a scalar."""
        return [
            _weighted(term, factor)
            if isinstance(factor, float) and isinstance(term, Columns)
            else term._replace(
                coefficients=np.broadcast_to(
                    self._scaled(term.coefficients, factor), term.coefficients.shape
                )
            )
            for term in terms
        ]


def _weighted(term: Term, weights: np.ndarray | float) -> Term:
    if isinstance(term, Columns):
        return term._replace(data=term.data * weights)
    return term._replace(
        weights=np.asarray(weights) * (1 if term.weights is None else term.weights)
    )
