"""The one door for graphs."""

import os
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import polygons


class Graph(NamedTuple):
    """`edge_index` and `edge_weight` are not yet checked. What the form does not tell is None."""

    edge_index: Any
    edge_weight: Any = None
    num_nodes: int | None = None
    ids: list[Any] | None = None
    sizes: list[int] | None = None  # the nodes of each graph of a Batch
    geometry: Any = None  # a GeoSeries
    positions: Any = None
    is_relisted: bool = False  # its nodes are 0 to n - 1, and it lists them in another order


def _is_of(value: Any, package: str) -> bool:
    return any(kind.__module__.split(".")[0] == package for kind in type(value).__mro__)


def as_graph(graph: Any, edge_weight: Any = None) -> Graph:
    """`edge_weight`, if given, takes the place of the graph's own."""
    if isinstance(graph, Graph):
        return graph
    if isinstance(graph, str | os.PathLike):
        raise TypeError(f"graph must be a graph, not a path: use read_graph({str(graph)!r})")
    if _is_of(graph, "networkx"):
        return from_networkx(graph, edge_weight)
    if hasattr(graph, "edge_types"):
        raise TypeError(
            "graph is a HeteroData, whose types each number their own nodes. Use "
            "data.to_homogeneous() for all of them, or data[edge_type].edge_index for one"
        )
    if not isinstance(graph, Tensor) and hasattr(type(graph), "edge_index"):
        return _from_pyg(graph, edge_weight)
    if _is_of(graph, "geopandas"):
        found = Graph(polygons.neighbours(graph.geometry), None, len(graph), graph.index.tolist())
        found = found._replace(geometry=graph.geometry)
    elif _is_of(graph, "libpysal"):
        found = _from_pysal(graph)
    elif _is_sparse(graph):
        found = _from_matrix(graph, "graph")
    elif _is_of(graph, "pandas") or not hasattr(graph, "edge_index"):
        return Graph(graph, edge_weight)
    else:
        return _from_pyg(graph, edge_weight)
    _refuse_weights(edge_weight, f"a {type(graph).__name__}")
    return found


def _refuse_weights(edge_weight: Any, form: str) -> None:
    if edge_weight is not None:
        raise ValueError(
            f"edge_weight cannot go with {form}, whose edges have no order. Put the weights in a "
            "sparse matrix, or pass an edge_index"
        )


def _is_sparse(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return hasattr(value, "tocoo") or _is_of(value, "torch_sparse")


def _from_matrix(matrix: Any, name: str, remedy: str = "as (A + A.T) / 2 does") -> Graph:
    import scipy.sparse

    if _is_of(matrix, "torch_sparse"):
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


def _from_pysal(weights: Any) -> Graph:
    is_graph = hasattr(weights, "unique_ids")
    binary = 'graph.transform("b")' if is_graph else 'w.transform = "b"'
    found = _from_matrix(weights.sparse, "graph", f"as {binary} does to row-standardised weights")
    ids = weights.unique_ids if is_graph else weights.id_order
    return found._replace(ids=None if ids is None else list(ids))


def from_networkx(graph: Any, edge_weight: Any = None) -> Graph:
    """`edge_weight` may name an attribute. Node i of a graph on 0 to n - 1 is row i."""
    ids = list(graph)
    is_numbered = set(ids) == set(range(len(ids)))
    is_relisted = is_numbered and ids != list(range(len(ids)))
    ids = list(range(len(ids))) if is_numbered else ids
    place = {node: index for index, node in enumerate(ids)}
    name = edge_weight if isinstance(edge_weight, str) else "weight"
    rows = list(graph.edges(data=name))
    pairs = np.array([(place[u], place[v]) for u, v, _ in rows], np.int64).reshape(-1, 2).T
    if edge_weight is None or isinstance(edge_weight, str):
        if any(value is not None for _, _, value in rows):
            edge_weight = [1.0 if value is None else value for _, _, value in rows]
        elif edge_weight is not None and rows:
            raise ValueError(f"edge_weight is {name!r}, but no edge has that attribute")
        else:
            edge_weight = None
    return Graph(pairs, edge_weight, len(ids), ids, is_relisted=is_relisted)


def _from_pyg(data: Any, edge_weight: Any) -> Graph:
    def held(name: str) -> Any:
        return getattr(data, name, None)

    keys = set(data.keys()) if hasattr(data, "keys") else set()
    # Otherwise PyG would guess it from the edges.
    size = data.num_nodes if keys & {"num_nodes", "x", "pos", "batch"} else None
    matrix = next((name for name in ("adj_t", "adj") if held(name) is not None), None)
    if held("edge_index") is not None or (matrix is None and held("face") is None):
        weight = _own_weight(data) if edge_weight is None else edge_weight
        found = Graph(held("edge_index"), weight)
    elif matrix is not None:
        _refuse_weights(edge_weight, f"a graph held as {matrix}")
        found = _from_matrix(held(matrix), f"the graph's {matrix}")
        if size not in (None, found.num_nodes):
            raise ValueError(f"the graph has {size} nodes, but its {matrix} has {found.num_nodes}")
        size = found.num_nodes
    else:
        _refuse_weights(edge_weight, "a graph held as face")
        if data.face.dim() != 2 or len(data.face) != 3:
            raise ValueError(
                f"the graph's face must be triangles, [3, faces], got {list(data.face.shape)}. "
                "Give it an edge_index, as torch_geometric.transforms.FaceToEdge does"
            )
        found = Graph(torch.stack([data.face.flatten(), data.face.roll(1, 0).flatten()]))
    sizes = None if held("ptr") is None else data.ptr.diff().tolist()
    if sizes is None and hasattr(data, "num_graphs") and held("batch") is not None:
        sizes = data.batch.bincount(minlength=data.num_graphs).tolist()
    ids = held("ids")
    ids = ids.tolist() if hasattr(ids, "tolist") else ids
    if sizes is not None or not isinstance(ids, list) or len(ids) != size:
        ids = None
    extras = {"geometry": held("geometry"), "positions": held("pos")}
    return found._replace(num_nodes=size, ids=ids, sizes=sizes, **extras)


def _own_weight(data: Any) -> Any:
    """`from_networkx` calls them `weight`."""
    if (weight := getattr(data, "edge_weight", None)) is not None:
        return weight
    for name in ("weight", "edge_attr"):
        values = getattr(data, name, None)
        if not isinstance(values, Tensor) or not 0 < values.numel() == data.num_edges:
            continue
        if name == "weight" and data.num_edges != data.num_nodes:  # else it may be the nodes'
            return values
        warnings.warn(
            f"the graph's {name} is not used, as it need not hold the edges' weights. Pass it as "
            "edge_weight if it does, or else pass ones.",
            stacklevel=5,
        )
    return None
