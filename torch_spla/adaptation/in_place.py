"""`lr`, `momentum` and `preconditioner` for the paper's algorithm, from an adapted mass matrix.

A prox that acts in place has to share the preconditioner, so that is diagonal.
"""

from typing import NamedTuple

from torch import Tensor

from ..mcmc.chains import Sites
from ..mcmc.langevin import LangevinParameters
from ..mcmc.mass_matrix import MassMatrix
from ..mcmc.potential import Potential
from ..mcmc.prox_steps import step_share, usable_steps_and_terms
from .unadjusted import UNADJUSTED, damping, nearly_largest, noise_of

_WITHOUT_MOMENTUM = 0.2  # the share of BAOAB's `lr` that the paper's Algorithm 1 takes


class Given(NamedTuple):
    """What the user fixed. "auto" is adapted."""

    lr: float | str
    momentum: float | str | None
    variances: Sites


class InPlace(NamedTuple):
    parameters: LangevinParameters
    lr: float
    preconditioner: Sites
    mixing_time: float


def preconditioner_and_lr(
    potential: Potential, mass_matrix: MassMatrix, given: Sites, curvature: float = 1.0
) -> tuple[Tensor, float]:
    """Each element's variance, and the largest sound `lr`. `curvature` is in whitened units."""
    layout, target = potential.layout, potential.target
    ideal = mass_matrix.conditional_variances().clone()
    for name, rows in layout.rows.items():
        ideal[rows] *= step_share(target.terms[name], name in target.kinked)
    variances = ideal.clone()
    for name, values in given.items():
        layout.element(variances, name).copy_(values)
    curvature = max(curvature, 1.0) * mass_matrix.largest_curvature(variances)
    room = float((ideal / variances).min())
    return variances, min(UNADJUSTED.largest_lr * room, UNADJUSTED.stability / curvature)


def in_place_parameters(
    potential: Potential,
    x: Tensor,
    mass_matrix: MassMatrix,
    curvature: float,
    given: Given,
    step_scale: float,
) -> InPlace:
    layout, terms = potential.layout, potential.target.terms
    variances, lr = preconditioner_and_lr(potential, mass_matrix, given.variances, curvature)
    lr *= step_scale * (1 if given.momentum is not None else _WITHOUT_MOMENTUM)
    lr = lr if isinstance(given.lr, str) else given.lr
    sites, steps = layout.split(x), lr * variances
    preconditioner = {n: layout.element(variances, n).to(layout.dtypes[n]) for n in sites}
    usable = {n: usable_steps_and_terms(lr * preconditioner[n], terms[n], sites[n]) for n in sites}
    for name, (step, _) in usable.items():
        layout.element(steps, name)[...] = step

    def force() -> Tensor:
        total = potential.sampled_gradient(x)
        for name, (step, applied) in usable.items():
            for term in (term for term in applied if term.stochastic and not term.constraint):
                term.prox_chains_(moved := sites[name].clone(), step)
                layout.view(total, name).add_((sites[name] - moved) / step)
        return total

    slowest = nearly_largest(mass_matrix.marginal_variances() / (2 * steps))
    heating = nearly_largest(noise_of(force) * steps / 2)
    momentum, _, cut, mixing_time = damping(slowest, heating, step_scale, given.momentum)
    if not isinstance(given.lr, str):
        cut, mixing_time = 1.0, damping(slowest, 0.0, 1.0, momentum).mixing_time
    parameters = LangevinParameters(
        {name: step * cut for name, (step, _) in usable.items()},
        momentum,
        {name: applied for name, (_, applied) in usable.items()},
        clips_gradients=isinstance(given.lr, str),
    )
    return InPlace(parameters, lr * cut, preconditioner, mixing_time)
