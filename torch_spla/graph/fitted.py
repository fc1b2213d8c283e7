"""What the model says of each node on the scale of its data: a signal, or a rate."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr

from ..posterior.result import Posterior

MIN_DRAWS = 200  # for quantiles; with fewer, the linear predictor is taken to be Gaussian
_Z = 1.96
_LINKS: dict[str, Any] = {"poisson": (np.log, np.exp), "binomial": (logit, expit)}


class Fitted(NamedTuple):
    """One entry a node. The last two are None unless the data are counts."""

    observed: np.ndarray  # NaN where there is no observation
    mean: np.ndarray
    sd: np.ndarray
    interval: np.ndarray  # [2, nodes], central, of 95%
    overall: float | None = None  # the rate of all nodes together
    exceedance: np.ndarray | None = None  # the probability that a node's rate is above that


def _array(tensor: Any) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def fitted(
    posterior: Posterior,
    y: np.ndarray,
    likelihood: str = "gaussian",
    sizes: np.ndarray | None = None,
    covariates: np.ndarray | None = None,
) -> Fitted:
    """For one signal. `sizes` are the exposure or the trials."""
    stored = posterior.get_samples()
    mean, sd = _array(posterior.mean["x"]).ravel(), _array(posterior.std["x"]).ravel()
    draws = _array(stored["x"]).reshape(-1, len(mean))
    if covariates is not None:
        mean = mean + covariates @ _array(posterior.mean["beta"])
        draws = draws + _array(stored["beta"]) @ covariates.T
        sd = draws.std(0, ddof=1) if len(draws) else np.full_like(sd, np.nan)
    if is_few := len(draws) < MIN_DRAWS:
        interval = np.stack([mean - _Z * sd, mean + _Z * sd])
    else:
        # The moments are over every draw, so the stored ones need only give the shape.
        draws = mean + (draws - draws.mean(0)) * (sd / draws.std(0, ddof=1).clip(1e-300))
        interval = np.quantile(draws, [0.025, 0.975], axis=0)
    if likelihood == "gaussian":
        return Fitted(y, mean, sd, interval)

    link, rate_of = _LINKS[likelihood]
    sizes = np.ones_like(y) if sizes is None else sizes
    seen = ~np.isnan(y) & (sizes > 0)
    overall = float(y[seen].sum() / sizes[seen].sum())
    if is_few:
        points, weights = np.polynomial.hermite_e.hermegauss(9)
        rates, exceedance = rate_of(mean + sd * points[:, None]), ndtr((mean - link(overall)) / sd)
    else:
        weights, rates = np.ones(len(draws)), rate_of(draws)
        exceedance = (rates > overall).mean(0)
    centre = np.average(rates, 0, weights)
    spread = np.sqrt(np.average((rates - centre) ** 2, 0, weights))
    observed = np.where(seen, y / np.where(seen, sizes, 1), np.nan)
    return Fitted(observed, centre, spread, rate_of(interval), overall, exceedance)
