"""SPLA for Pyro models. This is the only package that imports Pyro.

`sample` runs many vectorised chains of a model, `SPLAKernel` is a kernel for Pyro's `MCMC`,
`factor` adds a nonsmooth term to a model, and `log_likelihood` serves model comparison.
"""

from .kernel import SPLAKernel
from .pointwise import log_likelihood
from .sampling import sample
from .term_factor import factor

__all__ = ["SPLAKernel", "factor", "log_likelihood", "sample"]
