"""Reading and joining the command's input files."""

from dataclasses import replace
from pathlib import Path

from ..files import EdgeList, Problem, Signal, join, maps, read_edges, read_signal
from ..files.frames import FrameTable
from ..files.graphs import GRAPH_SUFFIXES
from ..files.numbers import is_number
from ..files.signal import read_ids
from ..files.text import suffix
from ..likelihoods import LIKELIHOODS
from .flags import Flags

_SWAPPED = "the two files look swapped; give the graph first: torch-spla {} {}"


def read(flags: Flags) -> tuple[Problem, Signal]:
    """Read and join the graph and the signal, and detect files given in the wrong order."""
    if flags.signal == flags.edges and not maps.is_map(flags.edges):
        raise ValueError(f"{flags.edges} is not a map with values; give a SIGNAL file after it")
    swapped = _SWAPPED.format(flags.signal, flags.edges)
    try:
        problem, signal = _joined(flags, flags.edges, flags.signal)
    except ValueError as error:
        if flags.signal != flags.edges and _fit_when_swapped(flags):
            raise ValueError(f"{swapped} ({error})") from None
        raise
    # If a signal file was read as edges, its values appear as nodes that only the graph has.
    graph_only = problem.ids[len(signal.ids) :]
    if 3 * sum(map(is_number, graph_only)) > len(problem.ids) and _fit_when_swapped(flags):
        raise ValueError(swapped)
    return problem, signal


def _fit_when_swapped(flags: Flags) -> bool:
    """Whether the two files make sense with their roles exchanged."""
    if suffix(flags.signal) in GRAPH_SUFFIXES and suffix(flags.edges) not in GRAPH_SUFFIXES:
        return True
    try:
        problem, signal = _joined(flags, flags.signal, flags.edges)
    except (ValueError, OSError):
        return False
    return 3 * (len(problem.ids) - len(signal.ids)) < len(problem.ids)


def _joined(flags: Flags, graph: Path, values: Path) -> tuple[Problem, Signal]:
    edges = read_edges(
        graph,
        source=flags.source,
        target=flags.target,
        weight=flags.weight,
        reduce=flags.reduce,
        header=flags.header,
        encoding=flags.encoding,
        decimal=flags.decimal,
        id=flags.graph_id,
        layer=flags.layer,
        contiguity=flags.contiguity,
    )
    id_column = flags.id or (flags.graph_id if graph == values else edges.id_column)
    try:
        signal = _read_signal(flags, values, id_column)
    except ValueError:
        if id_column == flags.id:
            raise
        # The id column was only suggested by the graph file, and the signal may not have it.
        signal = _read_signal(flags, values, None)
    if graph == values:
        edges = replace(edges, ids=signal.ids)
    elif edges.frame is not None and flags.graph_id is None:
        edges = replace(edges, ids=_matching_ids(edges, graph, signal))
    return join(edges, signal), signal


def _read_signal(flags: Flags, path: Path, id_column: str | None) -> Signal:
    reads_sigma = flags.sigma is None and LIKELIHOODS[flags.likelihood].is_gaussian
    others = [name for name in (flags.exposure, flags.trials, *(flags.covariates or ())) if name]
    return read_signal(
        path,
        id=id_column,
        value=flags.value,
        sigma=flags.sigma_column if reads_sigma else False,
        coordinates=flags.coordinates,
        others=others,
        header=flags.header,
        encoding=flags.encoding,
        decimal=flags.decimal,
        layer=flags.layer,
    )


def _matching_ids(edges: EdgeList, path: Path, signal: Signal) -> list[str]:
    """A map's ids: its column named like the signal's id column, or else with the same values."""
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
