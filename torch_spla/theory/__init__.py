"""The guarantees of Salim, Kovalev and Richtarik (2019), and the iterates that they are about."""

from .bounds import Guarantees, Plan
from .constant import term_constant
from .iterates import draw_iterates, iterates_before_prox

__all__ = ["Guarantees", "Plan", "draw_iterates", "iterates_before_prox", "term_constant"]
