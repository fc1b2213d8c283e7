"""Evidence that a posterior is improper, so that a run can say so and end early."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..mcmc.hamiltonian import Hamiltonian
from ..mcmc.mass_matrix import MassMatrix
from ..mcmc.potential import Potential
from ..terms.constraints import Ball, Box, Simplex
from ..terms.elementwise import L1, ElasticNet, Gaussian
from .curvature import CURVATURE, CurvatureEstimator
from .newton import Start, subset_sizes


@dataclass(frozen=True)
class RayConstants:
    growth: float = 30.0  # of an element's sd since the search, at which a ray is tested
    lengths: tuple[float, ...] = (1e1, 1e2, 1e4, 1e6, 1e10)  # times the distance a chain has come
    rise: float = 3.0  # of the potential, below which a ray counts as open
    chains: int = 8
    stiff_share: float = 0.01  # of its marginal sd, by which a flat element is moved alone


RAYS = RayConstants()


class Improper(NamedTuple):
    elements: Tensor  # their rows
    is_flat: bool  # in both directions along a line; else the potential does not rise along a ray


def has_proper_prior(potential: Potential, x: Tensor) -> Tensor:
    """By element: whether a term confines it, whatever the loss does."""
    layout, precision = potential.layout, torch.zeros_like(x[:, :1])
    for name, terms in potential.target.terms.items():
        site = layout.view(x[:, :1], name).to(layout.dtypes[name])
        for term in terms:
            if isinstance(term, L1 | Gaussian | ElasticNet | Box | Ball | Simplex):
                layout.view(precision, name).add_(term.precision(site))
    return precision[:, 0] > 0


def flat_direction(
    curvature: CurvatureEstimator, potential: Potential, x: Tensor
) -> Improper | None:
    flatness, mass_matrix = curvature.flatness(), curvature.mass_matrix
    if flatness.max() <= 1:
        return None
    # A conditional sd that was underestimated looks the same. Then the element is not stiff.
    row = int(flatness.argmax())
    sd = mass_matrix.marginal_variances()[row].sqrt()
    if sd < CURVATURE.flat_sd:
        points, rows = x[:, :1].repeat(1, 3), subset_sizes(potential.subsampled_rows, len(x))[0]
        points[row, 1:] += RAYS.stiff_share * sd * torch.tensor([1, -1], device=x.device)
        with potential.target.holding_batches(rows):
            energy = Hamiltonian(potential, mass_matrix, x, 0.1, rows).state_at(points).energy
        if energy[1:].max() < energy[0] + RAYS.rise:
            return None
    return Improper((flatness > 0.1 * flatness.max().clamp_max(10)).nonzero()[:, 0], True)


class RayTest:
    """Follows the chains' drift far beyond them, once the sds of some elements keep growing."""

    def __init__(self, potential: Potential, start: Start) -> None:
        self._potential, self._origin = potential, start.x.median(1, keepdim=True).values
        self._variances = start.curvature.mass_matrix.marginal_variances()

    def open_ray(self, x: Tensor, mass_matrix: MassMatrix) -> Improper | None:
        growth = (x - self._origin).square().median(1).values / self._variances
        if not growth.max() > RAYS.growth**2:
            return None
        potential, x = self._potential, x[:, : RAYS.chains].contiguous()
        has_grown, rows = growth > RAYS.growth, max(potential.subsampled_rows, 1)
        drift = (x - self._origin) * has_grown[:, None]
        with potential.target.holding_batches(rows):
            hamiltonian = Hamiltonian(potential, mass_matrix, x, 0.1, rows)
            if not all(term.has_value for _, term in hamiltonian.terms):
                return None
            level, is_open = hamiltonian.state_at(x).energy + RAYS.rise, x.isfinite().all(0)
            for length in RAYS.lengths:
                far = x + length * drift
                if potential.constraints:
                    is_open &= (potential.constraints.pull_inside(x, far) == far).all(0)
                is_open &= hamiltonian.state_at(far).energy < level
        if float(is_open.float().mean()) < 0.5:
            return None
        return Improper(torch.nonzero(has_grown)[:, 0], False)
