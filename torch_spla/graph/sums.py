"""The running sums that trend filtering's kernel keeps."""

import numpy as np
import torch
from torch import Tensor

from ..kernels import trend_operands as op
from ..kernels.trend import TrendKernel
from ..posterior.sums import Estimates, RunningSums

_USEFUL_ERROR = 0.5  # of a node's bias check


class TrendSums(RunningSums):
    """They restart with each new instance."""

    def __init__(self, kernel: TrendKernel) -> None:
        self._kernel = kernel
        first, second, self._virial = kernel.memory.sums
        super().__init__(kernel.restart_sums(), op.CHAINS, first, second)

    def across_chains(self, values: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._kernel.backend.across_chains(values)
        return mean, variance / op.CHAINS

    def chain_totals(self, every: int) -> Tensor:
        return self.first[::every].T

    def _moment(self, column: int) -> Tensor:
        return self._kernel.memory.moments[:, column] / (op.CHAINS * self.slopes)

    def _slope_averages(self) -> tuple[Tensor, Tensor, Tensor]:
        return *self._average(self._virial, self.slopes), self._moment(op.FISHER)

    def estimates(self) -> Estimates:
        """A node that is tied far tighter than it is known has a bias check of pure noise."""
        found = super().estimates()
        is_noise = found.fisher * found.variance > _USEFUL_ERROR**2 * op.CHAINS * self.slopes
        is_noise &= (found.virial - 1).square() < 36 * found.virial_noise
        return found._replace(
            virial=found.virial.masked_fill(is_noise, torch.nan),
            virial_noise=found.virial_noise.masked_fill(is_noise, torch.nan),
        )

    def slope_moments(self) -> list[np.ndarray]:
        """The means of the data's slope and of the prior's, and their covariances with x."""
        columns = (op.DATA_SLOPE, op.PRIOR_SLOPE, op.DATA_VIRIAL)
        shift = self._average(self.first, self.draws)[0]
        virial = self._average(self._virial, self.slopes)[0]
        stacked = torch.stack([*map(self._moment, columns), shift, virial]).cpu().numpy()
        data, prior, of_data, offset, whole = stacked.astype(float)
        return [data, prior, of_data - offset * data, whole - of_data - offset * prior]
