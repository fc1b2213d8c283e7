"""Priors that act on each element alone."""

import math

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .. import arguments
from ..kernels.updates import Shrinkage, Step, shrink_
from .base import ChainTerm, log_where_positive

_MAX_FUSED_L2 = 1e20  # the fused kernel multiplies l2 by the step size, in float32


class ElementwiseTerm(ChainTerm):
    """A separable term, whose settings are numbers or tensors that broadcast to the parameter."""

    def usable_step(self, step: Tensor) -> Step:
        return step

    def check_shape(self, shape: torch.Size) -> None:
        for name, value in self.named_buffers():
            arguments.broadcasts_to(name, value, shape)

    def _center(self, x: Tensor) -> Step:
        center = self.setting("center", x)
        return center.detach() if isinstance(center, Tensor) else center


class L1(ElementwiseTerm):
    """The Laplace prior of the Bayesian lasso: G(x) = lam * sum weight * |x - center|.

    Its prox is the soft threshold x - clip(x - center, -t, t), with t = step * lam * weight.
    Each argument is a number, or a tensor that broadcasts to the parameter.

    Args:
        lam: the strength. The prior's scale is 1 / (lam * weight).
        center: the prior's location.
        weight: a factor on `lam` for each element. 0 leaves an element unpenalised.

    Raises:
        TypeError: if an argument is not real.
        ValueError: if an argument is not finite, or `lam` or `weight` is negative.

    Example:
        >>> import torch
        >>> from torch_spla import L1
        >>> x = torch.tensor([-3.0, 0.5, 2.0])
        >>> L1(2.0)(x).item()
        11.0
        >>> L1(2.0).prox(x, 0.5).tolist()
        [-2.0, 0.0, 1.0]
    """

    step_share = 0.6
    lam: float | Tensor
    weight: float | Tensor

    def __init__(
        self, lam: ArrayLike = 1.0, *, center: ArrayLike = 0.0, weight: ArrayLike = 1.0
    ) -> None:
        super().__init__()
        self.keep("lam", arguments.weights("lam", lam))
        self.keep("weight", arguments.weights("weight", weight))
        self.keep("center", arguments.finite("center", center))

    def shrinkage(self, x: Tensor) -> Shrinkage | None:
        strength = self._strength(x)
        return None if isinstance(strength, Tensor) else Shrinkage(strength, 0.0, self._center(x))

    def precision(self, x: Tensor) -> Step:
        return self._strength(x) ** 2

    def second_moments(self, x: Tensor) -> Tensor:
        return (self._strength(x) * torch.ones_like(x)).cpu().double().square().sum()

    def _strength(self, x: Tensor) -> Step:
        return self.setting("lam", x) * self.setting("weight", x)

    def forward(self, x: Tensor) -> Tensor:
        return (self._strength(x) * (x - self.setting("center", x)).abs()).sum()

    def log_normaliser(self, x: Tensor) -> Tensor:
        return -log_where_positive(self._strength(x) / 2, x).expand(x.shape).sum()

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        center = self.setting("center", x)
        shrink_(x.sub_(center), step * self._strength(x)).add_(center)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        return self._strength(x) * torch.sign(x - self.setting("center", x))


class Gaussian(ElementwiseTerm):
    """The normal prior: G(x) = sum ((x - center) / scale)^2 / 2.

    Its prox is center + (x - center) / (1 + step / scale^2), which is stable at any step size.
    Each argument is a number, or a tensor that broadcasts to the parameter.

    Args:
        scale: the standard deviation.
        center: the mean.

    Raises:
        TypeError: if an argument is not real.
        ValueError: if an argument is not finite, or `scale` is not positive.

    Example:
        >>> import torch
        >>> from torch_spla import Gaussian
        >>> Gaussian(1.0).prox(torch.tensor([2.0, -4.0]), 1.0).tolist()
        [1.0, -2.0]
    """

    def __init__(self, scale: ArrayLike = 1.0, *, center: ArrayLike = 0.0) -> None:
        super().__init__()
        self.keep("scale", arguments.weights("scale", scale, positive=True))
        self.keep("center", arguments.finite("center", center))

    def forward(self, x: Tensor) -> Tensor:
        return ((x - self.setting("center", x)) / self.setting("scale", x)).square().sum() / 2

    def log_normaliser(self, x: Tensor) -> Tensor:
        width = self.setting("scale", x) * math.sqrt(2 * math.pi)
        return log_where_positive(width, x).expand(x.shape).sum()

    def shrinkage(self, x: Tensor) -> Shrinkage | None:
        l2 = self.precision(x)
        return (
            None
            if isinstance(l2, Tensor) or l2 > _MAX_FUSED_L2
            else Shrinkage(0, l2, self._center(x))
        )

    def precision(self, x: Tensor) -> Step:
        return 1 / self.setting("scale", x) / self.setting("scale", x)

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        center = self.setting("center", x)
        x.sub_(center).div_(1 + step / self.setting("scale", x) ** 2).add_(center)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        return (x - self.setting("center", x)) / self.setting("scale", x) ** 2

    def second_moments(self, x: Tensor) -> Tensor:
        raise ValueError("a quadratic is not Lipschitz. Put it in the loss, where it adds to alpha")


class ElasticNet(ElementwiseTerm):
    """The elastic net (Zou and Hastie, 2005): G(x) = sum l1 * |x| + l2 * x^2 / 2.

    Its prox is the soft threshold at step * l1, divided by 1 + step * l2.
    Each argument is a number, or a tensor that broadcasts to the parameter.

    Args:
        l1: the strength of the absolute value.
        l2: the strength of the square.

    Raises:
        TypeError: if an argument is not real.
        ValueError: if an argument is not finite, or is negative.

    Example:
        >>> import torch
        >>> from torch_spla import ElasticNet
        >>> ElasticNet(1.0, 1.0).prox(torch.tensor([3.0, 0.5]), 1.0).tolist()
        [1.0, 0.0]
    """

    def __init__(self, l1: ArrayLike = 1.0, l2: ArrayLike = 1.0) -> None:
        super().__init__()
        self.keep("l1", arguments.weights("l1", l1))
        self.keep("l2", arguments.weights("l2", l2))

    def forward(self, x: Tensor) -> Tensor:
        return (self.setting("l1", x) * x.abs() + self.setting("l2", x) * x.square() / 2).sum()

    def log_normaliser(self, x: Tensor) -> Tensor:
        l1, l2 = (self.setting(name, x) + x.new_zeros(()) for name in ("l1", "l2"))
        root = (2 * l2.where(l2 > 0, 1)).sqrt()
        both = (torch.special.erfcx(l1 / root) * (2 * math.sqrt(math.pi)) / root).log()
        return both.where(l2 > 0, -log_where_positive(l1 / 2, x)).expand(x.shape).sum()

    def shrinkage(self, x: Tensor) -> Shrinkage | None:
        l1, l2 = self.setting("l1", x), self.setting("l2", x)
        if self._buffers or isinstance(l1, Tensor) or isinstance(l2, Tensor):
            return None
        return None if l2 > _MAX_FUSED_L2 else Shrinkage(l1, l2)

    def precision(self, x: Tensor) -> Step:
        return self.setting("l1", x) ** 2 + self.setting("l2", x)

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        shrink_(x, step * self.setting("l1", x)).div_(1 + step * self.setting("l2", x))

    def subgradient_chains(self, x: Tensor) -> Tensor:
        return self.setting("l1", x) * x.sign() + self.setting("l2", x) * x

    def second_moments(self, x: Tensor) -> Tensor:
        raise ValueError("its quadratic is not Lipschitz. Put that in the loss, and register L1")
