"""SPLA for Pyro models. This is the only package that imports Pyro.

`sample` runs many vectorised chains of a model, `SPLAKernel` is a kernel for Pyro's `MCMC`, and
`factor` adds a nonsmooth term to a model.
"""

from .kernel import SPLAKernel
from .sampling import sample
from .term_factor import factor

__all__ = ["SPLAKernel", "factor", "sample"]
