"""Checking and standardising covariates."""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from numpy.typing import ArrayLike

from .. import arguments
from ..errors import DataError, ImproperPosteriorError
from ..likelihoods import Observations

_ROUNDING_ULPS = 4  # the rounding error assumed in the covariates, in units in the last place
_MIN_UNEXPLAINED = 1e-7  # a column is collinear if earlier ones leave less of its sd than this


class Covariates(NamedTuple):
    """Standardised covariates. The user's are `level + unit * values`."""

    values: np.ndarray  # [nodes, p]
    level: np.ndarray  # [nodes, p], constant on each connected component
    unit: np.ndarray  # [p]


def _as_matrix(given: ArrayLike, size: int) -> tuple[np.ndarray, float]:
    """The covariates as float64 `[nodes, p]`, and the relative rounding error of their dtype."""
    tensor = arguments.real_tensor("covariates", given).detach().cpu()
    if tensor.dim() not in (1, 2) or len(tensor) != size or not tensor.numel():
        raise ValueError(
            f"covariates must have shape [nodes, p] with {size} nodes, got {list(tensor.shape)}"
        )
    matrix = tensor.double().numpy().reshape(size, -1)
    if not np.isfinite(matrix).all():
        node, column = map(int, np.argwhere(~np.isfinite(matrix))[0])
        message = f"covariate {{column}} is {matrix[node, column]} at node {{node}}. {{argument}} "
        raise DataError(message + "must be finite at every node", "covariates", node, column)
    return matrix, _ROUNDING_ULPS * torch.finfo(
        torch.promote_types(tensor.dtype, torch.float32)
    ).eps


def standardised(given: ArrayLike, observations: Observations, roots: np.ndarray) -> Covariates:
    """Centre the covariates on each connected component, and scale them to unit variance.

    `roots` labels each node's component. Raises DataError if a covariate is constant or collinear,
    and ImproperPosteriorError if it separates the counts.
    """
    matrix, rounding = _as_matrix(given, len(roots))
    weight, observed = observations.precision, observations.precision > 0
    totals = np.stack([np.bincount(roots, weight * c, len(roots))[roots] for c in matrix.T], 1)
    level = totals / np.bincount(roots, weight, len(roots))[roots, None]
    unit = np.sqrt(np.square(matrix - level)[observed].mean(0))
    resolution = (rounding + 1e-13) * np.abs(matrix[observed]).max(0)
    if (unit <= resolution).any():
        raise DataError(
            "covariate {column} is constant over the observed nodes of each component, and x "
            "already carries the intercept. Leave it out of {argument}.",
            "covariates",
            column=int((unit <= resolution).argmax()),
        )
    values = (matrix - level) / unit
    unexplained = np.zeros(len(unit))
    diagonal = np.abs(np.diagonal(np.linalg.qr(values[observed], mode="r")))
    unexplained[: len(diagonal)] = diagonal / np.sqrt(observed.sum())
    is_redundant = unexplained <= _MIN_UNEXPLAINED + np.maximum.accumulate(resolution / unit)
    if is_redundant.any():
        raise DataError(
            "covariate {column} is collinear with those before it and the intercept, so their "
            "coefficients cannot be told apart. Leave it out of {argument}.",
            "covariates",
            column=int(is_redundant.argmax()),
        )
    if observations.free_side is not None:
        _check_no_separation(values[observed], observations.free_side[observed], roots[observed])
    return Covariates(values, level, unit)


def _check_no_separation(values: np.ndarray, side: np.ndarray, roots: np.ndarray) -> None:
    """Reject separation (Albert and Anderson, 1984), under which a flat prior is improper.

    A linear program looks for a direction of beta and the intercepts along which the likelihood
    never decreases. `side` is the direction in which a node's likelihood keeps rising, as with a
    count of zero, and 0 if it has a maximum.
    """
    _, component = np.unique(roots, return_inverse=True)
    rows, interior = np.arange(len(side)), side == 0
    membership = scipy.sparse.csr_array((interior * 1.0, (rows, component)))
    if (counts := membership.sum(0)).all():
        within = (values - (membership.T @ values / counts[:, None])[component])[interior]
        if np.linalg.matrix_rank(within, tol=1e-6) == values.shape[1]:
            return
    from scipy.optimize import linprog

    intercepts = scipy.sparse.csr_array((np.ones(len(side)), (rows, component)))
    design = scipy.sparse.hstack([scipy.sparse.csr_array(values), intercepts], format="csr")
    constraints = -design[~interior].multiply(side[~interior, None]).tocsr()
    zeros = np.zeros(len(side))
    solution = linprog(
        constraints.sum(0),
        constraints,
        zeros[~interior],
        design[interior],
        zeros[interior],
        (-1, 1),
    )
    if solution.success and solution.fun < -1e-5:
        raise ImproperPosteriorError(
            "covariate {column} separates the nodes whose counts are 0, or all their trials, from "
            "the rest, so its coefficient has no proper posterior. Leave it out of {argument}.",
            "covariates",
            column=int(np.abs(solution.x[: values.shape[1]]).argmax()),
        )
