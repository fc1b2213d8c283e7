"""A diagonal-plus-low-rank mass matrix, kept as a square root of its inverse."""

import torch
from torch import Tensor

MAX_DENSE = 256  # elements; beyond, a window has too few draws, and a product costs too much


class MassMatrix:
    """The inverse mass matrix is S (I + U (L^2 - I) U') S, an estimate of the covariance.

    `scale` is the diagonal of S, `basis` the orthonormal columns U, and `stretch` the diagonal
    of L. Without a basis the matrix is diagonal, and with a full one it is dense. Immutable.
    """

    def __init__(
        self, scale: Tensor, basis: Tensor | None = None, stretch: Tensor | None = None
    ) -> None:
        self.scale = scale
        self.basis = scale.new_zeros(len(scale), 0) if basis is None else basis.to(scale)
        self.stretch = scale.new_zeros(0) if stretch is None else stretch.to(scale)
        self._column = scale[:, None]
        self._root = None
        if len(self.stretch) and len(scale) <= MAX_DENSE:
            identity = torch.eye(len(scale), dtype=scale.dtype, device=scale.device)
            self._root = self._column * self._stretched(identity, 1)

    def _stretched(self, z: Tensor, power: int) -> Tensor:
        if not len(self.stretch):
            return z
        return z + self.basis @ ((self.stretch**power - 1)[:, None] * (self.basis.T @ z))

    def colour(self, z: Tensor) -> Tensor:
        """A whitened displacement `[elements, chains]` in the target's units."""
        return self._column * self._stretched(z, 1) if self._root is None else self._root @ z

    def whiten(self, x: Tensor) -> Tensor:
        """The inverse of `colour`."""
        return self._stretched(x / self._column, -1)

    def whiten_force(self, force: Tensor) -> Tensor:
        """The transpose of `colour`: a gradient with respect to the whitened coordinates."""
        if self._root is None:
            return self._stretched(self._column * force, 1)
        return self._root.T @ force

    def root_rows(self, index: Tensor) -> Tensor:
        """Rows of the matrix that `colour` applies."""
        picked = self.scale.new_zeros(len(self.scale), len(index)).scatter_(0, index[None], 1)
        return self.whiten_force(picked).T

    def is_diagonal_in(self, rows: slice) -> bool:
        """Whether these elements are uncorrelated with each other and with the rest."""
        return not self.basis[rows].any()

    def _diagonal(self, power: int) -> Tensor:
        squares = self.basis.square()
        return (1 - squares.sum(1)).clamp_min(0) + squares @ self.stretch**power

    def marginal_variances(self) -> Tensor:
        return self.scale.square() * self._diagonal(2)

    def conditional_variances(self) -> Tensor:
        return self.scale.square() / self._diagonal(-2)

    def largest_curvature(self) -> float:
        """An upper bound on it, in units of the conditional variances."""
        stiffness = (self.stretch**-2 - 1).clamp_min(0).sqrt()
        inverse = self._diagonal(-2)
        low_rank = self.basis * stiffness / inverse.sqrt()[:, None]
        largest = float(torch.linalg.matrix_norm(low_rank.cpu(), 2)) if low_rank.numel() else 0.0
        return largest**2 + float(1 / inverse.min())
