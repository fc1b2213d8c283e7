"""A `ProxTerm` as a factor of a Pyro model."""

from typing import Any

import pyro
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from ..terms.base import ProxTerm, map_chains, require_term


class TermFactor(TorchDistribution):
    """Like `pyro.distributions.Unit`, but the term is evaluated only when someone asks."""

    arg_constraints: dict[str, Any] = {}
    support = constraints.real

    def __init__(self, term: ProxTerm, x: Tensor, batch_shape: tuple[int, ...] = ()) -> None:
        self.term, self.x = term, x
        super().__init__(torch.Size(batch_shape), torch.Size([0]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "TermFactor":
        return TermFactor(self.term, self.x, batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.x.new_empty(*sample_shape, *self.shape())

    def log_prob(self, value: Tensor) -> Tensor:
        """Enclosing plates, such as SVI's particles, are the leading dimensions of `x`."""
        plates = list(self.batch_shape)
        while plates and plates[-1] == 1:
            plates.pop()
        x, leading, gaps = self.x, self.x.shape[: len(plates)], len(self.batch_shape) - len(plates)
        inside = len(leading) == len(plates) and all(
            size in (1, plate) for size, plate in zip(leading, plates, strict=True)
        )
        if not plates or not inside:
            return -torch.as_tensor(self.term(x)).expand(self.batch_shape)
        rows = x.flatten(0, len(plates) - 1)
        for _ in range(gaps):  # the plates that x is not in
            rows = rows.squeeze(1) if rows.dim() > 1 else rows
        return -map_chains(self.term, rows).view(*leading, *[1] * gaps).expand(self.batch_shape)


def factor(name: str, term: ProxTerm, x: Tensor) -> None:
    """Multiply the model's density by exp(-term(x)).

    SPLA takes the term's prox if `x` is itself a latent site with real support and the term depends
    on no latent; otherwise it takes the subgradient. To other inference it is a plain factor.
    Inside a plate, the term applies to each slice of `x` along that plate.
    """
    if not isinstance(x, Tensor):
        raise TypeError(f"x of the factor {name!r} must be a tensor, got {type(x).__name__}")
    distribution = TermFactor(require_term(term), x)
    pyro.sample(name, distribution, obs=x.new_empty(0), infer={"is_auxiliary": True})
