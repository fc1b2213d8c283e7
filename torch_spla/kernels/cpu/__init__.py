"""Kernels for CPU tensors: they hand the tensors' memory to the Numba loops in `loops/`."""

from ..interface import Backend
from . import edges, rows, updates

BACKEND = Backend(edges, rows, updates)
