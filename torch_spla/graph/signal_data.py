"""The arguments of `trend_filter` that may hold a value for each node, as one record."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from numpy.typing import ArrayLike
from torch.distributions import Distribution

# `sigma` or `lam`: numbers, "auto", a prior, or a list with one of those for each column of y.
ScaleArgument: TypeAlias = ArrayLike | Distribution | Sequence[float | str | Distribution]


class SignalData(NamedTuple):
    """The observations of one signal or of several, with their scales. They are not yet checked."""

    y: ArrayLike
    sigma: ScaleArgument
    lam: ScaleArgument
    exposure: ArrayLike | None = None
    trials: ArrayLike | None = None
    covariates: ArrayLike | None = None
