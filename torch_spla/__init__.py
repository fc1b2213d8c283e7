"""Posteriors with nonsmooth parts, sampled by the Stochastic Proximal Langevin Algorithm."""

from .errors import DivergenceError, SamplingWarning
from .graph.files import read_graph
from .graph.trend import trend_filter
from .inference.automatic import sample
from .inference.posterior import Posterior
from .kernels.backend import torch_kernels
from .sampler import SPLASampler
from .terms.base import ProxTerm
from .terms.edge_tv import EdgeTV
from .terms.elementwise import L1
from .terms.subgradient import Subgradient
from .training.gathering import gather_chains
from .training.prediction import average_predictions

__version__ = "0.1.0"

__all__ = [
    "L1",
    "DivergenceError",
    "EdgeTV",
    "Posterior",
    "ProxTerm",
    "SPLASampler",
    "SamplingWarning",
    "Subgradient",
    "average_predictions",
    "gather_chains",
    "read_graph",
    "sample",
    "torch_kernels",
    "trend_filter",
]
