"""What a graph's posterior keeps of its nodes, for tables and pictures."""

import torch

from .. import arguments
from ..inputs import polygons
from ..inputs.graphs import Graph
from ..posterior.contents import Nodes, Outlines
from ..terms.edge_list import checked_pairs
from .signal_data import SignalData


def _plain(label: object) -> object:
    """A label as plain Python values, which can be saved without pickling a class."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    label = label.item() if hasattr(label, "item") else label
    return label if type(label) in (str, int, float, bool) else str(label)


def _is_path(graph: Graph, size: int) -> bool:
    """Whether each edge joins a node to the next."""
    if len(graph.sizes or [0]) > 1:
        return False
    source, target = checked_pairs(graph.edge_index, None)[0]
    return len(source) <= 3 * size and bool(((source + 1 == target) | (target + 1 == source)).all())


def describe_nodes(
    graph: Graph, given: SignalData, likelihood: str, names: dict[str, list[object]]
) -> Nodes:
    """The record of the nodes, as plain values and copies of tensors. See docs/formats.md."""
    sizes = given.trials if given.exposure is None else given.exposure
    arrays = {"y": given.y, "sizes": sizes, "covariates": given.covariates}
    if getattr(graph.positions, "shape", ())[1:] == (2,):
        arrays["coordinates"] = graph.positions
    nodes = Nodes(likelihood=likelihood)
    for name in ("y", "sizes", "covariates", "coordinates"):
        if (value := arrays.get(name)) is not None:
            nodes[name] = arguments.real_tensor(name, value).detach().to("cpu", copy=True)
    nodes["is_path"] = _is_path(graph, len(nodes["y"]))
    nodes["names"] = {name: [*map(_plain, labels)] for name, labels in names.items()}
    if graph.ids is not None:
        is_plain = set(map(type, graph.ids)) <= {str, int}
        nodes["ids"] = list(graph.ids) if is_plain else [*map(_plain, graph.ids)]
    if graph.geometry is not None:
        rings = polygons.outlines(graph.geometry)
        nodes["outlines"] = Outlines(
            points=torch.from_numpy(rings["points"]),
            lengths=torch.from_numpy(rings["lengths"]),
            owners=torch.from_numpy(rings["owners"]),
            degrees=rings["degrees"],
        )
    return nodes
