"""Finding the posterior from a poor start, without knowing its scales."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from ..kernels.backend import is_large_on_cpu
from ..kernels.cpu import loops
from ..kernels.cpu.memory import flat_like
from ..mcmc.chains import GradientChains, Sites
from .probes import random_direction

MAX_ITERATIONS = 400
_GROW, _SHRINK = 1.3, 0.5
_FIRST_STRIDE, _SHORTEST_STRIDE, _LONGEST_STRIDE = 0.02, 1e-30, 1e12


def _per_chain(flags: Tensor, like: Tensor) -> Tensor:
    return flags.view(-1, *[1] * (like.dim() - 1))


def _chain_sums(values: Mapping[str, Tensor]) -> Tensor:
    return torch.stack([value[..., None].flatten(1).sum(1) for value in values.values()]).sum(0)


def _slopes(chains: GradientChains) -> Sites:
    return {
        name: slope.total
        for name, slope in chains.potential_gradients(chains.gradient(chains.x)).items()
    }


def _project_(chains: GradientChains) -> None:
    for name, x in chains.x.items():
        for term in chains.terms[name]:
            if term.constraint:
                term.prox_chains_(x, 1.0)


def _adapt_(
    strides: Tensor, turns: Tensor, slopes: Tensor, found: Tensor, blocked: Tensor | None
) -> None:
    """Shrink the strides that overshot or were `blocked`, grow the others, and keep `found`."""
    if blocked is None and is_large_on_cpu(strides):
        arrays = [flat_like(strides, part) for part in (strides, turns, slopes, found)]
        settings = np.array([_SHRINK, _GROW, _SHORTEST_STRIDE, _LONGEST_STRIDE], arrays[0].dtype)
        loops.rprop.adapt_step_sizes(*arrays, settings)  # type: ignore[call-arg]
        return
    turned = (found * slopes < 0) & (strides * torch.maximum(found.abs(), slopes.abs()) > 1)
    turned = turned if blocked is None else turned | blocked
    strides.mul_(torch.where(turned, _SHRINK, _GROW)).clamp_(_SHORTEST_STRIDE, _LONGEST_STRIDE)
    turns += turned
    slopes.copy_(found)


def search(chains: GradientChains, tick: Callable[[int], None]) -> Sites:
    """Move the chains to the posterior, and return a rough variance of each element.

    This is Rprop, which follows only the slope's sign and so is blind to scale, with one change:
    a stride shrinks only while it changes the potential by more than 1. The chains then hover at
    thermal distance from the mode, where an optimiser would sink into a hierarchical funnel.
    """
    x = chains.x
    _project_(chains)
    slopes = {n: 1e-30 * random_direction(v) for n, v in x.items()}  # chains set off every way
    strides = {n: _FIRST_STRIDE * (0.5 + torch.rand_like(v)) for n, v in x.items()}
    turns = {n: torch.zeros_like(v) for n, v in x.items()}
    size = sum(value[0].numel() for value in x.values())
    walled = [name for name in x if any(term.constraint for term in chains.terms[name])]
    energy = torch.zeros(1)
    for iteration in range(MAX_ITERATIONS):
        before = {name: value.clone() for name, value in x.items()}
        for name, value in x.items():
            value.sub_(strides[name].copysign(slopes[name]))
        wanted = {name: x[name].clone() for name in walled}
        _project_(chains)
        try:
            found = _slopes(chains)
        except (ValueError, torch.linalg.LinAlgError):  # the loss refuses where some chain went
            found = {name: torch.full_like(value, torch.nan) for name, value in x.items()}
        lost = ~_chain_sums(found).isfinite()
        for name, value in x.items():
            blocked = value != wanted[name] if name in wanted else None
            if not lost.is_cpu or lost.any():  # another device would make the host wait
                failed = _per_chain(lost, value)
                blocked = failed if blocked is None else blocked | failed
                value.copy_(torch.where(failed, before[name], value))
                found[name] = torch.where(failed, slopes[name], found[name])
            _adapt_(strides[name], turns[name], slopes[name], found[name], blocked)
        chains.steps += 1
        tick(1)
        if iteration % 4 == 3:
            energy = _chain_sums({n: strides[n] * slopes[n].abs() for n in x}) / size
            hovering = all((count >= 2).float().mean() > 0.9 for count in turns.values())
            if hovering and energy.quantile(0.9) < 2:
                break
    _replace_stragglers(x, energy)
    return {name: stride.median(0).values.square() for name, stride in strides.items()}


def _replace_stragglers(x: Sites, energy: Tensor) -> None:
    """A chain still on a cliff would spoil the tuning that all share. Other modes are kept."""
    energy = energy.nan_to_num(torch.inf)
    stragglers = energy > 100 * energy.median().clamp_min(1)
    for value in x.values():
        value[stragglers] = value[energy.argmin()].clone()
