"""From the command's one or two files to a problem."""

import argparse
from pathlib import Path
from typing import Any

from ..files import EdgeList, Problem, Signal, join, maps, read_edges, read_signal
from ..files.frames import FrameTable
from ..files.graphs import GRAPH_SUFFIXES
from ..files.numbers import is_number
from ..files.signal import read_ids
from ..files.text import suffix
from ..likelihoods import LIKELIHOODS

_SWAPPED = "the two files look swapped; give the graph first: torch-spla {} {}"


def read(args: argparse.Namespace) -> tuple[Problem, Signal]:
    if args.signal == args.edges and not maps.is_map(args.edges):
        raise ValueError(f"{args.edges} is not a map with values; give a SIGNAL file after it")
    swapped = _SWAPPED.format(args.signal, args.edges)
    try:
        problem, signal = _joined(args, args.edges, args.signal)
    except ValueError as error:
        if args.signal != args.edges and _fit_when_swapped(args):
            raise ValueError(f"{swapped} ({error})") from None
        raise
    # A signal that is read as edges has its values for nodes.
    strays = problem.ids[len(signal.ids) :]
    if 3 * sum(map(is_number, strays)) > len(problem.ids) and _fit_when_swapped(args):
        raise ValueError(swapped)
    return problem, signal


def _fit_when_swapped(args: argparse.Namespace) -> bool:
    if suffix(args.signal) in GRAPH_SUFFIXES and suffix(args.edges) not in GRAPH_SUFFIXES:
        return True
    try:
        problem, signal = _joined(args, args.signal, args.edges)
    except (ValueError, OSError):
        return False
    return 3 * (len(problem.ids) - len(signal.ids)) < len(problem.ids)


def _joined(args: argparse.Namespace, graph: Path, values: Path) -> tuple[Problem, Signal]:
    shared = {key: getattr(args, key) for key in ("header", "encoding", "decimal", "layer")}
    ends = {key: getattr(args, key) for key in ("source", "target", "weight", "reduce")}
    edges = read_edges(graph, id=args.graph_id, contiguity=args.contiguity, **ends, **shared)
    options: dict[str, Any] = {
        "value": args.value,
        "sigma": args.sigma_column
        if args.sigma is None and LIKELIHOODS[args.likelihood].is_gaussian
        else False,
        "coordinates": args.coordinates,
        "others": [name for name in (args.exposure, args.trials, *(args.covariates or ())) if name],
    }
    id_column = args.id or (args.graph_id if graph == values else edges.id_column)
    try:
        signal = read_signal(values, id=id_column, **options, **shared)
    except ValueError:
        if id_column == args.id:
            raise
        signal = read_signal(values, **options, **shared)  # it need not have the graph's column
    if graph == values:
        edges.ids = signal.ids
    elif edges.frame is not None and args.graph_id is None:
        edges.ids = _matching_ids(edges, graph, signal)
    return join(edges, signal), signal


def _matching_ids(edges: EdgeList, path: Path, signal: Signal) -> list[str]:
    """The map's column with the name of the signal's ids, or else the one with their values."""
    table = FrameTable(edges.frame, path)
    if signal.id_column in (table.names or ()):
        return read_ids(table, table.select(str(signal.id_column)))
    wanted, fitting = set(signal.ids), {}
    for column, cells in enumerate(table.columns):
        ids = tuple(cell.strip() for cell in cells)
        shared = len(wanted.intersection(ids))
        if len(set(ids)) == len(ids) and shared == min(len(ids), len(wanted)):
            fitting[ids] = table.label(column)
    if len(fitting) != 1:
        columns = ", ".join(fitting.values()) or table.labels()
        raise ValueError(
            f"cannot tell which of the columns {columns} of {path} holds the signal's ids; name it "
            "(--graph-id)"
        )
    return list(*fitting)
