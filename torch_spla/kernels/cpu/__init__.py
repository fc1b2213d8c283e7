"""The CPU backend, which passes the tensors' memory to the Numba loops in `loops/`."""

from ..interface import Backend
from . import edges, rows, trend, updates

BACKEND = Backend(edges, rows, trend, updates, updates.auto_update_)
