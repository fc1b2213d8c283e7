"""When R-hat, an effective sample size or the step-size bias check is a problem."""

import math

import numpy as np
from torch import Tensor

from . import modes
from .mixing import MIN_DRAWS, Mixing
from .mixing import plain_ess as plain_ess

MAX_R_HAT = 1.1
MAX_R_HAT_OF_ANY = 1.25
MIN_ESS = 100
MIN_TAIL_ESS = 50  # its estimate rests on a twentieth of the draws, and is that much noisier
MAX_AVERAGE_BIAS = 0.12
MAX_BIAS_SPREAD = 0.2
# Shares of the stored draws that the estimates from a few hundred independent ones stay above:
# the median bulk ESS of a site, its least bulk ESS, and its least tail ESS.
_CHANCE_MEDIAN, _CHANCE_LEAST, _CHANCE_TAIL = 0.4, 0.2, 0.06


def from_chain_means(mean_error: Tensor, chains: int, total_draws: int) -> tuple[Tensor, Tensor]:
    """R-hat and ESS from the spread of many chains' means, which needs no stored draws."""
    noise = mean_error.square()
    within = (1 - (chains - 1) * noise).clamp_min(0)
    return (1 + chains * noise / within).sqrt(), (1 / noise).clamp_max(total_draws)


def known(values: Tensor) -> np.ndarray:
    """The values that are not NaN. In NumPy, which wakes no threads for so little work."""
    array = values.detach().cpu().numpy().reshape(-1)
    return array[~np.isnan(array)]


def nearly_largest(values: np.ndarray) -> float:
    """The largest but for one in a thousand: among many noisy estimates the extreme is chance."""
    if not values.size:
        return math.nan
    rank = values.size - 1 - values.size // 1000
    return float(np.partition(values, rank)[rank])


def bias_beyond_noise(bias: Tensor, error: Tensor) -> tuple[float, float]:
    """How far the bias check is from 1 beyond its own noise: on average, and as an RMS."""
    excess = known(bias).astype(float) - 1
    if not excess.size:
        return 0.0, 0.0
    errors = known(error).clip(max=1)  # a chain that is thrown far off must not pass as noise
    if not errors.size:  # one chain of a huge site, or one draw: only the average can be told
        return max(abs(float(excess.mean())) - 5 / math.sqrt(excess.size), 0.0), 0.0
    noise, root = float(np.square(errors).mean()), math.sqrt(excess.size)
    # Elements are correlated, so the average is taken to be worth only sqrt(size) of them.
    average = abs(float(excess.mean())) - 3 * math.sqrt(noise / root)
    squares = float(np.square(excess).mean()) - noise * (1.2 + 8 / root)
    return max(average, 0.0), math.sqrt(max(squares, 0.0))


def is_biased(bias: Tensor, error: Tensor) -> bool:
    average, spread = bias_beyond_noise(bias, error)
    return not (average <= MAX_AVERAGE_BIAS and spread <= MAX_BIAS_SPREAD)


def mixing_problems(
    name: str, found: Mixing, draws: Tensor, allow_for_few: bool, exact: bool = False
) -> list[str]:
    """What is wrong with a site whose stored draws are `draws[chains, draws, ...]`.

    With `allow_for_few`, what as many independent draws would show by chance is no problem.
    """
    chains, length = draws.shape[:2]
    r_hats = known(found.r_hat)
    if not r_hats.size:  # constants, or too few draws
        return []
    allow_for_few = allow_for_few and length >= MIN_DRAWS
    stored = chains * length if allow_for_few else math.inf
    chance = _r_hat_by_chance(chains, length, r_hats.size) if allow_for_few else 1.0
    problems = []
    if distance := modes.distance_between(draws, found.r_hat):
        problems.append(
            f"the chains disagree on {name!r}: they have settled in different modes, "
            f"{distance:.0f} within-chain sds apart, so the draws do not weigh the modes rightly. "
            "Running longer will not help: break the model's symmetry, as by ordering a mixture's "
            "components, or sample each mode from a start of its own."
        )
    elif r_hats.max() > chance and (
        nearly_largest(r_hats) > MAX_R_HAT or r_hats.max() > MAX_R_HAT_OF_ANY
    ):
        problems.append(
            f"the chains disagree on {name!r} (R-hat up to {r_hats.max():.2f}). Run longer, with "
            "more warm-up; if that does not help, the posterior may be improper or multimodal."
        )
    bulk = known(found.ess_bulk)
    least, least_tail = -nearly_largest(-bulk), -nearly_largest(-known(found.ess_tail))
    if least < min(MIN_ESS, _CHANCE_LEAST * stored) or (
        least < MIN_ESS and np.median(bulk) < min(MIN_ESS, _CHANCE_MEDIAN * stored)
    ):
        step = "" if exact else "; an lr set by hand may also be too small"
        problems.append(
            f"the effective sample size (ESS) of {name!r} is low, down to {least:.0f}. "
            f"Run longer or run more chains{step}."
        )
    elif least_tail < min(MIN_TAIL_ESS, _CHANCE_TAIL * stored):
        problems.append(
            f"the tail ESS of {name!r} is low, down to {least_tail:.0f}, so its intervals are "
            "unreliable. Run longer; if chains linger in a tail, reparameterise the site."
        )
    return problems


def _r_hat_by_chance(chains: int, length: int, elements: int) -> float:
    """What independent draws exceed in one site of a hundred, by a chi-squared tail bound."""
    surprise = math.log(100 * elements) / (2 * chains - 1)
    return math.sqrt(1 + 2 * (math.sqrt(surprise) + surprise) / (length // 2))


def bias_problems(name: str, bias: Tensor, error: Tensor, unmixed: bool = False) -> list[str]:
    """A chain that has not yet crossed the posterior looks cold too, whatever its step."""
    if not is_biased(bias, error):
        return []
    values = known(bias).astype(float)
    found = f"should be 1, and is {values.mean():.3g} on average with spread {values.std():.2g}"
    if values.mean() >= 1:
        return [
            f"the step size biases {name!r}: the bias check {found}. The step is too large: use a "
            "smaller lr (try a quarter), or more warm-up if the chains had not settled."
        ]
    if unmixed:
        return []
    return [
        f"the bias check of {name!r} {found}. Either the chains have not yet crossed the "
        "posterior: run longer. Or, if their ESS is high, the step is too large: use a smaller lr."
    ]
