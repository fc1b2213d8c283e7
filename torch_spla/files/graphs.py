"""Reading a graph from a file of any format."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..inputs import polygons
from . import maps, neighbour_lists, networks
from .edge_list import REDUCTIONS, EdgeList, Listed, merge_copies
from .edges import parse_edge_table
from .frames import FrameTable
from .matrix_market import is_matrix_market, parse_matrix_market
from .pajek import parse_pajek
from .signal import read_ids
from .text import UNDECODED, FilePath, read_legacy_text, read_text, suffix

if TYPE_CHECKING:
    from torch_geometric.data import Data

Parser = Callable[[str, FilePath, str | bool | None], Listed]


class _Format(NamedTuple):
    parse: Parser
    suffixes: tuple[str, ...]
    signature: str  # a regex for the start of the text, tried if no format has the file's suffix


_COMMENTS = r"(?:\s*[#%].*\n)*\s*"
_FORMATS = [
    _Format(neighbour_lists.parse_gwt, (".gwt", ".kwt"), r"(?!)"),  # by its suffix only
    _Format(networks.parse_graphml, (".graphml",), r"\s*<(?s:.*?)\bgraphml\b"),
    _Format(networks.parse_gexf, (".gexf",), r"\s*<(?s:.*?)\bgexf\b"),
    _Format(
        networks.parse_gml, (".gml",), _COMMENTS + r"(?:Creator.*\s+)?(?:Version.*\s+)?graph\s*\["
    ),
    _Format(parse_pajek, (".paj",), _COMMENTS + r"(?i:\*(?:vertices|network)\b)"),
    _Format(neighbour_lists.parse_lists, (".gal",), _COMMENTS + r"\d+[ \t]*\n\s*\S+[ \t]+\d"),
]
GRAPH_SUFFIXES = (".mtx", ".graph", ".net", *(s for form in _FORMATS for s in form.suffixes))


def read_graph(
    path: FilePath,
    *,
    source: str | None = None,
    target: str | None = None,
    weight: str | bool | None = None,
    reduce: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    id: str | None = None,
    layer: str | None = None,
    contiguity: str = "queen",
) -> "Data":
    r"""Read an undirected graph from a table of edges, a graph format or a map: see docs/files.md.

    Args:
        path: The file, which may be compressed with gzip, bzip2 or xz.
        source: The column of an edge's first end, by name or by number from "1".
        target: The column of its other end.
        weight: The column of weights, True for the third, or False for none. By default there
            are weights only if the file says so, as with a column named "weight".
        reduce: "sum", "mean", "min" or "max" of the weights of an edge listed more than once,
            in either direction. By default they must be equal.
        header: Whether the first row names the columns, for files where that is unclear.
        encoding: The code page of a file that is not Unicode, such as "cp1252".
        decimal: "." or ",", for files where a number such as 1,234 is unclear.
        id: The column of a map that holds its ids. By default they are the row numbers from 0.
        layer: The layer of a map that has several.
        contiguity: Polygons are neighbours if they share a point ("queen") or a side ("rook").

    Returns:
        A PyG `Data` with `edge_index` in both directions and without self-loops, `num_nodes`,
        `edge_weight` if there are weights, and `ids`: node i is `ids[i]` in the file. A file that
        lists its nodes gives their order. In a table of edges, integer ids are in ascending order
        and others in order of appearance. For a map it also has `geometry`.

    Raises:
        ValueError: The file is malformed or ambiguous. The message names the line and the cause.
        OSError: The file cannot be opened.
        ImportError: The format needs an optional package that is not installed.
        MemoryError: The file would not fit in the available memory.

    Example:
        >>> import pathlib, tempfile
        >>> from torch_spla import read_graph
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "flights.csv")
        ...     _ = path.write_text("from,to,weight\nABE,ATL,2\nATL,BOS,5\n")
        ...     data = read_graph(path)
        >>> data.ids
        ['ABE', 'ATL', 'BOS']
        >>> data.edge_index.tolist()
        [[0, 1, 1, 2], [1, 0, 2, 1]]
    """
    edges = read_edges(
        path,
        source=source,
        target=target,
        weight=weight,
        reduce=reduce,
        header=header,
        encoding=encoding,
        decimal=decimal,
        id=id,
        layer=layer,
        contiguity=contiguity,
    )

    import torch
    from torch_geometric.data import Data

    both = np.concatenate([edges.edge_index, edges.edge_index[::-1]], axis=1)
    order = np.argsort(both[0] * len(edges.ids) + both[1])
    edge_index = torch.from_numpy(both.take(order, axis=1))
    data = Data(edge_index=edge_index, num_nodes=len(edges.ids), ids=edges.ids)
    if edges.edge_weight is not None:
        weights = np.tile(edges.edge_weight, 2)[order]
        data.edge_weight = torch.as_tensor(weights, dtype=torch.get_default_dtype())
    if edges.frame is not None:
        data.geometry = edges.frame.geometry
    return data


def read_edges(
    path: FilePath,
    *,
    source: str | None = None,
    target: str | None = None,
    weight: str | bool | None = None,
    reduce: str | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    id: str | None = None,
    layer: str | None = None,
    contiguity: str = "queen",
) -> EdgeList:
    r"""Read a graph file as NumPy arrays. This is `read_graph` without PyG.

    Args:
        path: The file, which may be compressed with gzip, bzip2 or xz.
        source: The column of an edge's first end, by name or by number from "1".
        target: The column of its other end.
        weight: The column of weights, True for the third, or False for none. By default there
            are weights only if the file says so, as with a column named "weight".
        reduce: "sum", "mean", "min" or "max" of the weights of an edge listed more than once,
            in either direction. By default they must be equal.
        header: Whether the first row names the columns, for files where that is unclear.
        encoding: The code page of a file that is not Unicode, such as "cp1252".
        decimal: "." or ",", for files where a number such as 1,234 is unclear.
        id: The column of a map that holds its ids. By default they are the row numbers from 0.
        layer: The layer of a map that has several.
        contiguity: Polygons are neighbours if they share a point ("queen") or a side ("rook").

    Returns:
        The graph with each edge listed once, and its nodes in the same order as `read_graph`.

    Raises:
        ValueError: The file is malformed or ambiguous. The message names the line and the cause.
        OSError: The file cannot be opened.
        ImportError: The format needs an optional package that is not installed.
        MemoryError: The file would not fit in the available memory.

    Example:
        >>> import pathlib, tempfile
        >>> from torch_spla.files import read_edges
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "flights.csv")
        ...     _ = path.write_text("from,to,weight\nABE,ATL,2\nATL,BOS,5\n")
        ...     edges = read_edges(path)
        >>> edges.edge_index.tolist(), edges.edge_weight.tolist()
        ([[0, 1], [1, 2]], [2.0, 5.0])
    """
    if reduce is not None and reduce not in REDUCTIONS:
        raise ValueError(f"reduce must be one of {', '.join(REDUCTIONS)}, not {reduce!r}")
    if contiguity not in polygons.CONTIGUITIES:
        raise ValueError(f"contiguity must be 'queen' or 'rook', not {contiguity!r}")
    if maps.is_map(path):
        if weight:
            raise ValueError(f"{path} is a map, whose borders have no weights")
        return _read_map(path, id, layer, encoding, contiguity)
    if contiguity != "queen" or id is not None:
        raise ValueError(f"contiguity and id are for a map of polygons, and {path} is not one")
    text, notes = read_text(path, encoding), list[str]()
    parse = _parser_of(text, path)
    if parse is None:
        listed = parse_edge_table(text, path, source, target, weight, header, decimal)
    else:
        if UNDECODED in text and parse is not parse_matrix_market:
            text, notes = read_legacy_text(path, encoding)
        listed = parse(text, path, weight)
    edge_index, edge_weight = merge_copies(
        listed.pairs, listed.ids, _checked_weights(listed, path), reduce, path
    )
    return EdgeList(
        listed.ids,
        edge_index,
        edge_weight,
        notes=[*notes, *listed.notes],
        lists_nodes=parse is not None,
        id_column=listed.id_column,
    )


def _parser_of(text: str, path: FilePath) -> Parser | None:
    """The parser for the file's format, or None for a table of edges."""
    if is_matrix_market(text, path):
        return parse_matrix_market
    by_suffix = (form.parse for form in _FORMATS if suffix(path) in form.suffixes)
    by_signature = (form.parse for form in _FORMATS if re.match(form.signature, text[:2000]))
    return next(by_suffix, None) or next(by_signature, None)


