"""Running sums over a run, for the moments, their Monte Carlo errors and the bias check.

The bias check measures the configurational temperature of each element, which is the virial

    E[(x - m) * dU/dx].

Under exp(-U / T) it equals T for any centre m. This is the equipartition theorem, and a case of
Stein's identity. A discretised chain misses T by its step size's bias. Wenzel et al. (ICML 2020)
use the same diagnostic for stochastic-gradient MCMC. Under constraints it needs a boundary term:
see `terms.stein`.

MCSE is the Monte Carlo standard error. It is estimated from the spread between chains.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..kernels.cpu import loops
from ..kernels.cpu.memory import flat_like
from ..terms.stein import Field, PotentialGradient

MIN_GROUPS = 8  # independent averages that a usable standard error needs
SPREAD_ELEMENTS = 1024  # elements at which each chain's total is reported separately
_MAX_SEGMENTED = 2**14  # elements; a larger site's average bias check needs no standard error
_STORED_NAMES = {"gradients": "slopes", "_is_constrained": "_walled"}  # in state dicts
_BOUNDARY_SHIFT = 2.0  # sds that the check's centre moves to a near boundary; more adds noise


class BoundaryTerm(NamedTuple):
    """What constraints add to the virial at temperature 1. It scales with the temperature."""

    mean: Tensor
    squared_mcse: Tensor
    covariance: Tensor  # of its Monte Carlo error with the virial's


class Estimates(NamedTuple):
    """Estimates for each element of a site. A squared MCSE is NaN if it cannot be estimated."""

    mean: Tensor
    variance: Tensor
    mean_squared_mcse: Tensor
    variance_squared_mcse: Tensor
    virial: Tensor  # E[(x - m) * dU/dx], which equals the temperature at the target
    virial_squared_mcse: Tensor
    fisher: Tensor  # E[(dU/dx)^2], the average curvature of U
    boundary: BoundaryTerm | None = None  # under constraints; `virial` includes it

    def virial_at(self, temperature: float) -> tuple[Tensor, Tensor]:
        """The virial and its squared MCSE, for a run at this temperature."""
        if self.boundary is None:
            return self.virial, self.virial_squared_mcse
        extra, boundary = temperature - 1, self.boundary
        squared_mcse = self.virial_squared_mcse + extra * (
            2 * boundary.covariance + extra * boundary.squared_mcse
        )
        return self.virial + extra * boundary.mean, squared_mcse.clamp_min(0)


class Statistics(NamedTuple):
    """What a posterior keeps of a site's `Estimates`."""

    mean: Tensor
    std: Tensor
    mean_error: Tensor  # the Monte Carlo error of the mean over `std`, from the chains' spread
    bias: Tensor  # the virial over the temperature
    bias_error: Tensor

    @classmethod
    def of(cls, estimates: Estimates, dtype: torch.dtype, temperature: float = 1.0) -> "Statistics":
        inverse_temperature = 1 / temperature if temperature else torch.nan
        virial, squared_mcse = estimates.virial_at(temperature)
        fields = (
            estimates.mean,
            estimates.variance.sqrt(),
            (estimates.mean_squared_mcse / estimates.variance).sqrt(),
            virial * inverse_temperature,
            squared_mcse.sqrt() * inverse_temperature,
        )
        return cls(*(field.to(torch.promote_types(dtype, torch.float32)) for field in fields))


