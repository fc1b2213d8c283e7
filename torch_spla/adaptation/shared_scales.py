"""How far the step-size bias of many elements moves a scale that they share.

If each of J effects has a variance that is too large by 1%, their scale moves by about
0.01 sqrt(J) sds, and no element's own bias check shows it. This file predicts the move by linear
response. Stretch each element about its mean by the excess of its bias check, and see how the mean
force changes. The posterior covariance times that change is the shift of the mean.

A shared scale is any element that an equal stretch of all elements moves far. So it needs no name
or site of its own, and a quadratic loss has none.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..mcmc.chains import SiteEstimates
from ..mcmc.mass_matrix import MassMatrix
from ..mcmc.potential import Potential
from .curvature import held_randomness


@dataclass(frozen=True)
class SharedScaleConstants:
    """Shifts are in posterior sds of the scale."""

    least_size: int = 100  # elements; the bias of fewer cannot add up to much
    least_gain: float = 3.0  # the shift of a shared scale if every variance doubled
    most_scales: int = 16  # that are watched: those of the largest gain
    stretch: float = 0.1  # of the central difference
    least_chains: int = 4  # whose own mean is a usable centre
    noise_probes: int = 16
    standard_errors: float = 4.0  # by which a shift must differ from 0
    # Predicted shifts. They are low because among kinks the true one can be three times as large.
    aimed_shift: float = 0.02
    largest_shift: float = 0.04  # above which the step is shortened
    reported_shift: float = 0.08
    cuts: tuple[float, float] = (1 / 64, 1 / 2)  # the range of one factor on `lr`
    cuts_before_hmc: int = 2  # a short step is several times faster than the accept step
    # The bias check misses part of the bias of smooth effects, which is about 0.015 sd times
    # `lr` times the gain for Student's t. So that product has a bound, whatever the check says.
    largest_lr_times_gain: float = 4.0
    longer_run: int = 4  # a scale mixes more slowly than its effects, and its shift is noisy


SHARED_SCALES = SharedScaleConstants()


class Shift(NamedTuple):
    row: int
    sds: float
    is_hot: bool  # the effects are too wide. Chains that have not mixed make them look too narrow.

    @property
    def cut(self) -> float:
        """The factor on `lr` that should remove it. The bias is about proportional to `lr`."""
        least, most = SHARED_SCALES.cuts
        return min(max(SHARED_SCALES.aimed_shift / self.sds, least), most)


class _Response:
    """The shift of every element's mean, as a linear function of the variances' relative errors."""

    def __init__(
        self, potential: Potential, mass_matrix: MassMatrix, x: Tensor, estimates: SiteEstimates
    ) -> None:
        self._potential, self._mass_matrix, self._x = potential, mass_matrix, x
        sites, chains = [estimates[name] for name in potential.layout.rows], x.shape[1]

        def column(parts: list[Tensor]) -> Tensor:
            return torch.cat([part.to(x).reshape(-1, 1) for part in parts])

        self.excess = (column([site.virial for site in sites]) - 1).nan_to_num(0).clamp(-1, 1)
        if chains >= SHARED_SCALES.least_chains:  # about their own mean, linear forces cancel
            self._offsets = (x - x.mean(1, keepdim=True)) * (chains / (chains - 1))
        else:
            self._offsets = x - column([site.mean for site in sites])
        # The inverse mass matrix stands for the covariance, with each row scaled to the draws'.
        variances = column([site.variance for site in sites])
        self._to_sds = variances[:, 0].sqrt() / mass_matrix.marginal_variances()
        squared_mcse = column([site.mean_squared_mcse for site in sites])
        self.inverse_ess = (squared_mcse / variances).nanmean().nan_to_num(1)

    def __call__(self, excess: Tensor | float) -> Tensor:
        potential, mass_matrix, x = self._potential, self._mass_matrix, self._x
        gradients = []
        move = self._offsets * (excess * SHARED_SCALES.stretch / 2)  # an sd has half the excess
        for moved in (x - move, x + move):
            inside = potential.constraints.pull_inside(x, moved) if potential.constraints else moved
            try:
                with held_randomness(potential, 0, x.device):
                    gradients.append(potential.sampled_gradient(inside).clone())
            except (ValueError, torch.linalg.LinAlgError):  # outside the loss's domain
                return torch.zeros_like(self._to_sds)
        change = (gradients[0] - gradients[1]).nan_to_num_(0, 0, 0).mean(1, keepdim=True)
        shift = mass_matrix.colour(mass_matrix.whiten_force(change))[:, 0]
        return (shift * self._to_sds / (2 * SHARED_SCALES.stretch)).nan_to_num_(0, 0, 0)


class SharedScales:
    """Finds the shared scales, with two gradients. False if there are none.

    The chains `x` must date from well before the draws that `shift` judges. Otherwise the noise of
    the bias checks is correlated with that of the response, and their product looks like a shift.
    """

    def __init__(
        self, potential: Potential, mass_matrix: MassMatrix, x: Tensor, estimates: SiteEstimates
    ) -> None:
        self._potential, self._mass_matrix, self._x = potential, mass_matrix, x
        gains = x.new_zeros(0)
        if potential.target.loss is not None and len(x) >= SHARED_SCALES.least_size:
            gains = _Response(potential, mass_matrix, x, estimates)(1.0)
        largest, rows = gains.abs().topk(min(SHARED_SCALES.most_scales, len(gains)))
        self.rows = rows[largest > SHARED_SCALES.least_gain]
        self._gains = gains[self.rows]

    def __bool__(self) -> bool:
        return len(self.rows) > 0

    def cautious_cut(self, lr: float) -> float | None:
        """The factor on `lr` that the gains alone call for, if it is worth more warm-up."""
        if not self:
            return None
        cut = SHARED_SCALES.largest_lr_times_gain / (lr * float(self._gains.abs().max()))
        return cut if cut < SHARED_SCALES.cuts[1] else None

    def shift(self, estimates: SiteEstimates) -> Shift | None:
        """The largest shift of a scale that matters and is beyond its noise, if there is one."""
        if not self:
            return None
        response = _Response(self._potential, self._mass_matrix, self._x, estimates)
        shifts = response(response.excess)[self.rows]
        if shifts.abs().max() <= SHARED_SCALES.largest_shift:
            return None
        # With random signs, the excesses keep their noise and lose what they have in common.
        probes = [
            response(response.excess * torch.randn_like(response.excess).sign())[self.rows]
            for _ in range(SHARED_SCALES.noise_probes)
        ]
        noise = torch.stack(probes).square().mean(0).sqrt()
        # The bias check of a finite run reads low, by up to 1 / ESS.
        is_hot = shifts * self._gains > 0
        artefact = self._gains.abs() * response.inverse_ess * ~is_hot
        least = SHARED_SCALES.standard_errors * noise + artefact
        sizes = shifts.abs() * (shifts.abs() > least.clamp_min(SHARED_SCALES.largest_shift))
        worst = int(sizes.argmax())
        if not sizes[worst]:
            return None
        return Shift(int(self.rows[worst]), float(sizes[worst]), bool(is_hot[worst]))
