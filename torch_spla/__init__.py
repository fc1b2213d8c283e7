"""Posteriors with nonsmooth parts, sampled by the Stochastic Proximal Langevin Algorithm."""

from . import compatibility, theory
from .errors import DivergenceError, PerformanceWarning, SamplingWarning
from .files import read_graph
from .graph.mode import trend_filter_map
from .graph.trend import trend_filter
from .kernels.backend import torch_kernels, triton_kernels
from .posterior.result import Posterior
from .run.sampling import sample
from .sampler import SPLASampler
from .terms.base import ProxTerm
from .terms.check import check_prox
from .terms.constraints import Ball, Box, Simplex
from .terms.edge_tv import EdgeTV
from .terms.elementwise import L1, ElasticNet, Gaussian
from .terms.function_term import FunctionTerm
from .terms.grid_tv import GridTV
from .terms.group_lasso import GroupLasso
from .terms.linear_losses import AbsoluteLoss, HingeLoss, QuantileLoss
from .terms.nuclear_norm import NuclearNorm
from .terms.subgradient import Subgradient
from .training.gathering import gather_chains
from .training.modules import sample_module
from .training.prediction import average_predictions, iter_predictions, predictive_posterior

compatibility.install()

__version__ = "0.2.0"

__all__ = [
    "L1",
    "AbsoluteLoss",
    "Ball",
    "Box",
    "DivergenceError",
    "EdgeTV",
    "ElasticNet",
    "FunctionTerm",
    "Gaussian",
    "GridTV",
    "GroupLasso",
    "HingeLoss",
    "NuclearNorm",
    "PerformanceWarning",
    "Posterior",
    "ProxTerm",
    "QuantileLoss",
    "SPLASampler",
    "SamplingWarning",
    "Simplex",
    "Subgradient",
    "average_predictions",
    "check_prox",
    "gather_chains",
    "iter_predictions",
    "predictive_posterior",
    "read_graph",
    "sample",
    "sample_module",
    "theory",
    "torch_kernels",
    "trend_filter",
    "trend_filter_map",
    "triton_kernels",
]
