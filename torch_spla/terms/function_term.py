"""A term from two plain functions."""

from collections.abc import Callable

import torch
from torch import Tensor

from .base import ProxTerm


class FunctionTerm(ProxTerm):
    """A term from two functions of one chain: G(x) = value(x), whose prox is prox(x, step).

    The term can be pickled if the functions can, which excludes lambdas.

    Args:
        value: returns G(x), as a number or a scalar tensor.
        prox: returns argmin_z step * G(z) + |z - x|^2 / 2, as a new tensor.
        constraint: True if `value` is 0 or infinity and `prox` is the projection.

    Raises:
        TypeError: if `value` or `prox` is not callable.

    Example:
        >>> import torch
        >>> from torch_spla import FunctionTerm
        >>> term = FunctionTerm(lambda x: x.relu().sum(), lambda x, step: x - x.clamp(0, step))
        >>> term.prox(torch.tensor([-1.0, 2.0]), 0.5).tolist()
        [-1.0, 1.5]
    """

    def __init__(
        self,
        value: Callable[[Tensor], Tensor | float],
        prox: Callable[[Tensor, float], Tensor],
        *,
        constraint: bool = False,
    ) -> None:
        super().__init__()
        for name, function in (("value", value), ("prox", prox)):
            if not callable(function):
                raise TypeError(f"{name} must be a function, got {function!r}")
        self._value, self._prox, self.constraint = value, prox, bool(constraint)

    def forward(self, x: Tensor) -> Tensor:
        value = self._value(x)
        return value if isinstance(value, Tensor) else torch.tensor(value).to(x)

    def prox(self, x: Tensor, step: float) -> Tensor:
        moved = self._prox(x, step)
        if not isinstance(moved, Tensor):
            raise TypeError(f"prox must return a tensor, got {type(moved).__name__}")
        return moved
