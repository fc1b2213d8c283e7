"""The choice between HMC, which has an accept step, and unadjusted Langevin."""

import torch

from ..kernels.backend import uses_numba
from ..kernels.randomness import seeded
from ..mcmc.chains import Sites
from ..mcmc.hmc_chains import NotExact
from ..mcmc.target import Target
from ..terms.base import ChainTerm, ProxTerm
from ..terms.stream import Stream
from .options import Options, is_auto

# The step that is still accepted shrinks as size^(-1/4), and as size^(-1/3) among kinks. Beyond
# these sizes it is several times shorter than an unadjusted chain's.
_MAX_SIZE, MAX_NONSMOOTH_SIZE = 8192, 1024


class NeedsAcceptStep(Exception):
    """Shorter steps have not removed the bias of an unadjusted run, and HMC may take over."""


def _is_random(term: ProxTerm, x: torch.Tensor) -> bool:
    if not term.stochastic:
        return False
    if isinstance(term, ChainTerm) and type(term).prox is ChainTerm.prox:
        return True
    if any(isinstance(part, Stream) for part in term.modules()):
        return True
    # A user's term counts as stochastic until it says otherwise, so test whether it is.
    point, results = x + torch.randn_like(x), []
    for seed in range(4):
        with seeded(seed, x.device):
            results.append((term.prox(point.clone(), 0.1), torch.as_tensor(term(point))))
    return any(not all(map(torch.equal, results[0], other)) for other in results[1:])


def wants_hmc(target: Target, x: Sites, options: Options) -> bool:
    """For the one chain `x`. Raises `NotExact` if the accept step is wanted but impossible."""
    if options.exact is False:
        return False
    if options.exact is not True:
        sizes = {name: value.numel() for name, value in x.items()}
        nonsmooth = sum(sizes[n] for n in x if target.terms[n] or n in target.kinked)
        is_large = sum(sizes.values()) > _MAX_SIZE or nonsmooth > MAX_NONSMOOTH_SIZE
        if is_large or options.is_tuned_by_hand:
            return False
    _require_fixed_potential(target, x)
    return True


def may_switch_to_hmc(target: Target, x: Sites, options: Options) -> bool:
    """Whether an unadjusted run, of which `x` is one chain, may hand over to HMC."""
    if not is_auto(options.exact) or options.is_tuned_by_hand:
        return False
    try:
        _require_fixed_potential(target, x)
    except NotExact:
        return False
    return True


def _require_fixed_potential(target: Target, x: Sites) -> None:
    if (randomness := target.randomness_in_loss(x)) is not None:
        raise NotExact(randomness)
    for name, terms in target.terms.items():
        for term in terms:
            if _is_random(term, x[name][0]):
                what = f"{type(term).__name__} on {name!r}"
                raise NotExact(f"{what} is stochastic: it sub-samples, or reads a stream")
            try:
                term(x[name][0])
            except NotImplementedError:
                raise NotExact(f"{type(term).__name__} on {name!r} has no forward(x)") from None


def may_be_compiled_hmc(x: Sites, options: Options) -> bool:
    """A guess from the one chain `x`, before the loss has been traced."""
    is_small = sum(value.numel() for value in x.values()) <= _MAX_SIZE
    is_default = options.exact is not False and not options.is_tuned_by_hand
    return is_small and is_default and all(map(uses_numba, x.values()))
