"""The full prox of total variation. Only the CPU has it."""

from .cpu.dual_solver import DualSolver, rough_prox

__all__ = ["DualSolver", "rough_prox"]
