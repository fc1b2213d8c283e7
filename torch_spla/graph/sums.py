"""The running sums that trend filtering's kernel keeps, as the host sees them."""

import numpy as np
import torch
from torch import Tensor

from ..kernels import trend_operands as op
from ..kernels.trend import TrendKernel
from ..posterior.sums import Estimates, TensorSums, spread_spacing

_MAX_VIRIAL_ERROR = 0.5  # a node's bias check is ignored if its standard error is larger


def _add(sums: TensorSums, draws: Tensor) -> None:
    if not sums.draws:  # the site's values were not on the host when the sums were created
        sums.recentre(draws[-1])
    sums.add_draws(draws)


class TrendSums:
    """The `RunningSums` of x. A new instance zeroes the kernel's sums.

    Each call of `estimates` reads from the device once.
    """

    chains = op.CHAINS

    def __init__(self, kernel: TrendKernel) -> None:
        kernel.restart_sums()
        self._kernel, self.draws, self.gradients = kernel, 0, 0
        self._waiting: list[tuple[TensorSums, Tensor]] = []

    def count(self, draws: int, bias_check_every: int) -> None:
        """Record that the kernel has added so many more draws."""
        self.draws += draws
        self.gradients = self.draws // bias_check_every

    def pass_on(self, draws: Tensor, sums: TensorSums) -> None:
        """Add a small site's draws to its sums. From a GPU, they come with the next read."""
        if draws.is_cpu:
            _add(sums, draws)
        else:
            self._waiting.append((sums, draws))

    def _read(self) -> list[np.ndarray]:
        m, every = self._kernel.memory, spread_spacing(self._kernel.size)
        across = self._kernel.backend.across_chains(m.sums.view(-1, op.CHAINS))
        parts = [*across, m.moments, m.nodes[:, op.CENTRE], m.sums[op.FIRST, ::every]]
        if not m.sums.is_cpu:
            parts += [draws for _, draws in self._waiting]
            flat = torch.cat([part.reshape(-1).to(m.sums.dtype) for part in parts]).cpu()
            pieces = flat.split([part.numel() for part in parts])
            parts = [piece.view(part.shape) for piece, part in zip(pieces, parts, strict=True)]
            while self._waiting:
                _add(self._waiting.pop()[0], parts.pop())
        return [part.numpy() for part in parts]

    def spread_totals(self) -> Tensor:
        return torch.from_numpy(self._totals.T)

    @np.errstate(all="ignore")
    def estimates(self) -> Estimates:
        means, spreads, self._moments, centre, self._totals = self._read()
        counts = np.array([[self.draws], [self.draws], [self.gradients]], means.dtype)
        means, spreads = means.reshape(3, -1), spreads.reshape(3, -1)
        means /= counts
        spreads /= op.CHAINS * counts**2
        shift, square, virial = means
        mean_squared_mcse, variance_squared_mcse, virial_squared_mcse = spreads
        self._shift, self._virial, total = shift, virial, self.draws * op.CHAINS
        variance = (square - shift * shift).clip(0) * (total / (total - 1))
        fisher = self._moments[:, op.FISHER] / (op.CHAINS * self.gradients)
        # Where the conditional sd is far below the marginal one, the bias check is mostly noise.
        is_noise = fisher * variance > _MAX_VIRIAL_ERROR**2 * op.CHAINS * self.gradients
        is_noise &= (virial - 1) ** 2 < 36 * virial_squared_mcse
        virial_squared_mcse[is_noise] = np.nan
        checked = np.where(is_noise, np.nan, virial)
        fields = (
            centre + shift,
            variance,
            mean_squared_mcse,
            variance_squared_mcse,
            checked,
            virial_squared_mcse,
            fisher,
        )
        return Estimates(*map(torch.from_numpy, fields))  # type: ignore[arg-type]

    def gradient_moments(self) -> list[np.ndarray]:
        """The mean gradients of the likelihood and the prior, and then their covariances with x.

        They are those of the last call of `estimates`.
        """
        columns = [op.DATA_GRADIENT, op.PRIOR_GRADIENT, op.DATA_VIRIAL]
        data, prior, of_data = self._moments.T[columns].astype(float) / (op.CHAINS * self.gradients)
        of_prior = self._virial - of_data - self._shift * prior
        return [data, prior, of_data - self._shift * data, of_prior]
