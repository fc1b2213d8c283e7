"""The kernels in plain torch: the fallback on any device, and the reference in tests."""

from ..interface import Backend
from . import edges, rows, trend, updates

BACKEND = Backend(edges, rows, trend, updates)
