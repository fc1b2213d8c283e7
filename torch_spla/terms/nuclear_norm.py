"""The nuclear norm."""

from typing import Any

import torch
from torch import Tensor

from ..kernels.updates import Step
from .base import ChainTerm


def _matrices(x: Tensor) -> Tensor:
    """What the SVD accepts: it would refuse half precision, and a chain that has diverged."""
    return x.flatten(2).to(torch.promote_types(x.dtype, torch.float32)).nan_to_num(0, 0, 0)


class NuclearNorm(ChainTerm):
    """G(x) = lam * the sum of the singular values of `x`, which favours a low rank.

    Its prox is the soft threshold of the singular values at step * lam. Dimensions after the first
    are flattened, so a convolution's weight is a matrix with a row for each output channel.
    """

    def __init__(self, lam: Any = 1.0) -> None:
        super().__init__()
        self.keep_number("lam", lam)

    def check_shape(self, shape: torch.Size) -> None:
        if len(shape) < 2:
            raise ValueError(
                f"NuclearNorm needs at least 2 dimensions, but the tensor has shape {list(shape)}"
            )

    def forward(self, x: Tensor) -> Tensor:
        self.check_shape(x.shape)
        total = torch.linalg.svdvals(_matrices(x[None])).sum().to(x.dtype)
        return self.setting("lam", x) * total + (0 * x).sum()  # NaN if `x` is not finite

    def log_normaliser(self, x: Tensor) -> Tensor:
        return self._homogeneous(x, x.numel())

    def second_moments(self, x: Tensor) -> float:
        return float(self.setting("lam", x)) ** 2 * min(x.flatten(1).shape)

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        left, values, right = torch.linalg.svd(_matrices(x), full_matrices=False)
        # Subtracting the change keeps the SVD's rounding as small as the step.
        taken = values.clamp_max(step * self.setting("lam", x))
        x.sub_((left * taken[:, None] @ right).view(x.shape))
