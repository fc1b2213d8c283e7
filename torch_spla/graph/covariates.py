"""Covariates, checked and put in units in which their own do not matter."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch

from .. import arguments
from ..errors import DataError, ImproperPosteriorError
from ..likelihoods import Observations

_ROUNDING = 4  # in the last place of the covariates' own dtype
_LEAST_SHARE = 1e-7  # of a column's spread, which the columns before it must leave unexplained


class Covariates(NamedTuple):
    """The users' are `level + unit * values`, the level being constant on each component."""

    values: np.ndarray  # [nodes, p]
    level: np.ndarray
    unit: np.ndarray


def _as_matrix(given: Any, size: int) -> tuple[np.ndarray, float]:
    """The covariates, and the relative rounding that they came with."""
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
    return matrix, _ROUNDING * torch.finfo(torch.promote_types(tensor.dtype, torch.float32)).eps


def standardised(given: Any, seen: Observations, roots: np.ndarray) -> Covariates:
    matrix, rounding = _as_matrix(given, len(roots))
    weight, observed = seen.precision, seen.precision > 0
    totals = np.stack([np.bincount(roots, weight * c, len(roots))[roots] for c in matrix.T], 1)
    level = totals / np.bincount(roots, weight, len(roots))[roots, None]
    unit = np.sqrt(np.square(matrix - level)[observed].mean(0))
    noise = (rounding + 1e-13) * np.abs(matrix[observed]).max(0)
    if (unit <= noise).any():
        raise DataError(
            "covariate {column} is constant over the observed nodes of each component, and x "
            "already carries the intercept. Leave it out of {argument}.",
            "covariates",
            column=int((unit <= noise).argmax()),
        )
    values = (matrix - level) / unit
    unexplained = np.zeros(len(unit))
    diagonal = np.abs(np.diagonal(np.linalg.qr(values[observed], mode="r")))
    unexplained[: len(diagonal)] = diagonal / np.sqrt(observed.sum())
    is_redundant = unexplained <= _LEAST_SHARE + np.maximum.accumulate(noise / unit)
    if is_redundant.any():
        raise DataError(
            "covariate {column} is collinear with those before it and the intercept, so their "
            "coefficients cannot be told apart. Leave it out of {argument}.",
            "covariates",
            column=int(is_redundant.argmax()),
        )
    if seen.free_side is not None:
        _require_overlap(values[observed], seen.free_side[observed], roots[observed])
    return Covariates(values, level, unit)


def _require_overlap(values: np.ndarray, side: np.ndarray, roots: np.ndarray) -> None:
    """Under a flat prior, no direction of beta and the intercepts may only ever fit better."""
    _, component = np.unique(roots, return_inverse=True)
    rows, pinned = np.arange(len(side)), side == 0
    inside = scipy.sparse.csr_array((pinned * 1.0, (rows, component)))
    if (counts := inside.sum(0)).all():
        within = (values - (inside.T @ values / counts[:, None])[component])[pinned]
        if np.linalg.matrix_rank(within, tol=1e-6) == values.shape[1]:
            return
    from scipy.optimize import linprog

    intercepts = scipy.sparse.csr_array((np.ones(len(side)), (rows, component)))
    design = scipy.sparse.hstack([scipy.sparse.csr_array(values), intercepts], format="csr")
    against = -design[~pinned].multiply(side[~pinned, None]).tocsr()
    zeros = np.zeros(len(side))
    found = linprog(against.sum(0), against, zeros[~pinned], design[pinned], zeros[pinned], (-1, 1))
    if found.success and found.fun < -1e-5:
        raise ImproperPosteriorError(
            "covariate {column} separates the nodes whose counts are 0, or all their trials, from "
            "the rest, so its coefficient has no proper posterior. Leave it out of {argument}.",
            "covariates",
            column=int(np.abs(found.x[: values.shape[1]]).argmax()),
        )
