"""The nuclear norm."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..kernels.updates import Step
from .base import ChainTerm


def _matrices(x: Tensor) -> Tensor:
    """Each chain as a matrix that the SVD accepts: at least float32, and finite."""
    return x.flatten(2).to(torch.promote_types(x.dtype, torch.float32)).nan_to_num(0, 0, 0)


class NuclearNorm(ChainTerm):
    """A prior that favours low rank: G(x) = lam * the sum of the singular values of `x`.

    Its prox is singular value thresholding at step * lam (Cai, Candès and Shen, 2010). Dimensions
    after the first are flattened, so a convolution's weight has a row for each output channel.

    Args:
        lam: the strength.

    Raises:
        ValueError: if `lam` is not one finite number, at least 0.

    Example:
        >>> import torch
        >>> from torch_spla import NuclearNorm
        >>> x = torch.diag(torch.tensor([3.0, 2.0]))
        >>> NuclearNorm(1.0).prox(x, 0.5).diagonal()
        tensor([2.5000, 1.5000])
    """

    def __init__(self, lam: ArrayLike = 1.0) -> None:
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
        return self._seminorm_log_normaliser(x, x.numel())

    def second_moments(self, x: Tensor) -> float:
        return float(self.setting("lam", x)) ** 2 * min(x.flatten(1).shape)

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        left, values, right = torch.linalg.svd(_matrices(x), full_matrices=False)
        # Subtracting the change keeps the SVD's rounding error proportional to the step.
        shrinkage = values.clamp_max(step * self.setting("lam", x))
        x.sub_((left * shrinkage[:, None] @ right).view(x.shape))
