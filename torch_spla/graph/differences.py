"""The differences whose absolute values make up TV: D, D'D or DD'D, by order.

D is the weighted incidence matrix. The higher orders stay in factors, which hubs would fill in.
"""

from functools import cached_property

import numpy as np
import scipy.sparse

from ..kernels.edges import Edges, weighted_degrees
from ..terms.higher_order import incidence
from .parts import Part

_OVERLAP = 1.5  # at order 2 an edge's two rows of the Laplacian meet, which adds to its square
_MAX_ITERATIONS, _TOLERANCE = 500, 1e-3


class Differences:
    def __init__(self, edges: Edges, size: int, order: int) -> None:
        self.edges, self.size, self.order = edges, size, order
        self.num_rows = size if order == 1 else len(edges.source)

    def column_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """For each node, the sum of its column's magnitudes, and of their squares."""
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

    def travel(self, strides: np.ndarray, part: Part) -> np.ndarray:
        """How far a step moves what the rows take the difference of: x, or its Laplacian."""
        strides = part.with_ghosts(strides)
        if not self.order:
            return strides
        squares = (self._laplacian_squares @ strides**2) * (_OVERLAP if self.order == 2 else 1)
        return part.with_ghosts(np.sqrt(np.where(squares > 0, squares, 1))[: part.own])

    def stiffness(self, x: np.ndarray, lam: float, freedom: int) -> np.ndarray:
        """The precision of each row in a Gaussian that stands in for the prior near `x`."""
        if not lam:
            return np.zeros(self.num_rows)
        return lam / np.hypot(self(x), 2 * freedom / max(self.num_rows, 1) / lam)

    def smooth(self, y: np.ndarray, precision: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """Roughly that Gaussian's posterior mean for each column of `y`, by conjugate gradients."""
        backward = [factor.T.tocsr() for factor in reversed(self._factors)]
        diagonal = stiffness
        for factor in backward:
            diagonal = factor.power(2) @ diagonal
        weight, scale = precision[:, None], 1 / (precision + diagonal)[:, None]
        x, residual = np.zeros_like(y), weight * y
        direction = scale * residual
        size = (residual * direction).sum(0)
        goal = _TOLERANCE**2 * size
        for _ in range(_MAX_ITERATIONS):
            if (size <= goal).all():
                break
            image = stiffness[:, None] * self(direction)
            for factor in backward:
                image = factor @ image
            image += weight * direction
            length = size / (direction * image).sum(0).clip(1e-300)
            x += length * direction
            residual -= length * image
            before, size = size, (scale * residual * residual).sum(0)
            direction = scale * residual + size / before.clip(1e-300) * direction
        return x
