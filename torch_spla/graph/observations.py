"""The data of each likelihood, checked, and put about each component's own level."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from .. import arguments
from ..errors import DataError, ImproperPosteriorError
from ..kernels.trend import Data
from ..kernels.trend_operands import BINOMIAL, GAUSSIAN, POISSON

LIKELIHOODS = {"gaussian": GAUSSIAN, "poisson": POISSON, "binomial": BINOMIAL}
_OWNERS = {"sigma": "gaussian", "exposure": "poisson", "trials": "binomial"}
_HALF = 0.5  # the count that stands in for zero on the log scale
_NO_BOUND = (
    "{{argument}} is {} at node {{node}} and at every node connected to it, so that component has "
    "no proper posterior. {}"
)
_JOIN = "Join it to the rest of the graph by an edge, or leave its nodes out."


class Observations(NamedTuple):
    """Users see `offset + x`. To second order the data say that x is `y` with this `precision`."""

    data: Data
    offset: np.ndarray
    y: np.ndarray
    precision: np.ndarray
    free_side: np.ndarray | None = None  # -1 where the data allow any low x, and 1 any high one


def check_likelihood(likelihood: Any, **given: Any) -> None:
    """`given` holds None for each argument that was left out."""
    if not isinstance(likelihood, str) or likelihood not in LIKELIHOODS:
        raise ValueError(f"likelihood must be one of {list(LIKELIHOODS)}, got {likelihood!r}")
    for name, value in given.items():
        if value is not None and _OWNERS[name] != likelihood:
            raise ValueError(
                f"{name} belongs to likelihood={_OWNERS[name]!r}, but likelihood is {likelihood!r}"
            )


def _require(name: str, values: np.ndarray, holds: np.ndarray, condition: str) -> None:
    if not holds.all():
        node = int(holds.argmin())
        message = f"{{argument}} must be {condition}, got {values[node]:.15g} at node {{node}}"
        raise DataError(message, name, node)


def _by_component(roots: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(roots, values, len(roots))[roots]


def _require_some(amounts: np.ndarray, what: str, remedy: str) -> None:
    if not amounts.all():
        raise ImproperPosteriorError(_NO_BOUND.format(what, remedy), "y", int(amounts.argmin()))


def _count_observed(roots: np.ndarray, observed: np.ndarray) -> np.ndarray:
    counts = _by_component(roots, observed)
    _require_some(counts, "missing (NaN)", "Give one of its nodes a value, or leave them out.")
    return counts


def centred(values: np.ndarray, roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each component's mean, and the values about it, with 0 where they are unobserved."""
    observed = ~np.isnan(values)
    filled = np.where(observed, values, 0)
    offset = _by_component(roots, filled) / _count_observed(roots, observed)
    return offset, np.where(observed, filled - offset, 0)


def gaussian(offset: np.ndarray, y: np.ndarray, precision: np.ndarray) -> Observations:
    return Observations(Data(GAUSSIAN, y, precision, np.zeros(len(y))), offset, y, precision)


def _sizes(name: str, given: Any, counts: np.ndarray) -> np.ndarray:
    """The exposure or the trials of each node, and 0 where it is unobserved."""
    sizes = arguments.real_tensor(name, 1.0 if given is None else given).detach().cpu().double()
    if sizes.numel() != 1 and sizes.shape not in ((len(counts),), (len(counts), 1)):
        raise ValueError(
            f"{name} must be one value or one for each of {len(counts)} nodes, "
            f"got shape {list(sizes.shape)}"
        )
    values = np.where(np.isnan(counts), 0, sizes.numpy().reshape(-1))
    _require(name, values, np.isfinite(values) & (values >= 0), "finite and at least 0")
    return values


def counted(likelihood: str, values: np.ndarray, given: Any, roots: np.ndarray) -> Observations:
    """`given` is the exposure or the trials. A node with none of either is unobserved."""
    counts = np.nan_to_num(values)
    _require("y", counts, (counts >= 0) & (counts % 1 == 0), "a count: a whole number from 0")
    if likelihood == "poisson":
        sizes = _sizes("exposure", given, values)
        _require("exposure", sizes, (sizes > 0) | (counts == 0), "above 0 where there are cases")
    else:
        sizes = _sizes("trials", given, values)
        _require("trials", sizes, sizes % 1 == 0, "a whole number")
        limit = "at most its trials" + (", which are 1 unless given" if given is None else "")
        _require("y", counts, counts <= sizes, limit)
    observed = sizes > 0
    _count_observed(roots, observed)
    cases, total = _by_component(roots, counts), _by_component(roots, sizes)
    _require_some(cases, "0 or missing", _JOIN)
    free_side = np.where(observed & (counts == 0), -1, 0)
    if likelihood == "poisson":
        offset = np.log(cases / total)
        expected = sizes * cases / total
        anchor = np.log((counts + _HALF) / np.where(observed, expected, _HALF))
        data = Data(POISSON, anchor, observed * (counts + _HALF), counts)
        y = np.log((counts + _HALF) / (expected + _HALF))
        return Observations(data, offset, y, counts + np.minimum(expected, _HALF), free_side)
    _require_some(total - cases, "equal to its trials, or missing,", _JOIN)
    offset = np.log(cases / (total - cases))
    rarer = np.minimum(cases, total - cases)
    made_up = _HALF * total / rarer  # trials at the component's own rate
    share = (counts + made_up * cases / total) / (sizes + made_up)
    y = np.log(share / (1 - share)) - offset
    free_side[observed & (counts == sizes)] = 1
    data = Data(BINOMIAL, -offset, sizes, counts)
    return Observations(data, offset, y, sizes * share * (1 - share), free_side)


def curvature(data: Data, predictor: np.ndarray) -> np.ndarray:
    """Of the negative log-likelihood of counts, at x plus the covariates' part."""
    distance = predictor - data.anchor
    if data.likelihood == POISSON:
        return data.size * np.exp(np.minimum(distance, 30))
    return data.size * expit(distance) * expit(-distance)
