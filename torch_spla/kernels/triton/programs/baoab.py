"""The BAOAB integrator of underdamped Langevin dynamics (Leimkuhler and Matthews, 2013)."""

import triton
import triton.language as tl  # noqa: F401  # the interpreter requires it in every module


@triton.jit
def baoab(velocity, impulse, momentum, noise, half_step):
    """Return the position's move, the new velocity, and the velocity just after the kick.

    `kernels/torch/baoab.py` gives the equations.
    """
    kicked = velocity - impulse
    refreshed = kicked * momentum + noise
    return (kicked + refreshed) * half_step, refreshed, kicked
