"""Deciding when R-hat, an effective sample size (ESS) or the bias check is a problem.

`mixing` computes R-hat and ESS, and `sums` the bias check (the configurational temperature).
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from . import modes
from .mixing import MIN_DRAWS, Mixing, from_draws
from .mixing import plain_ess as plain_ess

MIN_ESS = 100  # the least bulk ESS that a run may end with


class _Thresholds(NamedTuple):
    """Where a diagnostic becomes a problem."""

    max_r_hat: float = 1.1  # for all but one element in a thousand
    max_r_hat_of_any: float = 1.25
    screened_draws: int = 1280  # of all chains, that `mixes_plainly` looks at
    min_tail_ess: int = 50  # below MIN_ESS, as an estimate from 5% of the draws is noisier
    max_average_bias: float = 0.12  # distance of a site's average bias check from 1
    max_bias_spread: float = 0.2  # RMS distance of its elements' bias checks from 1
    # The ESS estimated from a few hundred independent draws stays above these fractions of them.
    chance_median_ess: float = 0.4
    chance_least_ess: float = 0.2
    chance_least_tail_ess: float = 0.06


_LIMITS = _Thresholds()


def from_chain_means(mean_error: Tensor, chains: int, total_draws: int) -> tuple[Tensor, Tensor]:
    """R-hat (Gelman and Rubin, 1992) and ESS from the chains' means, without stored draws."""
    squared_mcse = mean_error.square()  # relative to the variance
    within = (1 - (chains - 1) * squared_mcse).clamp_min(0)
    return (1 + chains * squared_mcse / within).sqrt(), (1 / squared_mcse).clamp_max(total_draws)


def known(values: Tensor) -> np.ndarray:
    """The values that are not NaN, flattened. NumPy avoids the cost of torch's thread pool."""
    array = values.detach().cpu().numpy().reshape(-1)
    return array[~np.isnan(array)]


def nearly_largest(values: np.ndarray) -> float:
    """The 99.9th percentile: a maximum that ignores chance extremes among many noisy estimates."""
    if not values.size:
        return math.nan
    rank = values.size - 1 - values.size // 1000
    return float(np.partition(values, rank)[rank])


def bias_beyond_noise(bias: Tensor, error: Tensor) -> tuple[float, float]:
    """The bias check's distance from 1, less its Monte Carlo error: on average, and as an RMS."""
    excess = known(bias).astype(float) - 1
    if not excess.size:
        return 0.0, 0.0
    errors = known(error).clip(max=1)  # capped, so that a chain that blew up is still reported
    if not errors.size:  # one chain of a huge site, or one draw: only the average is usable
        return max(abs(float(excess.mean())) - 5 / math.sqrt(excess.size), 0.0), 0.0
    squared_mcse, root = float(np.square(errors).mean()), math.sqrt(excess.size)
    # Elements are correlated, so their effective number is taken to be sqrt(size).
    average = abs(float(excess.mean())) - 3 * math.sqrt(squared_mcse / root)
    squares = float(np.square(excess).mean()) - squared_mcse * (1.2 + 8 / root)
    return max(average, 0.0), math.sqrt(max(squares, 0.0))


def is_biased(bias: Tensor, error: Tensor) -> bool:
    average, spread = bias_beyond_noise(bias, error)
    return not (average <= _LIMITS.max_average_bias and spread <= _LIMITS.max_bias_spread)


def mixes_plainly(draws: Tensor) -> bool:
    """Whether a few evenly spaced draws pass with room to spare, so that all need not be ranked."""
    chains, length = draws.shape[:2]
    spacing = length // max(_LIMITS.screened_draws // chains, 40)
    if spacing < 2:
        return False
    r_hat, bulk, tail = from_draws(draws[:, ::spacing])
    is_level = r_hat < (1 + 2 * _LIMITS.max_r_hat) / 3
    return bool((is_level & (bulk > 2 * MIN_ESS) & (tail > 2 * _LIMITS.min_tail_ess)).all())


def mixing_problems(
    name: str, mixing: Mixing, draws: Tensor, allow_for_few: bool, exact: bool = False
) -> list[str]:
    """Messages about a site's R-hat and ESS.

    Args:
        name: the site's name.
        mixing: its R-hat and ESS.
        draws: its stored draws, `[chains, draws, ...]`.
        allow_for_few: pass values that the same number of independent draws could give by chance.
        exact: whether the chains have an accept step, in which case `lr` is no remedy.
    """
    chains, length = draws.shape[:2]
    r_hats = known(mixing.r_hat)
    if not r_hats.size:  # constants, or too few draws
        return []
    allow_for_few = allow_for_few and length >= MIN_DRAWS
    stored = chains * length if allow_for_few else math.inf
    chance = _r_hat_by_chance(chains, length, r_hats.size) if allow_for_few else 1.0
    problems = []
    if distance := modes.distance_between(draws, mixing.r_hat):
        problems.append(
            f"the chains disagree on {name!r}: they have settled in different modes, "
            f"{distance:.0f} within-chain sds apart, so the draws do not weigh the modes rightly. "
            "Running longer will not help: break the model's symmetry, as by ordering a mixture's "
            "components, or sample each mode from a start of its own."
        )
    elif r_hats.max() > chance and (
        nearly_largest(r_hats) > _LIMITS.max_r_hat or r_hats.max() > _LIMITS.max_r_hat_of_any
    ):
        problems.append(
            f"the chains disagree on {name!r} (R-hat up to {r_hats.max():.2f}). Run longer, with "
            "more warm-up; if that does not help, the posterior may be improper or multimodal."
        )
    bulk = known(mixing.ess_bulk)
    least, least_tail = -nearly_largest(-bulk), -nearly_largest(-known(mixing.ess_tail))
    if least < min(MIN_ESS, _LIMITS.chance_least_ess * stored) or (
        least < MIN_ESS and np.median(bulk) < min(MIN_ESS, _LIMITS.chance_median_ess * stored)
    ):
        step = "" if exact else "; an lr set by hand may also be too small"
        problems.append(
            f"the effective sample size (ESS) of {name!r} is low, down to {least:.0f}. "
            f"Run longer or run more chains{step}."
        )
    elif least_tail < min(_LIMITS.min_tail_ess, _LIMITS.chance_least_tail_ess * stored):
        problems.append(
            f"the tail ESS of {name!r} is low, down to {least_tail:.0f}, so its intervals are "
            "unreliable. Run longer; if chains linger in a tail, reparameterise the site."
        )
    return problems


def _r_hat_by_chance(chains: int, length: int, elements: int) -> float:
    """The R-hat that independent draws exceed in 1% of sites, by a chi-squared bound."""
    exponent = math.log(100 * elements) / (2 * chains - 1)
    return math.sqrt(1 + 2 * (math.sqrt(exponent) + exponent) / (length // 2))


def bias_problems(name: str, bias: Tensor, error: Tensor, unmixed: bool = False) -> list[str]:
    """Messages about a site's bias check.

    Chains that have not mixed also read below 1, so a low value is not reported if `unmixed`.
    """
    if not is_biased(bias, error):
        return []
    values = known(bias).astype(float)
    reading = f"should be 1, and is {values.mean():.3g} on average with spread {values.std():.2g}"
    if values.mean() >= 1:
        return [
            f"the step size biases {name!r}: the bias check {reading}. The step is too large: use "
            "a smaller lr (try a quarter), or more warm-up if the chains had not settled."
        ]
    if unmixed:
        return []
    return [
        f"the bias check of {name!r} {reading}. Either the chains have not yet crossed the "
        "posterior: run longer. Or, if their ESS is high, the step is too large: use a smaller lr."
    ]
