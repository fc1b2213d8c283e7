"""The readers of `torch_spla.files`, under the name that release 0.1 documented."""

from ..files import EdgeList, Problem, Signal, join, read_edges, read_graph, read_signal

__all__ = ["EdgeList", "Problem", "Signal", "join", "read_edges", "read_graph", "read_signal"]
