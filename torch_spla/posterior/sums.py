"""Running sums over a run, from which the moments and the bias check follow."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..kernels.cpu import loops
from ..kernels.cpu.memory import flat_like
from ..terms.stein import Field, PotentialGradient

MIN_GROUPS = 8  # independent averages that a usable standard error needs
SPREAD_ELEMENTS = 1024  # enough to see how the error varies from chain to chain
_MAX_SEGMENTED = 2**14  # elements; the bias check's average over more needs no error bar
_STORED_NAMES = {"gradients": "slopes", "_is_constrained": "_walled"}  # in state dicts
_WALL_LEAN = 2.0  # sds that the check's centre moves towards a near wall; more adds noise


class BoundaryTerm(NamedTuple):
    """What walls add to the virial. It scales with the temperature, which sums do not know."""

    mean: Tensor
    noise: Tensor
    covariance: Tensor  # of its Monte Carlo error with the virial's


class Estimates(NamedTuple):
    """Per element. Each `_noise` is the squared Monte Carlo error, NaN if it cannot be told."""

    mean: Tensor
    variance: Tensor
    mean_squared_mcse: Tensor
    variance_squared_mcse: Tensor
    virial: Tensor  # E[(x - m) * dU/dx], which equals the temperature at the target
    virial_squared_mcse: Tensor
    fisher: Tensor  # E[(dU/dx)^2], the average curvature of U
    wall: BoundaryTerm | None = None  # under constraints `virial` includes this, for temperature 1

    def virial_at(self, temperature: float) -> tuple[Tensor, Tensor]:
        """The virial and its noise, for a run at this temperature."""
        if self.wall is None:
            return self.virial, self.virial_squared_mcse
        extra, wall = temperature - 1, self.wall
        noise = self.virial_squared_mcse + extra * (2 * wall.covariance + extra * wall.noise)
        return self.virial + extra * wall.mean, noise.clamp_min(0)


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
        virial, noise = found.virial_at(temperature)
        fields = (
            found.mean,
            found.variance.sqrt(),
            (found.mean_squared_mcse / found.variance).sqrt(),
            virial * coldness,
            noise.sqrt() * coldness,
        )
        return cls(*(field.to(torch.promote_types(dtype, torch.float32)) for field in fields))


def spread_spacing(elements: int) -> int:
    """From one element of `spread_totals` to the next."""
    return max(-(-elements // SPREAD_ELEMENTS), 1)


class RunningSums(Protocol):
    """Sums for each chain of one site."""

    chains: int
    draws: int

    def estimates(self) -> Estimates: ...

    def spread_totals(self) -> Tensor:
        """`[chains, elements]`: each chain's sum of draws, at up to SPREAD_ELEMENTS evenly."""


def _across_chains(values: Tensor) -> tuple[Tensor, Tensor]:
    """The mean of `values` over its chains, and the squared standard error of that mean."""
    mean, count = values.mean(0), len(values)
    return mean, (values - mean).square_().sum(0) / (count * (count - 1))


def _average(values: Tensor, count: int) -> tuple[Tensor, Tensor]:
    mean, noise = _across_chains(values)
    return mean / count, noise / float(count) ** 2


class TensorSums:
    """Sums about a fixed `centre`, so that they do not cancel, of tensors `[chains, ...]`.

    With few chains, the bias check gets its error from segments of the run instead. They are
    merged in pairs as the run grows, so its length need not be known.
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

    def add_gradient(self, x: Tensor, slope: PotentialGradient) -> None:
        self._add_products(x, slope)
        self.gradients += 1
        if self._segments > 1 and self.gradients % self._segment_length == 0:
            self._marks.append(self._virial.clone())
            if len(self._marks) == 2 * self._segments:
                self._marks, self._segment_length = self._marks[1::2], 2 * self._segment_length

    def _add_products(self, x: Tensor, slope: PotentialGradient) -> None:
        total = slope.total.to(self.centre.dtype)
        offset = (x + slope.unknown).to(total.dtype) - self.centre
        if slope.field is None:
            self._virial.addcmul_(offset, total)
        else:
            self._add_field(offset, slope.field)
        self._fisher.addcmul_(total, total)

    def _add_field(self, offset: Tensor, field: Field) -> None:
        weight, slope, divergence = field
        parts = torch.stack([weight, slope, divergence, offset * slope, offset * divergence], 1)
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
        found = Estimates(
            self.centre + shift, variance, mean_squared_mcse, variance_squared_mcse, *virial, fisher
        )
        return self._between_walls(found) if self._is_constrained else found

    def _between_walls(self, found: Estimates) -> Estimates:
        """Turn the averages of a field's parts into the virial, a ratio of two of them."""
        # The identity holds about any centre, and the first draws may have given a noisy one.
        # About the mean itself it would miss a law that is pushed off a wall with its shape intact.
        sd = found.variance.sqrt()
        nearness = (sd * found.virial[2] / found.virial[0]).clamp(-1, 1)  # positive: a wall below
        shift = (found.mean - _WALL_LEAN * sd * nearness - self.centre).nan_to_num()

        def centred(averages: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            weight, slope, divergence, slope_moment, divergence_moment = averages.unbind(1)
            wall = shift * divergence - divergence_moment
            return weight, slope_moment - shift * slope + wall, wall

        weight, virial, wall = (part[0] for part in centred(found.virial[None]))
        virial, wall = virial / weight, wall / weight
        # To first order, a ratio's error is that of these residuals' mean.
        weights, virials, walls = centred(self._groups())
        errors = (virials - virial * weights) / weight, (walls - wall * weights) / weight
        noise, wall_noise, of_sum = (_across_chains(e)[1] for e in (*errors, torch.add(*errors)))
        part = BoundaryTerm(wall, wall_noise, (of_sum - noise - wall_noise) / 2)
        return found._replace(virial=virial, virial_squared_mcse=noise, wall=part)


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

    def _add_products(self, x: Tensor, slope: PotentialGradient) -> None:
        if slope.field is not None:
            super()._add_products(x, slope)
            return
        virial, fisher = self._arrays[2:]
        known, total = (flat_like(self._like, part) for part in (x + slope.unknown, slope.total))
        loops.sums.add_gradient(virial, fisher, known, total, self._centres)
