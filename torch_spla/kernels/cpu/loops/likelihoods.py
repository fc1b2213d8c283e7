"""The gradient of each likelihood in `torch_spla/likelihoods.py`, for Numba."""

import numpy as np

from ....likelihoods import MAX_EXPONENT
from .compiler import inline
from .simd import Vector, exp, maximum, minimum

# The kernel branches on an index into this tuple, so that it is compiled once for all of them.
_NAMES = ("gaussian", "poisson", "binomial")
_GAUSSIAN, _POISSON, _BINOMIAL = range(len(_NAMES))


def index_of(name: str) -> int:
    """The first argument of `gradient`. Raises `ValueError` if it has no branch for `name`."""
    if name not in _NAMES:
        raise ValueError(f"the Numba kernels have no gradient for the likelihood {name!r}")
    return _NAMES.index(name)


@inline
def gradient(likelihood: int, distance: Vector, size: float, count: float) -> Vector:
    """The gradient of one node's negative log-likelihood, in all chains."""
    if likelihood == _GAUSSIAN:
        return distance * size
    rate = exp(minimum(maximum(distance, -MAX_EXPONENT), MAX_EXPONENT))
    if likelihood == _POISSON:
        return rate * size - count
    if likelihood == _BINOMIAL:
        return rate / (rate + 1) * size - count
    return distance * np.nan  # a name without a branch is reported as a divergence
