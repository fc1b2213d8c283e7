"""Finding the posterior from a poor start, without knowing its scales."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ..chains import GradientChains, Sites

MAX_ITERATIONS = 400
_GROW, _SHRINK = 1.3, 0.5
_FIRST_STRIDE, _LONGEST_STRIDE = 0.02, 1e12


def _per_chain(flags: Tensor, like: Tensor) -> Tensor:
    return flags.view(-1, *[1] * (like.dim() - 1))


def _chain_sums(values: Mapping[str, Tensor]) -> Tensor:
    return torch.stack([value[..., None].flatten(1).sum(1) for value in values.values()]).sum(0)


def _slopes(chains: GradientChains) -> Sites:
    return {name: slope.total for name, slope in chains.slopes(chains.gradient(chains.x)).items()}


def _project_(chains: GradientChains) -> None:
    for name, x in chains.x.items():
        for term in chains.terms[name]:
            if term.constraint:
                term.prox_chains_(x, 1.0)


def search(chains: GradientChains, tick: Callable[[int], None]) -> Sites:
    """Move the chains to the posterior, and return a rough variance of each element.

    This is Rprop, which follows only the slope's sign and so is blind to scale, with one change:
    a stride shrinks only while it changes the potential by more than 1. The chains then hover at
    thermal distance from the mode, where an optimiser would sink into a hierarchical funnel.
    """
    x = chains.x
    _project_(chains)
    slopes = {n: 1e-30 * torch.randn_like(v) for n, v in x.items()}  # chains set off every way
    strides = {n: _FIRST_STRIDE * (0.5 + torch.rand_like(v)) for n, v in x.items()}
    turns = {n: torch.zeros_like(v) for n, v in x.items()}
    size = sum(value[0].numel() for value in x.values())
    energy = torch.zeros(1)
    for iteration in range(MAX_ITERATIONS):
        before = {name: value.clone() for name, value in x.items()}
        for name, value in x.items():
            value.addcmul_(torch.ones_like(value).copysign(slopes[name]), strides[name], value=-1)
        wanted = {name: value.clone() for name, value in x.items()}
        _project_(chains)
        try:
            found = _slopes(chains)
        except (ValueError, torch.linalg.LinAlgError):  # the loss refuses where some chain went
            found = {name: torch.full_like(value, torch.nan) for name, value in x.items()}
        lost = ~_chain_sums(found).isfinite()
        for name, value in x.items():
            failed = _per_chain(lost, value)
            steep = strides[name] * torch.maximum(found[name].abs(), slopes[name].abs()) > 1
            turned = (found[name] * slopes[name] < 0) & steep | (value != wanted[name]) | failed
            strides[name].mul_(torch.where(turned, _SHRINK, _GROW)).clamp_(1e-30, _LONGEST_STRIDE)
            turns[name] += turned
            value.copy_(torch.where(failed, before[name], value))
            slopes[name] = torch.where(failed, slopes[name], found[name])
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
