"""GML, GraphML and GEXF, through NetworkX."""

import io
import re
import warnings
from typing import TYPE_CHECKING

from .. import extras
from ..inputs.graphs import from_networkx
from .edge_list import Listed, read_by_library
from .text import FilePath

if TYPE_CHECKING:
    import networkx as nx

_DECLARATION = re.compile(r"\s*(<\?xml.*?\?>)?", re.S)


def _xml(text: str, path: FilePath) -> io.BytesIO:
    if "<!ENTITY" in text:
        raise ValueError(
            f"{path} declares XML entities, which are not expanded: remove its DOCTYPE"
        )
    # The text is already decoded, so the encoding in its XML declaration no longer applies.
    return io.BytesIO(_DECLARATION.sub("", text, 1).encode())


def _listed(
    graph: "nx.Graph", path: FilePath, weight: str | bool | None, labels: bool = False
) -> Listed:
    """The edges of a NetworkX graph. With `labels`, distinct node labels serve as the ids."""
    name = weight if isinstance(weight, str) else "weight"
    default = graph.graph.get("edge_default", {}).get(name)
    rows = [data for _, _, data in graph.edges(data=True)]
    values = [data.get(name, data.get(name.title(), default)) for data in rows]
    is_weighted, notes = weight is not False and any(v is not None for v in values), []
    if weight and not is_weighted:
        raise ValueError(f"{path}: no edge has the attribute {name!r}")
    if weight is None and not is_weighted and rows and "value" in rows[0]:
        notes.append(f"{path}: the edges' value is not used; --weight value makes it the weight")
    converted = from_networkx(graph, edge_weight=())  # the weights have been read above
    ids = [str(node) for node in converted.ids or ()]
    if labels:
        names = [str(graph.nodes[node].get("label", node)) for node in converted.ids or ()]
        ids = names if len(set(names)) == len(names) else ids
    weights = [1 if value is None else value for value in values] if is_weighted else None
    return Listed(converted.edge_index.T, ids, weights, tuple(notes))


def parse_gml(text: str, path: FilePath, weight: str | bool | None) -> Listed:
    networkx = extras.require("networkx", "networkx", f"reading {path}")
    if not re.search(r"\bmultigraph\s+1", text):  # NetworkX otherwise rejects duplicate edges
        text = re.sub(r"\bmultigraph\s+0", "", text)
        text = re.sub(r"\bgraph\s*\[", "graph [ multigraph 1 ", text, count=1)
    with read_by_library(path, "a GML graph"):
        graph = networkx.parse_gml(text, label=None)
    return _listed(graph, path, weight, labels=True)


def parse_graphml(text: str, path: FilePath, weight: str | bool | None) -> Listed:
    networkx, source = extras.require("networkx", "networkx", f"reading {path}"), _xml(text, path)
    with read_by_library(path, "a GraphML file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        graph = networkx.read_graphml(source, force_multigraph=True)
    return _listed(graph, path, weight)


def parse_gexf(text: str, path: FilePath, weight: str | bool | None) -> Listed:
    networkx, source = extras.require("networkx", "networkx", f"reading {path}"), _xml(text, path)
    with read_by_library(path, "a GEXF file"):
        graph = networkx.read_gexf(source)
    return _listed(graph, path, weight)
