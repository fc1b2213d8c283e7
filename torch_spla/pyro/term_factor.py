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

    def __init__(
        self, term: ProxTerm, x: Tensor, normalized: bool | None, batch_shape: tuple[int, ...] = ()
    ) -> None:
        self.term, self.x, self.normalized = term, x, normalized
        super().__init__(torch.Size(batch_shape), torch.Size([0]), validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "TermFactor":
        return TermFactor(self.term, self.x, self.normalized, batch_shape)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.x.new_empty(*sample_shape, *self.shape())

    def log_normaliser(self, x: Tensor) -> Tensor:
        try:
            return self.term.log_normaliser(x)
        except NotImplementedError as error:
            kind = type(self.term).__name__
            raise TypeError(
                f"normalized=True needs the normaliser of {kind}, but {error}"
            ) from None

    def _potential(self, x: Tensor) -> Tensor:
        value = torch.as_tensor(self.term(x))
        return value + self.log_normaliser(x) if self.normalized else value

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
            return -self._potential(x).expand(self.batch_shape)
        rows = x.flatten(0, len(plates) - 1)
        for _ in range(gaps):  # the plates that x is not in
            rows = rows.squeeze(1) if rows.dim() > 1 else rows
        potentials = map_chains(self._potential, rows)
        return -potentials.view(*leading, *[1] * gaps).expand(self.batch_shape)


def factor(name: str, term: ProxTerm, x: Tensor, normalized: bool | None = None) -> None:
    """Multiply the model's density by exp(-term(x)).

    SPLA takes the term's prox if `x` is itself a latent site with real support and the term depends
    on no latent; otherwise it takes the subgradient. To other inference it is a plain factor.
    Inside a plate, the term applies to each slice of `x` along that plate.

    A term that is a prior and holds a latent, such as `lam`, needs `normalized=True`, which divides
    by the integral of exp(-term). False leaves that out, and so does None, with a warning.
    """
    if not isinstance(x, Tensor):
        raise TypeError(f"x of the factor {name!r} must be a tensor, got {type(x).__name__}")
    if not (normalized is None or isinstance(normalized, bool)):
        raise TypeError(f"normalized must be True, False or None, got {normalized!r}")
    distribution = TermFactor(require_term(term), x, normalized)
    pyro.sample(name, distribution, obs=x.new_empty(0), infer={"is_auxiliary": True})
