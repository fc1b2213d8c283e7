"""Running sums over a run, from which the moments and the bias check follow."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..integrators import Slope

MIN_GROUPS = 8  # independent averages that a usable standard error needs
_MAX_SEGMENTED = 2**14  # elements; the bias check's average over more needs no error bar


class Estimates(NamedTuple):
    """Per element. Each `_noise` is the squared Monte Carlo error, NaN if it cannot be told."""

    mean: Tensor
    variance: Tensor
    mean_noise: Tensor
    variance_noise: Tensor
    virial: Tensor  # E[(x - m) * dU/dx], which equals the temperature at the target
    virial_noise: Tensor
    fisher: Tensor  # E[(dU/dx)^2], the average curvature of U


class Statistics(NamedTuple):
    """What a posterior keeps of a site's `Estimates`."""

    mean: Tensor
    std: Tensor
    mean_error: Tensor  # the Monte Carlo error of the mean over `std`, from the chains' spread
    bias: Tensor  # the virial over the temperature
    bias_error: Tensor

    @classmethod
    def of(cls, found: Estimates, dtype: torch.dtype, temperature: float = 1.0) -> "Statistics":
        coldness = 1 / temperature if temperature else torch.nan
        fields = (
            found.mean,
            found.variance.sqrt(),
            (found.mean_noise / found.variance).sqrt(),
            found.virial * coldness,
            found.virial_noise.sqrt() * coldness,
        )
        return cls(*(field.to(torch.promote_types(dtype, torch.float32)) for field in fields))


class RunningSums:
    """Sums for each chain of one site, about a fixed `centre` so that they do not cancel."""

    def __init__(self, centre: Tensor, chains: int, first: Tensor, second: Tensor) -> None:
        self.centre, self.chains, self.first, self.second = centre, chains, first, second
        self.draws = self.slopes = 0

    def across_chains(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of `values` over its chains, and the squared standard error of that mean."""
        mean = values.mean(0)
        count = len(values)
        return mean, (values - mean).square().sum(0) / (count * (count - 1))

    def chain_totals(self, every: int) -> Tensor:
        """`[chains, elements]`: each chain's sum of draws, at every `every`-th element."""
        return self.first.flatten(1)[:, ::every]

    def _average(self, values: Tensor, count: int) -> tuple[Tensor, Tensor]:
        mean, noise = self.across_chains(values)
        return mean / count, noise / float(count) ** 2

    def _slope_averages(self) -> tuple[Tensor, Tensor, Tensor]:
        """The last three fields of `Estimates`."""
        raise NotImplementedError

    def estimates(self) -> Estimates:
        shift, mean_noise = self._average(self.first, self.draws)
        square, variance_noise = self._average(self.second, self.draws)
        total = self.draws * self.chains
        variance = (square - shift * shift).clamp_min(0) * (total / max(total - 1, 1))
        return Estimates(
            self.centre + shift, variance, mean_noise, variance_noise, *self._slope_averages()
        )


class TensorSums(RunningSums):
    """Sums that are fed one tensor `[chains, ...]` at a time.

    With few chains, the bias check gets its error from segments of the run instead. They are
    merged in pairs as the run grows, so its length need not be known.
    """

    def __init__(self, x: Tensor) -> None:
        dtype = torch.float32 if x.device.type == "mps" else torch.float64
        wide = x.detach().to(dtype)
        self._segments = -(-MIN_GROUPS // len(x)) if x.numel() <= _MAX_SEGMENTED else 1
        first, second, self._fisher, self._virial = (torch.zeros_like(wide) for _ in range(4))
        self._marks: list[Tensor] = []  # `_virial` at the end of each segment
        self._segment_length = 1
        super().__init__(wide.mean(0), len(x), first, second)

    def add_draw(self, x: Tensor) -> None:
        offset = x.to(self.centre.dtype) - self.centre
        self.first.add_(offset)
        self.second.addcmul_(offset, offset)
        self.draws += 1

    def add_slope(self, x: Tensor, slope: Slope) -> None:
        total = slope.total.to(self.centre.dtype)
        self._virial.addcmul_((x + slope.unknown).to(total.dtype) - self.centre, total)
        self._fisher.addcmul_(total, total)
        self.slopes += 1
        if self._segments > 1 and self.slopes % self._segment_length == 0:
            self._marks.append(self._virial.clone())
            if len(self._marks) == 2 * self._segments:
                self._marks, self._segment_length = self._marks[1::2], 2 * self._segment_length

    def _slope_averages(self) -> tuple[Tensor, Tensor, Tensor]:
        virial, noise = self._average(self._virial, self.slopes)
        if self._marks:
            segments = torch.stack([torch.zeros_like(self._virial), *self._marks]).diff(dim=0)
            noise = self._average(segments.flatten(0, 1), self._segment_length)[1]
        return virial, noise, self._fisher.mean(0) / self.slopes
