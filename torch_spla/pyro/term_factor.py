"""A `ProxTerm` as a factor of a Pyro model."""

from collections.abc import Sequence

import pyro
import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor

from ..terms.base import ProxTerm, map_chains, require_term


class TermFactor(TorchDistribution):
    """Like `pyro.distributions.Unit`, but the term is evaluated lazily, in `log_prob`."""

    arg_constraints: dict[str, constraints.Constraint] = {}
    support = constraints.real

    def __init__(
        self, term: ProxTerm, x: Tensor, normalized: bool | None, batch_shape: Sequence[int] = ()
    ) -> None:
        self.term, self.x, self.normalized = term, x, normalized
        super().__init__(torch.Size(batch_shape), torch.Size([0]), validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: object = None) -> "TermFactor":
        return TermFactor(self.term, self.x, self.normalized, batch_shape)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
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
        x, leading, inner_plates = (
            self.x,
            self.x.shape[: len(plates)],
            len(self.batch_shape) - len(plates),
        )
        inside = len(leading) == len(plates) and all(
            size in (1, plate) for size, plate in zip(leading, plates, strict=True)
        )
        if not plates or not inside:
            return -self._potential(x).expand(self.batch_shape)
        rows = x.flatten(0, len(plates) - 1)
        for _ in range(inner_plates):  # the plates that x is not in
            rows = rows.squeeze(1) if rows.dim() > 1 else rows
        potentials = map_chains(self._potential, rows)
        return -potentials.view(*leading, *[1] * inner_plates).expand(self.batch_shape)


def factor(name: str, term: ProxTerm, x: Tensor, normalized: bool | None = None) -> None:
    """Multiply the model's density by exp(-term(x)).

    SPLA uses the term's prox if `x` is itself a latent site with real support and the term depends
    on no latent. Otherwise it uses the subgradient. Other inference algorithms see a plain factor.
    Inside a plate, the term applies to each slice of `x` along that plate.

    Args:
        name: The name of the factor's site.
        term: The term, such as `L1` or `EdgeTV`.
        x: The tensor at which the term is evaluated.
        normalized: True divides by the integral of exp(-term). A term that is a prior and holds a
            latent, such as `lam`, needs that. False leaves the normaliser out. So does None, but
            sampling then warns if the term holds a latent.

    Raises:
        TypeError: If `term` is not a `ProxTerm`, `x` is not a tensor, or `normalized` is not True,
            False or None.

    Example:
        >>> import pyro, torch
        >>> from torch_spla import L1
        >>> from torch_spla.pyro import factor
        >>> def model(x):
        ...     factor("sparsity", L1(2.0), x)
        >>> trace = pyro.poutine.trace(model).get_trace(torch.tensor([1.0, -3.0]))
        >>> float(trace.log_prob_sum())
        -8.0
    """
    if not isinstance(x, Tensor):
        raise TypeError(f"x of the factor {name!r} must be a tensor, got {type(x).__name__}")
    if not (normalized is None or isinstance(normalized, bool)):
        raise TypeError(f"normalized must be True, False or None, got {normalized!r}")
    distribution = TermFactor(require_term(term), x, normalized)
    pyro.sample(name, distribution, obs=x.new_empty(0), infer={"is_auxiliary": True})