def _checked_weights(listed: Listed, path: FilePath) -> np.ndarray | None:
    if listed.weights is None:
        return None
    try:
        weights = np.asarray(listed.weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: a weight is not a number ({error})") from None
    if (bad := ~((weights >= 0) & (weights < np.inf)) & np.not_equal(*listed.pairs.T)).any():
        u, v = (listed.ids[node] for node in listed.pairs[bad.argmax()])
        raise ValueError(
            f"{path}: the edge between {u!r} and {v!r} has the weight {weights[bad.argmax()]}; "
            "--no-weight (weight=False) ignores weights"
        )
    return weights


def _read_map(
    path: FilePath, id: str | None, layer: str | None, encoding: str | None, contiguity: str
) -> EdgeList:
    frame = maps.read_frame(path, layer, encoding)
    ids = [str(row) for row in range(len(frame))]
    if id is not None:
        table = FrameTable(frame, path)
        ids = read_ids(table, table.select(id))
    try:
        pairs = polygons.neighbours(frame.geometry, contiguity)
    except AttributeError:
        raise ValueError(f"{path} has no polygons") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    edge_index, _ = merge_copies(pairs.T, ids, None, None, path)
    notes = []
    if islands := len(ids) - len(np.unique(pairs)):
        notes.append(f"polygons that touch no other, and are not smoothed: {islands:,}")
    return EdgeList(ids, edge_index, notes=notes, lists_nodes=True, frame=frame)
