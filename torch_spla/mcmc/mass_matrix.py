"""A mass matrix, kept as a square root of its inverse: diagonal, low rank on top, or dense."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

MAX_DENSE = 256  # elements; beyond, a window has too few draws, and a product costs too much
_POWER_ITERATIONS = 20


class Operator(NamedTuple):
    """The square matrix diag(diagonal) + left @ right.T, in float64 on the CPU."""

    diagonal: Tensor
    left: Tensor
    right: Tensor

    def transposed(self) -> "Operator":
        return Operator(self.diagonal, self.right, self.left)

    def times(self, z: Tensor) -> Tensor:
        scaled = self.diagonal[:, None] * z
        return scaled.addmm_(self.left, self.right.T @ z) if self.left.shape[1] else scaled

    def after(self, first: "Operator") -> "Operator":
        """The product `self @ first`. Its rank is at most its size."""
        left = torch.cat([self.left, self.times(first.left)], 1)
        right = torch.cat([first.diagonal[:, None] * self.right, first.right], 1)
        product = Operator(self.diagonal * first.diagonal, left, right)
        if left.shape[1] <= len(left):
            return product
        # Zeros on the diagonal of `right` mark the elements that are correlated with no other.
        is_mixed = (left.any(1) | right.any(1)).to(left.dtype)
        mixed = product.dense() * is_mixed[:, None]
        return Operator(product.diagonal * (1 - is_mixed), mixed, is_mixed.diag())

    def dense(self) -> Tensor:
        return self.diagonal.diag().addmm_(self.left, self.right.T)

    def squared_row_norms(self) -> Tensor:
        if len(self.diagonal) <= MAX_DENSE:
            return self.dense().square().sum(1)
        own = self.diagonal * (self.diagonal + 2 * (self.left * self.right).sum(1))
        total = own + (self.left @ (self.right.T @ self.right) * self.left).sum(1)
        return total.clamp_min(1e-15 * self.diagonal.square())  # the two parts can cancel


class _Product:
    """An operator in the chains' dtype and on their device, in the form that is fastest."""

    def __init__(self, operator: Operator, like: Tensor) -> None:
        is_dense = operator.left.shape[1] and len(operator.diagonal) <= MAX_DENSE
        self._matrix = operator.dense().to(like.dtype).to(like.device) if is_dense else None
        if not is_dense:
            self._operator = Operator(*(part.to(like.dtype).to(like.device) for part in operator))

    def times(self, z: Tensor) -> Tensor:
        return self._operator.times(z) if self._matrix is None else self._matrix @ z

    def transposed_times(self, z: Tensor) -> Tensor:
        if self._matrix is None:
            return self._operator.transposed().times(z)
        return self._matrix.T @ z


class MassMatrix:
    """The inverse mass matrix is R R', an estimate of the posterior's covariance. Immutable.

    x = R z maps whitened coordinates z to the target's. Memory is linear in the number of
    elements, for a given rank. `like` gives the dtype and the device of the chains.
    """

    def __init__(self, root: Operator, inverse: Operator, like: Tensor) -> None:
        self.root, self.inverse, self._like = root, inverse, like.new_empty(0)
        self._root = _Product(root, like)
        self._variances: tuple[Tensor, Tensor] | None = None

    @functools.cached_property
    def _inverse(self) -> _Product:
        return _Product(self.inverse, self._like)

    @classmethod
    def of(
        cls,
        scale: Tensor,
        basis: Tensor | None = None,
        stretch: Tensor | None = None,
        like: Tensor | None = None,
    ) -> "MassMatrix":
        """R = S (I + U (L - I) U'), with S = diag(scale), U = basis and L = diag(stretch)."""
        like = scale if like is None else like
        scale = scale.cpu().double()
        basis = scale.new_zeros(len(scale), 0) if basis is None else basis.cpu().double()
        stretch = scale[:0] if stretch is None else stretch.cpu().double()
        root = Operator(scale, scale[:, None] * basis * (stretch - 1), basis)
        inverse = Operator(1 / scale, basis * (1 / stretch - 1), basis / scale[:, None])
        return cls(root, inverse, like)

    def refined(self, inner: "MassMatrix") -> "MassMatrix":
        """This one, followed by one that was fitted in its whitened coordinates."""
        return MassMatrix(
            self.root.after(inner.root), inner.inverse.after(self.inverse), self._like
        )

    @property
    def rank(self) -> int:
        return self.root.left.shape[1]

    def colour(self, z: Tensor) -> Tensor:
        """A whitened displacement `[elements, chains]` in the target's units."""
        return self._root.times(z)

    def whiten(self, x: Tensor) -> Tensor:
        """The inverse of `colour`."""
        return self._inverse.times(x)

    def whiten_force(self, force: Tensor) -> Tensor:
        """The transpose of `colour`: a gradient with respect to the whitened coordinates."""
        return self._root.transposed_times(force)

    def colour_force(self, force: Tensor) -> Tensor:
        """The inverse of `whiten_force`."""
        return self._inverse.transposed_times(force)

    def root_rows(self, index: Tensor) -> Tensor:
        """These rows of R."""
        index = index.cpu()
        rows = self.root.left[index] @ self.root.right.T
        rows[torch.arange(len(index), device="cpu"), index] += self.root.diagonal[index]
        return self._beside_chains(rows)

    def is_diagonal_in(self, rows: slice) -> bool:
        """Whether these elements are correlated with no other."""
        return not (self.root.left[rows].any() or self.root.right[rows].any())

    def _beside_chains(self, values: Tensor) -> Tensor:
        return values.to(self._like.dtype).to(self._like.device)

    def _both_variances(self) -> tuple[Tensor, Tensor]:
        if self._variances is None:
            limits = torch.finfo(self._like.dtype)
            both = self.root.squared_row_norms(), 1 / self.inverse.transposed().squared_row_norms()
            marginal, conditional = (v.clamp(limits.tiny, limits.max) for v in both)
            self._variances = self._beside_chains(marginal), self._beside_chains(conditional)
        return self._variances

    def marginal_variances(self) -> Tensor:
        return self._both_variances()[0]

    def conditional_variances(self) -> Tensor:
        """Of each element, given all the others."""
        return self._both_variances()[1]

    def largest_curvature(self, variances: Tensor) -> float:
        """Of the Gaussian that this stands for, under the diagonal preconditioner `variances`."""
        sds, inverse = variances.cpu().double().sqrt()[:, None], self.inverse
        largest = float((variances / self.conditional_variances()).max())
        generator = torch.Generator().manual_seed(0)
        vector = torch.randn(sds.shape, generator=generator, dtype=sds.dtype, device="cpu")
        for _ in range(_POWER_ITERATIONS if self.rank else 0):
            vector = sds * inverse.transposed().times(inverse.times(sds * vector / vector.norm()))
            largest = max(largest, float(vector.norm()))
        return largest
