"""R-hat, effective sample size and the step-size bias check, and when each is a problem."""

import math

import numpy as np
import torch
from torch import Tensor

MAX_R_HAT = 1.1
MAX_R_HAT_OF_ANY = 1.25
MIN_ESS = 100
MAX_AVERAGE_BIAS = 0.12
MAX_BIAS_SPREAD = 0.2
_CHUNK = 2**22  # numbers transformed at once


def from_draws(draws: Tensor) -> tuple[Tensor, Tensor]:
    """Split R-hat and ESS (Geyer's initial monotone sequence) of `draws[chains, draws, ...]`."""
    chains, length, *shape = draws.shape
    flat = draws.reshape(chains, length, math.prod(shape))
    if length < 4 or not flat.numel():
        return torch.full(shape, torch.nan), torch.full(shape, torch.nan)
    parts = [_of_columns(part) for part in flat.split(max(1, _CHUNK // (chains * length)), dim=2)]
    r_hat, ess = (torch.cat(column).reshape(shape).float() for column in zip(*parts, strict=True))
    return r_hat, ess


def plain_ess(draws: Tensor) -> Tensor:
    """The ESS of the mean of `draws[chains, draws, ...]`, without ranks."""
    return from_draws(draws)[1]


def _of_columns(draws: Tensor) -> tuple[Tensor, Tensor]:
    n = draws.shape[1] // 2
    halves = torch.cat([draws[:, :n], draws[:, -n:]]).double().permute(2, 0, 1).contiguous()
    means = halves.mean(2, keepdim=True)
    spectrum = torch.view_as_real(torch.fft.rfft(halves - means, 2 * n))
    covariance = torch.fft.irfft(spectrum.square().sum(1).sum(-1))[:, :n] / (n * halves.shape[1])
    within = covariance[:, :1] * n / (n - 1)
    pooled = covariance[:, :1] + means.var(1)
    correlation = 1 - (within - covariance) / pooled
    correlation[:, 0] = 1
    pairs = correlation[:, : n - n % 2].unflatten(1, (-1, 2)).sum(2)
    time = 2 * pairs.clamp_min(0).cummin(1).values.sum(1) - 1
    total = n * halves.shape[1]
    ess = total / time.clamp_min(1 / math.log10(max(total, 10)))
    return (pooled / within).sqrt()[:, 0], ess.where(pooled[:, 0] > 0, torch.nan)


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


def mixing_problems(name: str, r_hat: Tensor, ess: Tensor) -> list[str]:
    found = []
    r_hats, least_ess = known(r_hat), -nearly_largest(-known(ess))
    if r_hats.size and (nearly_largest(r_hats) > MAX_R_HAT or r_hats.max() > MAX_R_HAT_OF_ANY):
        found.append(
            f"the chains disagree on {name!r} (R-hat up to {r_hats.max():.2f}). Run longer, with "
            "more warm-up; if that does not help, the posterior may be improper or multimodal."
        )
    if least_ess < MIN_ESS:
        found.append(
            f"the effective sample size (ESS) of {name!r} is low, down to {least_ess:.0f}. "
            "Run longer or run more chains; an lr set by hand may also be too small."
        )
    return found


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
