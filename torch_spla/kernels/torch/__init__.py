"""Each kernel in plain torch operations: for any device, and the twin that tests compare with."""

from ..interface import Backend
from . import edges, rows, trend, updates

BACKEND = Backend(edges, rows, trend, updates)
