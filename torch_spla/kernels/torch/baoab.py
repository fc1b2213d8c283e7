"""The BAOAB integrator of underdamped Langevin dynamics (Leimkuhler and Matthews, 2013)."""

from torch import Tensor

from ..operands import Step


def baoab_(velocity: Tensor, impulse: Tensor, momentum: Step, noise: Tensor) -> Tensor:
    """Update `velocity` in place, and return the position's move in units of half a step.

    The closing half kick of one step is merged with the opening one of the next::

        B:    kicked   = velocity - impulse
        O:    velocity = momentum * kicked + noise
        A, A: move     = half_step * (kicked + velocity)

    `impulse` is the step size times the gradient, and `noise` is already scaled.
    """
    kicked = velocity - impulse
    velocity.copy_(kicked * momentum + noise)
    return kicked + velocity
