"""The BAOAB integrator of underdamped Langevin dynamics (Leimkuhler and Matthews, 2013)."""

from .compiler import inline
from .simd import Vector


@inline
def baoab(
    velocity: Vector,
    impulse: Vector,
    momentum: Vector | float,
    noise: Vector,
    half_step: Vector | float,
) -> tuple[Vector, Vector, Vector]:
    """Return the position's move, the new velocity, and the velocity just after the kick.

    `kernels/torch/baoab.py` gives the equations.
    """
    kicked = velocity - impulse
    refreshed = kicked * momentum + noise
    return (kicked + refreshed) * half_step, refreshed, kicked
