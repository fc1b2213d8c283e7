"""The stopping rule: how far the draws so far are from the wanted ESS and Monte Carlo error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..mcmc.target_chains import CONSTRAINED
from ..posterior import diagnostics
from ..posterior.sums import MIN_GROUPS, Estimates, RunningSums, spread_spacing

_MAX_ESS, _MIN_ESS = 1500, 110  # for the worst of 100 elements, and of many thousands
_MAX_ESS_PER_CHAIN = 100  # the most that is asked, so that a few slow chains still end
_TYPICAL_ESS = 400
_SD_ERROR_DISCOUNT = 1.5  # an sd's error counts for less than a mean's
_LEAST_NOISE_SHARE = 1 / 3  # of the allowed squared error, however large the bias
# A heavy tail's sd may lengthen the run this many times, and further only until it is known to 6%.
_SD_PATIENCE, _LEAST_SD_ESS = 4.0, 140
_HEAVY_TAIL_PATIENCE = 2.0  # a transformed value may lengthen the run by at most this factor


class Shortfall(NamedTuple):
    """`noise` and `bias` are squared RMS errors, of the mean in sds and of the sd as a ratio."""

    growth: float  # how many times longer the run has to be; at most 1 when it is done
    least_ess: float
    noise: np.ndarray
    bias: np.ndarray
    is_optional: bool = False  # only the moments of a transformed value miss the goal


@dataclass(frozen=True)
class Goal:
    """RMS errors over each site's elements, and the ESS of the worst element's mean and sd."""

    mean_error: float
    sd_error: float
    ess: float
    sd_ess: float = 0.0
    bias_costs: tuple[float, float] = (0.0, 0.0)  # the errors for a unit of the bias check
    leeway: Mapping[str, float] = field(default_factory=dict)  # by site, times the errors
    # A non-centred chain visits scales near zero. Those rare draws rule the variance of the
    # scale's logarithm, and matter little to the scale.
    has_long_log_tails: bool = False

    @classmethod
    def for_target(cls, size: int, num_chains: int) -> "Goal":
        """Less ESS is asked of many elements: the least of many estimates is biased low."""
        most = _MAX_ESS_PER_CHAIN * max(num_chains, 4)
        ess = min(max(_MAX_ESS * (100 / size) ** 0.75, _MIN_ESS), _MAX_ESS, most)
        typical = min(_TYPICAL_ESS, most)
        return cls(typical**-0.5, (2 * typical / _SD_ERROR_DISCOUNT) ** -0.5, ess, ess / 2)

    @property
    def allowed(self) -> np.ndarray:
        return np.square([self.mean_error, self.sd_error])

    def shortfall(
        self,
        estimates: Mapping[str, Estimates],
        sums: Mapping[str, RunningSums],
        draws: Mapping[str, Tensor],
    ) -> Shortfall:
        """The MCSE comes from the spread between chains, or from `draws` if chains are few."""
        if next(iter(sums.values())).chains >= MIN_GROUPS:
            by_name = {n: self._for(n)._by_spread(site, sums[n]) for n, site in estimates.items()}
            sites = [
                self._capped(by_name.pop(name), by_name.get(CONSTRAINED + name)) for name in draws
            ]
            # The rest are transformed values, such as a scale, whose variance may not exist.
            most = _HEAVY_TAIL_PATIENCE * max(site.growth for site in sites)
            sites += [
                site._replace(
                    growth=min(site.growth, most), is_optional=most <= _HEAVY_TAIL_PATIENCE
                )
                for site in by_name.values()
            ]
        else:
            sites = [self._by_autocorrelation(x) for x in draws.values()]
        least_ess = min(site.least_ess for site in sites)
        return max(sites, key=lambda site: site.growth)._replace(least_ess=least_ess)

    def _capped(self, sampled: Shortfall, seen: Shortfall | None) -> Shortfall:
        if seen is None or not self.has_long_log_tails:
            return sampled
        return sampled._replace(growth=min(sampled.growth, _HEAVY_TAIL_PATIENCE * seen.growth))

    def _for(self, name: str) -> "Goal":
        times = self.leeway.get(name, 1.0)
        return replace(self, mean_error=times * self.mean_error, sd_error=times * self.sd_error)

    def _by_autocorrelation(self, draws: Tensor) -> Shortfall:
        """HMC can flip a draw about the mean, so that the squares mix far worse than the draws."""
        squares = (draws - draws.mean((0, 1))).square()
        of_mean, of_sd = (diagnostics.known(1 / diagnostics.plain_ess(x)) for x in (draws, squares))
        return self._of_site(of_mean, of_sd if of_sd.size else of_mean, 1.0, 0.0)

    def _by_spread(self, site: Estimates, sums: RunningSums) -> Shortfall:
        variance = site.variance.cpu().numpy().reshape(-1).clip(1e-30)
        of_mean = site.mean_squared_mcse.cpu().numpy().reshape(-1) / variance
        of_sd = site.variance_squared_mcse.cpu().numpy().reshape(-1) / variance / variance / 2
        # If a few directions dominate, one run's error can far exceed the expected one.
        every = spread_spacing(len(variance))
        totals = sums.spread_totals().cpu().numpy()
        by_chain = ((totals - totals.mean(0)) ** 2 / variance[::every]).mean(1)
        margin = 1 + 2 * by_chain.std() / max(by_chain.mean(), 1e-30)
        bias = 0.0
        if any(self.bias_costs):
            bias = max(diagnostics.bias_beyond_noise(site.virial, site.virial_squared_mcse.sqrt()))
        return self._of_site(of_mean, of_sd, margin, bias)

    def _of_site(
        self, of_mean: np.ndarray, of_sd: np.ndarray, margin: float, bias: float
    ) -> Shortfall:
        """From one over each element's ESS, of its mean and of its sd."""
        biases = np.square(bias * np.array(self.bias_costs))
        if not of_mean.size:
            return Shortfall(0.0, math.inf, np.zeros(2), biases)
        noise = margin * np.array([of_mean.mean(), of_sd.mean() / 2])
        room = np.maximum(self.allowed - biases, _LEAST_NOISE_SHARE * self.allowed)
        slowest = diagnostics.nearly_largest(of_mean)
        by_mean, by_sd = noise / room
        by_mean = np.max([by_mean, self.ess * slowest, diagnostics.MIN_ESS * of_mean.max() / 2])
        if self.sd_ess:
            slowest_sd = diagnostics.nearly_largest(of_sd)
            enough = np.maximum(_SD_PATIENCE * by_mean, _LEAST_SD_ESS * slowest_sd)
            by_sd = np.minimum(np.maximum(by_sd, self.sd_ess * slowest_sd), enough)
        growth = float(np.nan_to_num([by_mean, by_sd], nan=math.inf).max())
        return Shortfall(growth, 1 / max(slowest, 1e-30), noise, biases)
