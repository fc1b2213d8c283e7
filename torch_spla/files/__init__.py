"""Reading graphs and node signals from files as people save them.

pandas, SciPy and PyG load on first use, so that importing this package costs nothing.
"""

from .edge_list import EdgeList
from .graphs import read_edges, read_graph
from .join import Problem, join
from .signal import Signal, read_signal

__all__ = ["EdgeList", "Problem", "Signal", "join", "read_edges", "read_graph", "read_signal"]
