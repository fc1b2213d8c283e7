"""Rprop (Riedmiller and Braun 1993), to reach the posterior from a poor start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..kernels.backend import is_large_on_cpu
from ..kernels.cpu import loops
from ..kernels.cpu.memory import flat_like
from ..kernels.randomness import Key
from ..mcmc.chains import Sites
from ..mcmc.integrators import potential_gradient
from ..mcmc.target import Target
from .probes import random_direction


@dataclass(frozen=True)
class RpropConstants:
    max_iterations: int = 400
    grow: float = 1.3
    shrink: float = 0.5
    first_step: float = 0.02
    smallest_step: float = 1e-30
    largest_step: float = 1e12


RPROP = RpropConstants()


def _per_chain(flags: Tensor, like: Tensor) -> Tensor:
    return flags.view(-1, *[1] * (like.dim() - 1))


def _chain_sums(values: Mapping[str, Tensor]) -> Tensor:
    return torch.stack([value[..., None].flatten(1).sum(1) for value in values.values()]).sum(0)


def _gradients(target: Target, x: Sites, key_of: Callable[[str], Key]) -> Sites:
    grads = target.gradient(x)
    return {n: potential_gradient(x[n], grads[n], target.terms[n], key_of(n)).total for n in x}


def _project_(target: Target, sites: Sites) -> None:
    for name, x in sites.items():
        for term in target.terms[name]:
            if term.constraint:
                term.prox_chains_(x, 1.0)


def _adapt_(
    steps: Tensor, sign_changes: Tensor, gradients: Tensor, latest: Tensor, blocked: Tensor | None
) -> None:
    """Shrink the steps that overshot or were `blocked`, grow the others, and keep `latest`."""
    if blocked is None and is_large_on_cpu(steps):
        arrays = [flat_like(steps, part) for part in (steps, sign_changes, gradients, latest)]
        settings = np.array(
            [RPROP.shrink, RPROP.grow, RPROP.smallest_step, RPROP.largest_step], arrays[0].dtype
        )
        loops.rprop.adapt_step_sizes(*arrays, settings)  # type: ignore[call-arg]
        return
    overshot = (latest * gradients < 0) & (steps * torch.maximum(latest.abs(), gradients.abs()) > 1)
    overshot = overshot if blocked is None else overshot | blocked
    steps.mul_(torch.where(overshot, RPROP.shrink, RPROP.grow)).clamp_(
        RPROP.smallest_step, RPROP.largest_step
    )
    sign_changes += overshot
    gradients.copy_(latest)


def search(
    target: Target, start: Sites, key_of: Callable[[str], Key], on_iteration: Callable[[], None]
) -> tuple[Sites, Sites]:
    """Returns points in the posterior's bulk, and a rough variance of each element.

    Rprop follows only the gradient's sign, so it needs no scales. Here a step shrinks only while it
    changes the potential by more than 1. The chains then stay about one sd from the mode, where an
    optimiser would sink into the funnel of a hierarchical model.
    """
    x = {name: value.clone() for name, value in start.items()}
    _project_(target, x)
    gradients = {n: 1e-30 * random_direction(v) for n, v in x.items()}  # random first directions
    steps = {n: RPROP.first_step * (0.5 + torch.rand_like(v)) for n, v in x.items()}
    sign_changes = {n: torch.zeros_like(v) for n, v in x.items()}
    size = sum(value[0].numel() for value in x.values())
    constrained = [name for name in x if any(term.constraint for term in target.terms[name])]
    energy = torch.zeros(1)
    for iteration in range(RPROP.max_iterations):
        before = {name: value.clone() for name, value in x.items()}
        for name, value in x.items():
            value.sub_(steps[name].copysign(gradients[name]))
        wanted = {name: x[name].clone() for name in constrained}
        _project_(target, x)
        try:
            latest = _gradients(target, x, key_of)
        except (ValueError, torch.linalg.LinAlgError):  # the loss refuses where some chain went
            latest = {name: torch.full_like(value, torch.nan) for name, value in x.items()}
        lost = ~_chain_sums(latest).isfinite()
        for name, value in x.items():
            blocked = value != wanted[name] if name in wanted else None
            if not lost.is_cpu or lost.any():  # another device would make the host wait
                failed = _per_chain(lost, value)
                blocked = failed if blocked is None else blocked | failed
                value.copy_(torch.where(failed, before[name], value))
                latest[name] = torch.where(failed, gradients[name], latest[name])
            _adapt_(steps[name], sign_changes[name], gradients[name], latest[name], blocked)
        on_iteration()
        if iteration % 4 == 3:
            energy = _chain_sums({n: steps[n] * gradients[n].abs() for n in x}) / size
            has_arrived = all((count >= 2).float().mean() > 0.9 for count in sign_changes.values())
            if has_arrived and energy.quantile(0.9) < 2:
                break
    _replace_stragglers(x, energy)
    return x, {name: step.median(0).values.square() for name, step in steps.items()}


def _replace_stragglers(x: Sites, energy: Tensor) -> None:
    """A chain whose gradient is still huge would spoil the adaptation. Other modes are kept."""
    energy = energy.nan_to_num(torch.inf)
    stragglers = energy > 100 * energy.median().clamp_min(1)
    for value in x.values():
        value[stragglers] = value[energy.argmin()].clone()
