"""The difference operator of graph trend filtering (Wang, Sharpnack, Smola and Tibshirani, 2016).

With D the weighted incidence matrix, it is D, D'D or DD'D at orders 0, 1 and 2, and TV is the l1
norm of its product with x. It is kept in factors, because hubs would make their product dense.
"""

from functools import cached_property

import numpy as np
import scipy.sparse

from ..kernels.edges import Edges, weighted_degrees
from ..terms.higher_order import incidence
from .parts import Part

# At order 2, the Laplacian's rows for an edge's two ends overlap, which increases a squared norm.
_OVERLAP = 1.5
_CG_MAX_ITERATIONS, _CG_TOLERANCE = 500, 1e-3


class Differences:
    """The operator for one graph and order. Calling it multiplies `x` by it."""

    def __init__(self, edges: Edges, size: int, order: int) -> None:
        self.edges, self.size, self.order = edges, size, order
        self.num_rows = size if order == 1 else len(edges.source)

    def column_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """The l1 norm and squared l2 norm of each node's column. At order 2 they are estimates."""
        (degree, squares), order = weighted_degrees(self.edges, self.size), self.order
        if order == 1:
            degree, squares = 2 * squares, self._laplacian_squares.sum(0)
        elif order == 2:
            degree = abs(self._laplacian) @ degree
            squares = _OVERLAP * (self._laplacian_squares @ squares)
        return degree, squares

    @cached_property
    def _incidence(self) -> scipy.sparse.csr_array:
        return incidence(self.edges, self.size)

    @cached_property
    def _laplacian(self) -> scipy.sparse.csr_array:
        return (self._incidence.T @ self._incidence).tocsr()

    @cached_property
    def _laplacian_squares(self) -> scipy.sparse.csr_array:
        return self._laplacian.power(2)

    @cached_property
    def _factors(self) -> list[scipy.sparse.csr_array]:
        return [self._laplacian] * (self.order > 0) + [self._incidence] * (self.order != 1)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        for factor in self._factors:
            x = factor @ x
        return x

    def travel(self, step_sizes: np.ndarray, part: Part) -> np.ndarray:
        """The RMS change in one step of what TV penalises at a node: x, or its Laplacian."""
        step_sizes = part.with_ghosts(step_sizes)
        if not self.order:
            return step_sizes
        squares = (self._laplacian_squares @ step_sizes**2) * (_OVERLAP if self.order == 2 else 1)
        return part.with_ghosts(np.sqrt(np.where(squares > 0, squares, 1))[: part.own])

    def stiffness(self, x: np.ndarray, lam: float, freedom: int) -> np.ndarray:
        """The precision of each row in a Gaussian approximation of the prior around `x`."""
        if not lam:
            return np.zeros(self.num_rows)
        return lam / np.hypot(self(x), 2 * freedom / max(self.num_rows, 1) / lam)

    def smooth(self, y: np.ndarray, precision: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """The posterior mean under that Gaussian prior, for each column of `y`.

        It is solved roughly, by conjugate gradients with a Jacobi preconditioner.
        """
        transposes = [factor.T.tocsr() for factor in reversed(self._factors)]
        diagonal = stiffness
        for factor in transposes:
            diagonal = factor.power(2) @ diagonal
        weight, preconditioner = precision[:, None], 1 / (precision + diagonal)[:, None]
        x, residual = np.zeros_like(y), weight * y
        direction = preconditioner * residual
        squared_norm = (residual * direction).sum(0)
        threshold = _CG_TOLERANCE**2 * squared_norm
        for _ in range(_CG_MAX_ITERATIONS):
            if (squared_norm <= threshold).all():
                break
            product = stiffness[:, None] * self(direction)
            for factor in transposes:
                product = factor @ product
            product += weight * direction
            alpha = squared_norm / (direction * product).sum(0).clip(1e-300)
            x += alpha * direction
            residual -= alpha * product
            previous, squared_norm = squared_norm, (preconditioner * residual * residual).sum(0)
            direction = preconditioner * residual + squared_norm / previous.clip(1e-300) * direction
        return x
