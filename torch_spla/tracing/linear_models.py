"""Sums over the rows of a linear model, at a cost that does not grow with the number of rows.

Residuals that are linear in a few values are their groups' means plus `Q z`, where `Q R` is the QR
factorisation of the centred data and `z` is `R` times the coefficients. So their sum of squares,
and their product with any data, need only the means and `z`. Unlike the normal equations, this
does not square the data's condition number.
"""

from typing import NamedTuple

import numpy as np

from .program import Addresses, Program

MIN_SAVING = 3  # rows for each value that stands for them
_MAX_COLUMNS = 300
_MAX_ENTRIES = 2**23


class Columns(NamedTuple):
    """The vector `coefficients @ data`, for `data[columns, rows]`."""

    coefficients: Addresses
    data: np.ndarray


class Effects(NamedTuple):
    """The vector `coefficients[groups] * weights`."""

    coefficients: Addresses
    groups: np.ndarray
    weights: np.ndarray | None = None


Term = Columns | Effects


def _columns(term: Term) -> np.ndarray:
    if isinstance(term, Columns):
        return term.data
    indicators = np.arange(term.coefficients.size)[:, None] == term.groups
    return indicators * (1.0 if term.weights is None else term.weights)


def _factorised(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`q` and `r` with `data.T = q.T @ r`, by modified Gram-Schmidt.

    Its `r` is as accurate as Householder's, at any rank (Björck and Paige, 1992). LAPACK is avoided
    because its rounding depends on the number of threads.
    """
    scales = np.abs(data).max(1, initial=np.finfo(float).tiny)
    q, r = np.ascontiguousarray(data) / scales[:, None], np.zeros((len(data), len(data)))
    for j, column in enumerate(q):
        r[j, j] = np.sqrt(np.einsum("n,n", column, column))
        column /= r[j, j] or 1.0
        r[j, j + 1 :] = np.einsum("kn,n->k", q[j + 1 :], column)
        q[j + 1 :] -= r[j, j + 1 :, None] * column
    return q, r * scales


def _group_sums(groups: np.ndarray, size: int, rows: np.ndarray) -> np.ndarray:
    return np.array([np.bincount(groups, row, size) for row in rows]).reshape(len(rows), size)


def _product(program: Program, matrix: np.ndarray, vector: Addresses) -> Addresses:
    constants = program.constant(matrix.reshape(-1)).reshape(matrix.shape)
    product = program.reduce("sum", "{0}*{1}", (1,), constants, vector)
    return np.broadcast_to(product[:, 0], len(matrix))


class Summary:
    """A long vector as `means[groups] + z @ q`. With no `effects` there are no means."""

    def __init__(
        self, program: Program, effects: Effects | None, coefficients: Addresses, data: np.ndarray
    ) -> None:
        self._program, self._groups = program, None if effects is None else effects.groups
        if effects is not None:
            self._counts = np.bincount(effects.groups)
            centres = _group_sums(effects.groups, len(self._counts), data) / self._counts
            data = data - centres[:, effects.groups]
            shifts = _product(self._program, centres.T, coefficients)
            self._means = program.map("{0}+{1}", effects.coefficients, shifts)
            self._totals = program.map("{0}*{1}", program.constant(self._counts), self._means)
        self._q, r = _factorised(data)
        self._z = _product(self._program, r, coefficients)

    def squares(self) -> Addresses:
        """The sum of squares."""
        within = self._program.reduce("sum", "{0}*{0}", (0,), self._z)
        if self._groups is None:
            return within
        between = self._program.reduce("sum", "{0}*{1}", (0,), self._totals, self._means)
        return self._program.map("{0}+{1}", within, between)

    def times(self, data: np.ndarray) -> Addresses:
        """`data @ vector`."""
        within = _product(self._program, np.einsum("mn,kn->mk", data, self._q), self._z)
        if self._groups is None:
            return within
        between = _product(
            self._program, _group_sums(self._groups, len(self._counts), data), self._means
        )
        return self._program.map("{0}+{1}", within, between)

    def dot(self, terms: list[Term]) -> Addresses | None:
        """The inner product with the sum of `terms`, if it is cheap."""
        parts = []
        for term in terms:
            size, part = term.coefficients.size, None
            if isinstance(term, Effects) and term.weights is None:
                part = self.scattered(size, term.groups)
            elif isinstance(term, Columns) and np.isfinite(term.data).all():
                part = self.times(term.data)
            if part is None:
                return None
            parts.append(np.broadcast_to(part, size))
        coefficients = np.concatenate([term.coefficients for term in terms])
        return self._program.reduce("sum", "{0}*{1}", (0,), np.concatenate(parts), coefficients)

    def scattered(self, size: int, positions: np.ndarray) -> Addresses | None:
        """The sum at each of `size` positions, unless that is no cheaper than a pass over rows."""
        num_groups = 0
        if self._groups is not None:
            num_groups = len(self._counts)
            places = np.zeros(num_groups, np.int64)
            places[self._groups] = positions
            if (places[self._groups] == positions).all():
                return self._program.scatter_add(size, places, self._totals)
        if size * (len(self._q) + num_groups) > MIN_SAVING * len(positions):
            return None
        within = _product(self._program, _group_sums(positions, size, self._q).T, self._z)
        if self._groups is None:
            return within
        counts = np.bincount(positions * num_groups + self._groups, minlength=size * num_groups)
        between = _product(self._program, counts.reshape(size, num_groups), self._means)
        return self._program.map("{0}+{1}", within, between)


def summarise(program: Program, terms: list[Term], rows: int) -> Summary | None:
    """The summary of the sum of `terms`, if their data are finite and it saves work."""
    plain = [term for term in terms if isinstance(term, Effects) and term.weights is None]
    effects = max(plain, key=lambda term: term.coefficients.size, default=None)
    others = [term for term in terms if term is not effects]
    width = sum(term.coefficients.size for term in others)
    height = width + (0 if effects is None else effects.coefficients.size)
    per_row = sum(len(term.data) if isinstance(term, Columns) else 2 for term in terms)
    if not 0 < width <= _MAX_COLUMNS or width * rows > _MAX_ENTRIES:
        return None
    if MIN_SAVING * height > rows or height * width > per_row * rows:
        return None
    data = np.concatenate([_columns(term) for term in others])
    if not np.isfinite(data).all():
        return None
    return Summary(program, effects, np.concatenate([t.coefficients for t in others]), data)


def total_of(program: Program, terms: list[Term]) -> Addresses | None:
    """The sum over the rows of all `terms`, if their data are finite."""
    parts = [
        term.data.sum(1) if isinstance(term, Columns) else np.bincount(term.groups, term.weights)
        for term in terms
    ]
    if not all(np.isfinite(part).all() for part in parts):
        return None
    total = np.zeros(1, np.int64)
    for term, part in zip(terms, parts, strict=True):
        product = program.reduce("sum", "{0}*{1}", (0,), program.constant(part), term.coefficients)
        total = program.map("{0}+{1}", total, product)
    return total


def distinct_rows(
    program: Program, terms: list[Term], rows: int
) -> tuple[Addresses, np.ndarray] | None:
    """The sum of `terms` at its distinct rows, if those are few, and which each row equals."""
    first, classes = np.zeros(1, np.int64), np.zeros(rows, np.int64)
    for term in terms:
        for column in term.data if isinstance(term, Columns) else (term.groups, term.weights):
            if column is not None and (column != column[first][classes]).any():
                codes = classes * rows + np.unique(column, return_inverse=True)[1]
                _, first, classes = np.unique(codes, return_index=True, return_inverse=True)
                if MIN_SAVING * len(first) > rows:
                    return None
    parts = []
    for term in terms:
        if isinstance(term, Columns):
            parts.append(_product(program, term.data[:, first].T, term.coefficients))
            continue
        parts.append(term.coefficients[term.groups[first]])
        if term.weights is not None:
            parts[-1] = program.map("{0}*{1}", parts[-1], program.constant(term.weights[first]))
    formula = "+".join(f"{{{index}}}" for index in range(len(parts)))
    return np.broadcast_to(program.map(formula, *parts), len(first)), classes
