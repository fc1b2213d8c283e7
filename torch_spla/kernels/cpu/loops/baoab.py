"""The BAOAB integrator of underdamped Langevin dynamics (Leimkuhler and Matthews, 2013)."""

from typing import Any

from .compiler import inline


@inline
def baoab(velocity: Any, impulse: Any, momentum: Any, noise: Any, half_step: Any) -> Any:
    """Return the position's move, the new velocity, and the velocity just after the kick.

    `kernels/torch/baoab.py` gives the equations.
    """
    kicked = velocity - impulse
    refreshed = kicked * momentum + noise
    return (kicked + refreshed) * half_step, refreshed, kicked
