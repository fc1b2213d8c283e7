"""Brings back chains that lie far out on a gentle slope, as where the log of a scale is very low.

The step size that suits the other chains would take thousands of steps to do so.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..mcmc.hamiltonian import Hamiltonian, State


@dataclass(frozen=True)
class OutlierConstants:
    distance: float = 10.0  # from the chains' median, in robust sds
    points: int = 16  # on the way back
    rise: float = 0.5  # of the potential, at which a chain stops, so that it stays in its mode
    least_chains: int = 8
    windows: int = 6  # after which chains are left alone, as a heavy tail has outliers for ever


OUTLIERS = OutlierConstants()


def brought_back(state: State, hamiltonian: Hamiltonian) -> Tensor | None:
    """The chains, with outlying elements moved downhill towards the median. None if none moved."""
    x = state.x
    if x.shape[1] < OUTLIERS.least_chains or hamiltonian.potential.constraints:
        return None
    offset = x - x.median(1, keepdim=True).values
    robust_sd = 1.48 * offset.abs().median(1).values
    sd = torch.maximum(robust_sd, hamiltonian.mass_matrix.conditional_variances().sqrt())
    way_back = -offset * (offset.abs() > OUTLIERS.distance * sd[:, None])
    chains = way_back.any(0).nonzero()[:, 0]
    if not len(chains):
        return None
    shares = torch.linspace(0, 1, OUTLIERS.points, device=x.device, dtype=x.dtype)
    path = x[:, chains, None] + way_back[:, chains, None] * shares
    blocks = path.flatten(1).split(x.shape[1], 1)
    energy = torch.cat([hamiltonian.state_at(block.contiguous()).energy for block in blocks])
    energy = energy.view(len(chains), -1).nan_to_num(torch.inf)
    is_past_a_rise = (energy > energy.cummin(1).values + OUTLIERS.rise).cumsum(1) > 0
    stops = energy.masked_fill(is_past_a_rise, torch.inf).argmin(1)
    if not stops.any():
        return None
    return x.index_copy(1, chains, path[:, torch.arange(len(chains), device=x.device), stops])
