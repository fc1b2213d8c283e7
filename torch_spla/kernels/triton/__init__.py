"""Kernels for CUDA, which Triton's interpreter also runs on CPU tensors.

Each node gathers from its neighbours, so there are no atomics and a seed fixes the draws.
"""

from ..interface import Backend
from ..torch import BACKEND as _TORCH
from . import trend, updates
from .edges import gather

BACKEND = Backend(_TORCH.edges, _TORCH.rows, trend, updates, updates.auto_update_, gather)
