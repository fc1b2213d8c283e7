"""Mass matrix estimation from a window's draws and forces, as in nuts-rs (Adrian Seyboldt).

The inverse mass matrix is the matrix geometric mean of the draws' covariance and the inverse of
the forces' covariance, which minimises the Fisher divergence to a standard normal. For a Gaussian
it is exact from very few draws, even before they have spread out.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..mcmc.mass_matrix import MAX_DENSE, MassMatrix


@dataclass(frozen=True)
class MassMatrixConstants:
    draws_per_element: int = 3  # that a dense estimate needs
    rank: int = 16  # candidate directions from the draws, and as many from the forces
    least_log_variance: float = math.log(2)  # a direction nearer to variance 1 is left out
    ridge: float = 1e-13


ESTIMATOR = MassMatrixConstants()


def _matrix_power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp_min(ESTIMATOR.ridge * values[-1]) ** exponent @ vectors.T


def _geometric_mean(x: Tensor, force: Tensor, regularisation: float) -> tuple[Tensor, Tensor]:
    """Its eigenvalues and eigenvectors, for centred `[elements, draws]`."""
    ridge = ESTIMATOR.ridge * torch.eye(len(x), dtype=x.dtype)
    root = _matrix_power(x @ x.T / x.shape[1] + ridge, 0.5)
    scaled = root @ force
    inner = scaled @ scaled.T / x.shape[1] + regularisation / ESTIMATOR.ridge * ridge
    values, vectors = torch.linalg.eigh(root @ _matrix_power(inner, -0.5) @ root)
    return values.clamp_min(ESTIMATOR.ridge), vectors


def _leading_directions(x: Tensor, count: int) -> Tensor:
    return torch.svd_lowrank(x, min(count + 4, *x.shape), niter=3)[0][:, :count]


def widest_sd(whitened: Tensor) -> float:
    """The largest sd in any direction, of whitened draws `[elements, ...]`."""
    flat = whitened.flatten(1).cpu().double()
    training, held_out = (flat - flat.mean(1, keepdim=True)).nan_to_num(0, 0, 0).chunk(2, 1)
    along = (_leading_directions(training, 1).T @ held_out).square().mean()
    return math.sqrt(max(float(along), float(flat.var(1).nan_to_num(0, 0).max())))


def _correlations(x: Tensor, force: Tensor, regularisation: float) -> tuple[Tensor, Tensor]:
    """The basis and the stretch, for draws `[elements, chains, draws]` in units of the scale."""
    size, count = len(x), x[0].numel()
    if size <= MAX_DENSE and count >= ESTIMATOR.draws_per_element * size:
        values, basis = _geometric_mean(x.flatten(1), force.flatten(1), regularisation)
        return basis, values.sqrt()
    # Directions are chosen on half of the draws and measured on the rest, to avoid overfitting.
    (x_first, x_rest), (force_first, force_rest) = (v.flatten(1).chunk(2, 1) for v in (x, force))
    rank = max(1, min(ESTIMATOR.rank, count // (4 * ESTIMATOR.draws_per_element)))
    candidates = torch.cat([_leading_directions(v, rank) for v in (x_first, force_first)], 1)
    span = torch.linalg.qr(candidates)[0]
    values, vectors = _geometric_mean(span.T @ x_rest, span.T @ force_rest, regularisation)
    kept = values.log().abs() > ESTIMATOR.least_log_variance
    return span @ vectors[:, kept], values[kept].sqrt()


def estimate_mass_matrix(
    x: Tensor, force: Tensor, least_sd: Tensor, is_constrained: Tensor, regularisation: float
) -> MassMatrix:
    """From draws and forces `[elements, chains, draws]`.

    `least_sd` stands in for an element that has not moved. Forces do not show boundaries or jumps,
    so no variance may exceed the draws' over sqrt(`regularisation`). Constrained elements get no
    correlations, as a reflection acts within its own site.
    """
    like, is_constrained = least_sd, is_constrained.cpu()
    x, force = (v.cpu().double() for v in (x, force))
    x, force = (v - v.mean((1, 2), keepdim=True) for v in (x, force))
    variance = torch.maximum(x.square().mean((1, 2)), least_sd.cpu().double().square())
    floor = torch.where(is_constrained, 1.0, regularisation) / variance
    curvature = force.square().mean((1, 2)) + floor
    limits = torch.finfo(like.dtype)
    scale = (variance / curvature).pow(0.25).nan_to_num(1.0)
    scale = scale.clamp(limits.tiny**0.4, limits.max**0.4)
    free = ~is_constrained & x.flatten(1).any(1)
    if free.sum() < 2:
        return MassMatrix(scale.to(like))
    units = scale[free, None, None]
    try:
        part, stretch = _correlations(x[free] / units, force[free] * units, regularisation)
    except torch.linalg.LinAlgError:  # an early window can overflow
        return MassMatrix(scale.to(like))
    if not stretch.isfinite().all():
        return MassMatrix(scale.to(like))
    basis = part.new_zeros(len(scale), part.shape[1])
    basis[free] = part
    return MassMatrix(scale.to(like), basis, stretch)
