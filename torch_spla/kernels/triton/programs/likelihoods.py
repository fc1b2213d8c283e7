"""The gradient of each likelihood in `torch_spla/likelihoods.py`, for Triton."""

import triton
import triton.language as tl

from .... import likelihoods
from .basics import clip

MAX_EXPONENT = tl.constexpr(likelihoods.MAX_EXPONENT)


@triton.jit
def likelihood_gradient(distance, size, count, LIKELIHOOD: tl.constexpr):
    """The gradient of the negative log-likelihood. An unknown name does not compile."""
    if LIKELIHOOD == "gaussian":
        gradient = distance * size
    elif LIKELIHOOD == "poisson":
        gradient = tl.exp(clip(distance, MAX_EXPONENT)) * size - count
    elif LIKELIHOOD == "binomial":
        odds = tl.exp(clip(distance, MAX_EXPONENT))
        gradient = odds / (odds + 1) * size - count
    else:
        tl.static_assert(False, "the Triton kernels have no gradient for this likelihood")
    return gradient
