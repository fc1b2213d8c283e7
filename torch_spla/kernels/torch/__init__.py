"""Each kernel in plain torch operations: for any device, and the twin that tests compare with."""

from ..interface import Backend
from . import edges, rows, updates

BACKEND = Backend(edges, rows, updates)
