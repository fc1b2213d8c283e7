"""SPLA for Pyro models. The only package that imports Pyro."""

from .kernel import SPLAKernel
from .sampling import sample
from .term_factor import factor

__all__ = ["SPLAKernel", "factor", "sample"]
