"""Solvers for the exact prox of total variation. They run only on the CPU."""

from .cpu.dual_solver import DualSolver, rough_prox
from .cpu.interior_point import sparse_prox

__all__ = ["DualSolver", "rough_prox", "sparse_prox"]