def spread_spacing(elements: int) -> int:
    """The spacing of the elements that `spread_totals` reports."""
    return max(-(-elements // SPREAD_ELEMENTS), 1)


class RunningSums(Protocol):
    """Sums for each chain of one site."""

    chains: int
    draws: int

    def estimates(self) -> Estimates: ...

    def spread_totals(self) -> Tensor:
        """`[chains, elements]`: each chain's sum of draws, at evenly spaced elements."""


def _across_chains(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of `values` over its chains, and the squared standard error of that mean."""
    mean, count = values.mean(0), len(values)
    return mean, (values - mean).square_().sum(0) / (count * (count - 1))


def _average(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Like `_across_chains`, for sums of `count` values."""
    mean, squared_mcse = _across_chains(values)
    return mean / count, squared_mcse / float(count) ** 2


class TensorSums:
    """Running sums of tensors `[chains, ...]`, about a fixed `centre` to avoid cancellation.

    With few chains, the bias check's error comes from batch means over segments of the run. The
    segments are merged in pairs as the run grows, so its length need not be known.

    Attributes:
        first, second: each chain's sums of (x - centre) and of its square.
        draws, gradients: how many of each have been added.
    """

    def __init__(self, x: Tensor) -> None:
        dtype = torch.float32 if x.device.type == "mps" else torch.float64
        wide = x.detach().to(dtype)
        self._segments = -(-MIN_GROUPS // len(x)) if x.numel() <= _MAX_SEGMENTED else 1
        self.first, self.second, self._fisher, self._virial = (
            torch.zeros_like(wide) for _ in range(4)
        )
        self._marks: list[Tensor] = []  # `_virial` at the end of each segment
        self._segment_length = 1
        self._is_constrained = False  # if so, `_virial` is `[chains, 5, ...]`: see `_add_field`
        self.centre, self.chains = wide.mean(0), len(x)
        self.draws = self.gradients = 0

    def __setstate__(self, state: Mapping[str, object]) -> None:
        """Take a pickle's attributes or a `state_dict`, under their present or stored names."""
        present = {stored: name for name, stored in _STORED_NAMES.items()}
        vars(self).update({present.get(key, key): value for key, value in state.items()})

    def state_dict(self) -> dict[str, object]:
        """The attributes, not copied, under the names that checkpoints use."""
        return {_STORED_NAMES.get(name, name): value for name, value in vars(self).items()}

    @classmethod
    def from_state_dict(cls, state: Mapping[str, object]) -> "TensorSums":
        sums = cls.__new__(cls)
        sums.__setstate__(state)
        return sums

    def recentre(self, x: Tensor) -> None:
        """Centre the sums on the mean of `x[chains, ...]`. Call it before anything is added."""
        self.centre = x.mean(0).to(self.centre)

    def spread_totals(self) -> Tensor:
        totals = self.first.reshape(self.chains, -1)
        return totals[:, :: spread_spacing(totals.shape[1])]

    def add_draw(self, x: Tensor) -> None:
        offset = x.to(self.centre.dtype) - self.centre
        self.first.add_(offset)
        self.second.addcmul_(offset, offset)
        self.draws += 1

    def add_draws(self, x: Tensor) -> None:
        """Add a block `[draws, chains, ...]`."""
        offset = x.to(self.centre.dtype) - self.centre
        self.first.add_(offset.sum(0))
        self.second.add_(offset.mul_(offset).sum(0))
        self.draws += len(x)

    def add_gradient(self, x: Tensor, gradient: PotentialGradient) -> None:
        """Add the potential's gradient at `x` to the bias check."""
        self._add_products(x, gradient)
        self.gradients += 1
        if self._segments > 1 and self.gradients % self._segment_length == 0:
            self._marks.append(self._virial.clone())
            if len(self._marks) == 2 * self._segments:
                self._marks, self._segment_length = self._marks[1::2], 2 * self._segment_length

    def _add_products(self, x: Tensor, gradient: PotentialGradient) -> None:
        total = gradient.total.to(self.centre.dtype)
        offset = (x + gradient.unknown).to(total.dtype) - self.centre
        if gradient.field is None:
            self._virial.addcmul_(offset, total)
        else:
            self._add_field(offset, gradient.field)
        self._fisher.addcmul_(total, total)

    def _add_field(self, offset: Tensor, field: Field) -> None:
        """Add the five parts of Stein's identity for a vector field g. `along` is g . grad U."""
        weight, along, divergence = field
        parts = torch.stack([weight, along, divergence, offset * along, offset * divergence], 1)
        if not self._is_constrained:
            self._virial, self._is_constrained = self._virial.new_zeros(parts.shape), True
        self._virial.add_(parts)

    def _groups(self) -> Tensor:
        """The averages of `_virial` over nearly independent parts of the run."""
        if not self._marks:
            return self._virial / self.gradients
        segments = torch.stack([torch.zeros_like(self._virial), *self._marks]).diff(dim=0)
        return segments.flatten(0, 1) / self._segment_length

    def estimates(self) -> Estimates:
        shift, mean_squared_mcse = _average(self.first, self.draws)
        square, variance_squared_mcse = _average(self.second, self.draws)
        total = self.draws * self.chains
        variance = (square - shift * shift).clamp_min(0) * (total / max(total - 1, 1))
        virial = _average(self._virial, self.gradients)[0], _across_chains(self._groups())[1]
        fisher = self._fisher.mean(0) / self.gradients
        estimates = Estimates(
            self.centre + shift, variance, mean_squared_mcse, variance_squared_mcse, *virial, fisher
        )
        return self._with_boundary(estimates) if self._is_constrained else estimates

    def _with_boundary(self, estimates: Estimates) -> Estimates:
        """Compute the virial under constraints, as a ratio of averages from `_add_field`."""
        # The identity holds about any centre m. The first draws' centre may be noisy, and with m
        # at the mean the check would miss a distribution that is shifted away from a boundary.
        # So m is moved from the mean towards a nearby boundary.
        sd = estimates.variance.sqrt()
        weight_mean, divergence_mean = estimates.virial[0], estimates.virial[2]
        nearness = (sd * divergence_mean / weight_mean).clamp(-1, 1)  # positive: boundary below
        shift = (estimates.mean - _BOUNDARY_SHIFT * sd * nearness - self.centre).nan_to_num()

        def centred(averages: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            weight, along, divergence, along_moment, divergence_moment = averages.unbind(1)
            boundary = shift * divergence - divergence_moment
            return weight, along_moment - shift * along + boundary, boundary

        weight, virial, boundary = (part[0] for part in centred(estimates.virial[None]))
        virial, boundary = virial / weight, boundary / weight
        # Delta method: a ratio's squared MCSE is that of the mean of these residuals.
        weights, virials, boundaries = centred(self._groups())
        errors = (virials - virial * weights) / weight, (boundaries - boundary * weights) / weight
        of_virial, of_boundary, of_sum = (
            _across_chains(e)[1] for e in (*errors, torch.add(*errors))
        )
        part = BoundaryTerm(boundary, of_boundary, (of_sum - of_virial - of_boundary) / 2)
        return estimates._replace(virial=virial, virial_squared_mcse=of_virial, boundary=part)


class KernelSums(TensorSums):
    """The same sums without float64 temporaries, for CPU chains that are innermost in memory."""

    def __init__(self, x: Tensor) -> None:
        super().__init__(x)
        self._like, self._centres = torch.empty_like(x), self.centre.reshape(-1).numpy()
        sums = (self.first, self.second, self._virial, self._fisher)
        self._arrays = [flat_like(self.first, part) for part in sums]

    def add_draw(self, x: Tensor) -> None:
        first, second = self._arrays[:2]
        loops.sums.add_draw(first, second, flat_like(self._like, x), self._centres)
        self.draws += 1

    def _add_products(self, x: Tensor, gradient: PotentialGradient) -> None:
        if gradient.field is not None:
            super()._add_products(x, gradient)
            return
        virial, fisher = self._arrays[2:]
        position, total = (
            flat_like(self._like, part) for part in (x + gradient.unknown, gradient.total)
        )
        loops.sums.add_gradient(virial, fisher, position, total, self._centres)
