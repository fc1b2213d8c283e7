"""Converting every supported kind of graph to one record, `Graph`."""

import os
import warnings
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import polygons

if TYPE_CHECKING:
    import libpysal
    import networkx
    from geopandas import GeoSeries
    from torch_geometric.data import Data


class Graph(NamedTuple):
    """A graph in one form, with None for whatever the original object does not provide.

    `edge_index` and `edge_weight` may be anything that the user passed: they are validated later.
    """

    edge_index: Any
    edge_weight: Any = None
    num_nodes: int | None = None
    ids: list[Hashable] | None = None
    sizes: list[int] | None = None  # the number of nodes in each graph of a PyG Batch
    geometry: "GeoSeries | None" = None
    positions: Tensor | None = None  # PyG's `pos`
    is_relisted: bool = False  # a NetworkX graph on 0 to n - 1 that lists its nodes out of order


def _is_from(value: object, package: str) -> bool:
    """Whether the value's class, or one of its bases, is defined in `package`."""
    return any(kind.__module__.split(".")[0] == package for kind in type(value).__mro__)


def as_graph(graph: Any, edge_weight: object = None) -> Graph:
    """Convert an `edge_index`, a sparse matrix, or a PyG, NetworkX, GeoPandas or PySAL object.

    `edge_weight`, if given, replaces the graph's own weights.
    """
    if isinstance(graph, Graph):
        return graph
    if isinstance(graph, str | os.PathLike):
        raise TypeError(f"graph must be a graph, not a path: use read_graph({str(graph)!r})")
    if _is_from(graph, "networkx"):
        return from_networkx(graph, edge_weight)
    if hasattr(graph, "edge_types"):
        raise TypeError(
            "graph is a HeteroData, whose types each number their own nodes. Use "
            "data.to_homogeneous() for all of them, or data[edge_type].edge_index for one"
        )
    if not isinstance(graph, Tensor) and hasattr(type(graph), "edge_index"):
        return _from_pyg(graph, edge_weight)
    if _is_from(graph, "geopandas"):
        converted = Graph(
            polygons.neighbours(graph.geometry), None, len(graph), graph.index.tolist()
        )
        converted = converted._replace(geometry=graph.geometry)
    elif _is_from(graph, "libpysal"):
        converted = _from_pysal(graph)
    elif _is_sparse(graph):
        converted = _from_matrix(graph, "graph")
    elif _is_from(graph, "pandas") or not hasattr(graph, "edge_index"):
        return Graph(graph, edge_weight)
    else:
        return _from_pyg(graph, edge_weight)
    _refuse_weights(edge_weight, f"a {type(graph).__name__}")
    return converted


def _refuse_weights(edge_weight: object, form: str) -> None:
    if edge_weight is not None:
        raise ValueError(
            f"edge_weight cannot go with {form}, whose edges have no order. Put the weights in a "
            "sparse matrix, or pass an edge_index"
        )


def _is_sparse(value: object) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return hasattr(value, "tocoo") or _is_from(value, "torch_sparse")


def _from_matrix(matrix: Any, name: str, remedy: str = "as (A + A.T) / 2 does") -> Graph:
    """Convert a sparse adjacency matrix of SciPy, torch or torch_sparse."""
    import scipy.sparse

    if _is_from(matrix, "torch_sparse"):
        matrix = matrix.to_scipy("coo")
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square adjacency matrix, got {list(matrix.shape)}")
    if isinstance(matrix, Tensor):
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        where = tuple(entries.indices().numpy())
        matrix = scipy.sparse.coo_array((entries.values().double().numpy(), where), matrix.shape)
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} must be real, got {matrix.dtype}")
    entries = scipy.sparse.coo_array(matrix, copy=True)
    entries.sum_duplicates()
    keep = (entries.row != entries.col) & (entries.data != 0)
    pairs, weight = np.stack([entries.row, entries.col])[:, keep], entries.data[keep].astype(float)
    if (bad := ~((weight > 0) & (weight < np.inf))).any():
        where, value = tuple(pairs[:, bad.argmax()].tolist()), weight[bad.argmax()]
        hint = ". If it is a Laplacian, negate it" if (weight < 0).all() else ""
        raise ValueError(f"{name} must be finite and not negative, got {value} at {where}{hint}")
    if (weight == 1).all():
        return Graph(pairs, None, matrix.shape[0])
    rows = scipy.sparse.csr_array((weight, tuple(pairs)), matrix.shape)
    back = rows[pairs[1], pairs[0]]
    if (differs := (back > 0) & ~np.isclose(back, weight, 1e-6, 0)).any():
        at = differs.argmax()
        raise ValueError(
            f"{name} has {weight[at]:g} at {tuple(pairs[:, at].tolist())} and {back[at]:g} the "
            f"other way, but an edge has one weight. Make it symmetric, {remedy}"
        )
    return Graph(pairs, weight, matrix.shape[0])


