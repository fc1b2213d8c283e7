"""The fitted value of each node of a graph, on the scale of the data: a signal, or a rate."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..likelihoods import likelihood_named
from .contents import Contents

MIN_DRAWS = 200  # for quantiles; with fewer, the linear predictor is taken to be Gaussian
_Z = 1.96  # the normal quantile of a 95% interval


class Fitted(NamedTuple):
    """One entry for each node. The last two fields are None unless the data are counts."""

    observed: np.ndarray  # NaN where there is no observation
    mean: np.ndarray
    sd: np.ndarray
    interval: np.ndarray  # [2, nodes], central, of 95%
    overall: float | None = None  # the rate of all nodes together
    exceedance: np.ndarray | None = None  # the probability that a node's rate is above that

    def columns(self) -> dict[str, np.ndarray]:
        """The columns of a table of results."""
        spread = {"sd": self.sd, "lower95": self.interval[0], "upper95": self.interval[1]}
        if self.exceedance is None:
            return {"mean": self.mean, **spread}
        return {"rate": self.mean, **spread, "p_above_overall": self.exceedance}


def as_float64(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _column(tensor: Tensor, column: int, count: int) -> np.ndarray:
    """The values of one of `count` signals, flattened. A tensor that they share is used whole."""
    is_by_column = count > 1 and tensor.dim() and tensor.shape[-1] == count
    return as_float64(tensor[..., column] if is_by_column else tensor).ravel()


def count_signals(posterior: Contents) -> int:
    """The number of columns of y."""
    x = posterior.statistics["x"].mean
    return x.numel() // len(x)


def fitted(posterior: Contents, column: int = 0) -> Fitted:
    """The fitted values of one signal of a posterior from `trend_filter`."""
    from scipy.special import ndtr

    nodes, count = posterior.nodes, count_signals(posterior)
    likelihood = likelihood_named(nodes["likelihood"])
    y, mean, sd = (
        _column(v, column, count)
        for v in (nodes["y"], posterior.statistics["x"].mean, posterior.statistics["x"].std)
    )
    draws = _column(posterior.draws["x"], column, count).reshape(-1, len(mean))
    if "covariates" in nodes:
        covariates = as_float64(nodes["covariates"]).reshape(len(mean), -1)
        betas = _column(posterior.draws["beta"], column, count).reshape(-1, covariates.shape[1])
        mean = mean + covariates @ _column(posterior.statistics["beta"].mean, column, count)
        draws = draws + betas @ covariates.T
        sd = draws.std(0, ddof=1) if len(draws) else np.full_like(sd, np.nan)
    if is_few := len(draws) < MIN_DRAWS:
        interval = np.stack([mean - _Z * sd, mean + _Z * sd])
    else:
        # The moments come from all draws, so the stored draws are rescaled to match them.
        draws = mean + (draws - draws.mean(0)) * (sd / draws.std(0, ddof=1).clip(1e-300))
        interval = np.quantile(draws, [0.025, 0.975], axis=0)
    if likelihood.is_gaussian:
        return Fitted(y, mean, sd, interval)

    link, rate_of = likelihood.link, likelihood.inverse_link
    sizes = np.broadcast_to(
        _column(nodes["sizes"], column, count) if "sizes" in nodes else 1.0, y.shape
    )
    seen = ~np.isnan(y) & (sizes > 0)
    overall = float(y[seen].sum() / sizes[seen].sum())
    if is_few:  # Gauss-Hermite quadrature over a Gaussian linear predictor
        points, weights = np.polynomial.hermite_e.hermegauss(9)
        rates, exceedance = rate_of(mean + sd * points[:, None]), ndtr((mean - link(overall)) / sd)
    else:
        weights, rates = np.ones(len(draws)), rate_of(draws)
        exceedance = (rates > overall).mean(0)
    centre = np.average(rates, 0, weights)
    spread = np.sqrt(np.average((rates - centre) ** 2, 0, weights))
    observed = np.where(seen, y / np.where(seen, sizes, 1), np.nan)
    return Fitted(observed, centre, spread, rate_of(interval), overall, exceedance)
