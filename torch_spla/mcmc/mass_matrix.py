"""The metric: a covariance S (I + U (L^2 - I) U') S, and its estimate from draws and forces.

The estimate is the matrix geometric mean of the draws' covariance and the inverse of the forces'.
For a Gaussian that is right from very few draws, even before they have spread out.
"""

import math

import torch
from torch import Tensor

_MAX_DENSE = 256  # elements; beyond, a window has too few draws, and a product costs too much
_DRAWS_AN_ELEMENT = 3  # that a dense estimate needs
_RANK = 16  # candidate directions from the draws, and as many from the forces
_WORTH_STRETCHING = math.log(2)  # in a direction's variance, for the low-rank part
_RIDGE = 1e-13


class Metric:
    """`scale` is S, `basis` the orthonormal columns U, and `stretch` their lengths L."""

    def __init__(
        self, scale: Tensor, basis: Tensor | None = None, stretch: Tensor | None = None
    ) -> None:
        self.scale = scale
        self.basis = scale.new_zeros(len(scale), 0) if basis is None else basis.to(scale)
        self.stretch = scale.new_zeros(0) if stretch is None else stretch.to(scale)
        self._column = scale[:, None]
        self._root = None
        if len(self.stretch) and len(scale) <= _MAX_DENSE:
            identity = torch.eye(len(scale), dtype=scale.dtype, device=scale.device)
            self._root = self._column * self._stretched(identity, 1)

    def _stretched(self, z: Tensor, power: int) -> Tensor:
        if not len(self.stretch):
            return z
        return z + self.basis @ ((self.stretch**power - 1)[:, None] * (self.basis.T @ z))

    def push(self, z: Tensor) -> Tensor:
        """A whitened move `[elements, chains]` in the target's units."""
        return self._column * self._stretched(z, 1) if self._root is None else self._root @ z

    def pull(self, force: Tensor) -> Tensor:
        """A force in whitened units."""
        if self._root is None:
            return self._stretched(self._column * force, 1)
        return self._root.T @ force

    def whiten(self, x: Tensor) -> Tensor:
        return self._stretched(x / self._column, -1)

    def _diagonal(self, power: int) -> Tensor:
        squares = self.basis.square()
        return (1 - squares.sum(1)).clamp_min(0) + squares @ self.stretch**power

    def marginal_variances(self) -> Tensor:
        return self.scale.square() * self._diagonal(2)

    def conditional_variances(self) -> Tensor:
        return self.scale.square() / self._diagonal(-2)

    def stiffest(self) -> float:
        """The largest curvature in units of the conditional variances, or a little more."""
        stiff = (self.stretch**-2 - 1).clamp_min(0).sqrt()
        inverse = self._diagonal(-2)
        part = self.basis * stiff / inverse.sqrt()[:, None]
        largest = float(torch.linalg.matrix_norm(part.cpu(), 2)) if part.numel() else 0.0
        return largest**2 + float(1 / inverse.min())


def _power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp_min(_RIDGE * values[-1]) ** exponent @ vectors.T


def _geometric_mean(x: Tensor, force: Tensor, caution: float) -> tuple[Tensor, Tensor]:
    """Its eigenvalues and eigenvectors, for centred `[elements, draws]`."""
    ridge = _RIDGE * torch.eye(len(x), dtype=x.dtype)
    root = _power(x @ x.T / x.shape[1] + ridge, 0.5)
    seen = root @ force
    inner = seen @ seen.T / x.shape[1] + caution / _RIDGE * ridge
    values, vectors = torch.linalg.eigh(root @ _power(inner, -0.5) @ root)
    return values.clamp_min(_RIDGE), vectors


def leading_directions(x: Tensor, count: int) -> Tensor:
    return torch.svd_lowrank(x, min(count + 4, *x.shape), niter=3)[0][:, :count]


def _correlations(x: Tensor, force: Tensor, caution: float) -> tuple[Tensor, Tensor]:
    """The basis and the stretch, for draws `[elements, chains, draws]` in units of the scale."""
    size, count = len(x), x[0].numel()
    if size <= _MAX_DENSE and count >= _DRAWS_AN_ELEMENT * size:
        values, basis = _geometric_mean(x.flatten(1), force.flatten(1), caution)
        return basis, values.sqrt()
    # Directions are chosen on half of the draws and measured on the rest, or chance would show.
    (x_seen, x_rest), (force_seen, force_rest) = (v.flatten(1).chunk(2, 1) for v in (x, force))
    rank = max(1, min(_RANK, count // (4 * _DRAWS_AN_ELEMENT)))
    candidates = torch.cat([leading_directions(v, rank) for v in (x_seen, force_seen)], 1)
    span = torch.linalg.qr(candidates)[0]
    values, vectors = _geometric_mean(span.T @ x_rest, span.T @ force_rest, caution)
    kept = values.log().abs() > _WORTH_STRETCHING
    return span @ vectors[:, kept], values[kept].sqrt()


def estimate(x: Tensor, force: Tensor, least: Tensor, walled: Tensor, caution: float) -> Metric:
    """From `[elements, chains, draws]`. `least` is the spread of an element that seems not to move.

    The force misses walls and jumps, so no variance may exceed the draws' over sqrt(`caution`).
    Elements that are `walled` get no correlations, as a wall reflects in its own site.
    """
    like, walled = least, walled.cpu()
    x, force = (v.cpu().double() for v in (x, force))
    x, force = (v - v.mean((1, 2), keepdim=True) for v in (x, force))
    variance = torch.maximum(x.square().mean((1, 2)), least.cpu().double().square())
    curvature = force.square().mean((1, 2)) + torch.where(walled, 1.0, caution) / variance
    limits = torch.finfo(like.dtype)
    scale = (variance / curvature).pow(0.25).nan_to_num(1.0)
    scale = scale.clamp(limits.tiny**0.4, limits.max**0.4)
    free = ~walled & x.flatten(1).any(1)
    if free.sum() < 2:
        return Metric(scale.to(like))
    units = scale[free, None, None]
    try:
        part, stretch = _correlations(x[free] / units, force[free] * units, caution)
    except torch.linalg.LinAlgError:  # a window of the first descent can overflow
        return Metric(scale.to(like))
    if not stretch.isfinite().all():
        return Metric(scale.to(like))
    basis = part.new_zeros(len(scale), part.shape[1])
    basis[free] = part
    return Metric(scale.to(like), basis, stretch)