def _from_pysal(weights: "libpysal.weights.W | libpysal.graph.Graph") -> Graph:
    is_graph = hasattr(weights, "unique_ids")
    binary = 'graph.transform("b")' if is_graph else 'w.transform = "b"'
    converted = _from_matrix(
        weights.sparse, "graph", f"as {binary} does to row-standardised weights"
    )
    ids = weights.unique_ids if is_graph else weights.id_order
    return converted._replace(ids=None if ids is None else list(ids))


def from_networkx(graph: "networkx.Graph", edge_weight: object = None) -> Graph:
    """Convert a NetworkX graph. `edge_weight` may name an edge attribute.

    If the nodes are the integers 0 to n - 1, node i gets index i, whatever their order in `graph`.
    """
    ids = list(graph)
    is_numbered = set(ids) == set(range(len(ids)))
    is_relisted = is_numbered and ids != list(range(len(ids)))
    ids = list(range(len(ids))) if is_numbered else ids
    index_of = {node: index for index, node in enumerate(ids)}
    name = edge_weight if isinstance(edge_weight, str) else "weight"
    rows = list(graph.edges(data=name))
    pairs = np.array([(index_of[u], index_of[v]) for u, v, _ in rows], np.int64).reshape(-1, 2).T
    if edge_weight is None or isinstance(edge_weight, str):
        if any(value is not None for _, _, value in rows):
            edge_weight = [1.0 if value is None else value for _, _, value in rows]
        elif edge_weight is not None and rows:
            raise ValueError(f"edge_weight is {name!r}, but no edge has that attribute")
        else:
            edge_weight = None
    return Graph(pairs, edge_weight, len(ids), ids, is_relisted=is_relisted)


def _from_pyg(data: "Data", edge_weight: object) -> Graph:
    def attribute(name: str) -> Any:
        return getattr(data, name, None)

    keys = set(data.keys()) if hasattr(data, "keys") else set()
    # Without one of these keys, PyG would guess num_nodes from the edges.
    size = data.num_nodes if keys & {"num_nodes", "x", "pos", "batch"} else None
    matrix = next((name for name in ("adj_t", "adj") if attribute(name) is not None), None)
    if attribute("edge_index") is not None or (matrix is None and attribute("face") is None):
        weight = _own_weight(data) if edge_weight is None else edge_weight
        converted = Graph(attribute("edge_index"), weight)
    elif matrix is not None:
        _refuse_weights(edge_weight, f"a graph held as {matrix}")
        converted = _from_matrix(attribute(matrix), f"the graph's {matrix}")
        if size not in (None, converted.num_nodes):
            raise ValueError(
                f"the graph has {size} nodes, but its {matrix} has {converted.num_nodes}"
            )
        size = converted.num_nodes
    else:
        _refuse_weights(edge_weight, "a graph held as face")
        if data.face.dim() != 2 or len(data.face) != 3:
            raise ValueError(
                f"the graph's face must be triangles, [3, faces], got {list(data.face.shape)}. "
                "Give it an edge_index, as torch_geometric.transforms.FaceToEdge does"
            )
        converted = Graph(torch.stack([data.face.flatten(), data.face.roll(1, 0).flatten()]))
    sizes = None if attribute("ptr") is None else data.ptr.diff().tolist()
    if sizes is None and hasattr(data, "num_graphs") and attribute("batch") is not None:
        sizes = data.batch.bincount(minlength=data.num_graphs).tolist()
    ids = attribute("ids")
    ids = ids.tolist() if hasattr(ids, "tolist") else ids
    if sizes is not None or not isinstance(ids, list) or len(ids) != size:
        ids = None
    return converted._replace(
        num_nodes=size,
        ids=ids,
        sizes=sizes,
        geometry=attribute("geometry"),
        positions=attribute("pos"),
    )


def _own_weight(data: "Data") -> Tensor | None:
    """The edge weights of a PyG `Data`. PyG's `from_networkx` stores them as `weight`."""
    if (weight := getattr(data, "edge_weight", None)) is not None:
        return weight
    for name in ("weight", "edge_attr"):
        values = getattr(data, name, None)
        if not isinstance(values, Tensor) or not 0 < values.numel() == data.num_edges:
            continue
        if name == "weight" and data.num_edges != data.num_nodes:  # else it may be per node
            return values
        warnings.warn(
            f"the graph's {name} is not used, as it need not hold the edges' weights. Pass it as "
            "edge_weight if it does, or else pass ones.",
            stacklevel=5,
        )
    return None
