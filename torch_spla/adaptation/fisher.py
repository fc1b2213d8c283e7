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
class EstimatorConstants:
    draws_per_element: int = 3  # that a dense estimate needs
    rank: int = 16  # candidate directions from the draws, and as many from the forces
    least_log_variance: float = math.log(2)  # a direction nearer to variance 1 is left out
    # Above this size a direction costs a pass over the chains, so it has to be twice as far out.
    large: int = 2048
    trimmed: float = 0.623  # a standard normal's variance without its furthest tenth
    ridge: float = 1e-13


ESTIMATOR = EstimatorConstants()


def _matrix_power(matrix: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(matrix)
    return vectors * values.clamp_min(ESTIMATOR.ridge * values[-1]) ** exponent @ vectors.T


def _geometric_mean(x: Tensor, force: Tensor, regularisation: float) -> tuple[Tensor, Tensor]:
    """Its eigenvalues and eigenvectors, for centred `[elements, draws]`."""
    x, force = x.double(), force.double()
    ridge = ESTIMATOR.ridge * torch.eye(len(x), dtype=x.dtype)
    root = _matrix_power(x @ x.T / x.shape[1] + ridge, 0.5)
    scaled = root @ force
    inner = scaled @ scaled.T / x.shape[1] + regularisation / ESTIMATOR.ridge * ridge
    values, vectors = torch.linalg.eigh(root @ _matrix_power(inner, -0.5) @ root)
    return values.clamp_min(ESTIMATOR.ridge), vectors


def _mean_squares(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=1).double().square() / x.shape[1]


def _leading_directions(x: Tensor, count: int) -> Tensor:
    return torch.svd_lowrank(x.float(), min(count + 4, *x.shape), niter=2)[0][:, :count].to(x)


def widest_sd(whitened: Tensor) -> float:
    """The largest sd in any direction, of centred whitened draws `[elements, draws]`."""
    draws = whitened.cpu().nan_to_num(0, 0, 0).clamp(-1e6, 1e6)
    training, held_out = draws.chunk(2, 1)
    along = _leading_directions(training, 1).T @ held_out
    elements = draws[_mean_squares(draws).topk(min(len(draws), ESTIMATOR.rank)).indices]
    return math.sqrt(max(_trimmed_variance(along), _trimmed_variance(elements)))


def _trimmed_variance(rows: Tensor) -> float:
    """The largest of any row, without its furthest tenth: a few stragglers must not set it."""
    squares = (rows - rows.median(1, keepdim=True).values).square().sort(1).values
    return float(squares[:, : math.ceil(0.9 * rows.shape[1])].mean(1).max()) / ESTIMATOR.trimmed


def allows_dense(size: int, num_draws: int) -> bool:
    return size <= MAX_DENSE and num_draws >= ESTIMATOR.draws_per_element * size


def divergence(mass_matrix: MassMatrix, x: Tensor, force: Tensor) -> float:
    """Grows with the Fisher divergence of centred draws from the best multiple of this Gaussian."""
    parts = mass_matrix.whiten(x), mass_matrix.whiten_force(force)
    product = math.prod(float(part.square().mean()) for part in parts)
    return product if product > 0 else math.inf


def _correlations(x: Tensor, force: Tensor, regularisation: float) -> tuple[Tensor, Tensor]:
    """The basis and the stretch, for draws `[elements, draws]` in units of the scale."""
    count = x.shape[1]
    if allows_dense(*x.shape):
        values, basis = _geometric_mean(x, force, regularisation)
        return basis, values.sqrt()
    # Directions are chosen on half of the draws and measured on the rest, to avoid overfitting.
    (x_first, x_rest), (force_first, force_rest) = (v.chunk(2, 1) for v in (x, force))
    rank = max(1, min(ESTIMATOR.rank, count // (4 * ESTIMATOR.draws_per_element)))
    candidates = torch.cat([_leading_directions(v, rank) for v in (x_first, force_first)], 1)
    span = torch.linalg.qr(candidates)[0]
    values, vectors = _geometric_mean(span.T @ x_rest, span.T @ force_rest, regularisation)
    kept = values.log().abs() > ESTIMATOR.least_log_variance * (1 + (len(x) > ESTIMATOR.large))
    return span.double() @ vectors[:, kept], values[kept].sqrt()


def estimate(
    x: Tensor, force: Tensor, least_sd: Tensor, needs_diagonal: Tensor, regularisation: float
) -> MassMatrix:
    """From centred draws and forces `[elements, draws]`.

    `least_sd` stands in for an element that has not moved. Forces do not show boundaries or jumps,
    so no variance may exceed the draws' over sqrt(`regularisation`), or the draws' own where a
    constraint `needs_diagonal`.
    """
    like, needs_diagonal = least_sd, needs_diagonal.cpu()
    x, force = (v.cpu().double() if len(v) <= ESTIMATOR.large else v.cpu() for v in (x, force))
    variance = torch.maximum(_mean_squares(x), least_sd.cpu().double().square())
    floor = torch.where(needs_diagonal, 1.0, regularisation) / variance
    curvature = _mean_squares(force) + floor
    limits = torch.finfo(like.dtype)
    scale = (variance / curvature).pow(0.25).nan_to_num(1.0)
    scale = scale.clamp(limits.tiny**0.4, limits.max**0.4)
    free = ~needs_diagonal & (_mean_squares(x) > 0)
    if free.sum() < 2 or x.shape[1] < 4:
        return MassMatrix.of(scale, like=like)
    units = scale[free, None].to(x.dtype)
    x, force = (v if free.all() else v[free] for v in (x, force))
    try:
        part, stretch = _correlations(x / units, force * units, regularisation)
    except torch.linalg.LinAlgError:  # an early window can overflow
        return MassMatrix.of(scale, like=like)
    if not stretch.isfinite().all():
        return MassMatrix.of(scale, like=like)
    basis = part.new_zeros(len(scale), part.shape[1])
    basis[free] = part
    return MassMatrix.of(scale, basis, stretch, like)


def widened(whitened: Tensor, needs_diagonal: Tensor) -> MassMatrix:
    """From centred whitened draws alone. They may not have spread out, so it never narrows."""
    x, free = whitened.cpu().double().nan_to_num(0, 0, 0), ~needs_diagonal.cpu()[:, None]
    scale = x.square().mean(1).sqrt().clamp(1, 1e6)
    training, held_out = (x / scale[:, None] * free).chunk(2, 1)
    directions = _leading_directions(training, ESTIMATOR.rank) * free
    variances = (directions.T @ held_out).square().mean(1)
    kept = variances.log() > ESTIMATOR.least_log_variance
    return MassMatrix.of(scale, directions[:, kept], variances[kept].sqrt(), whitened)
