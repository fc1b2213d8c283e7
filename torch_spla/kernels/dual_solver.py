"""The full prox of total variation. Only the CPU has it."""

from .cpu.dual_solver import DualSolver, rough_prox
from .cpu.interior_point import sparse_prox

__all__ = ["DualSolver", "rough_prox", "sparse_prox"]
