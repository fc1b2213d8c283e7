"""The `torch-spla` command: denoise a signal on a graph, from files to a table and a picture."""

import argparse
import os
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import DivergenceError, ImproperPosteriorError, SamplingWarning
from ..files import Problem, Signal, join, read_edges, read_signal
from ..files.results import write_table
from ..plots.graph import plot_posterior
from . import summary
from .flags import PICTURE, TABLE, parse_arguments

if TYPE_CHECKING:
    from ..posterior.result import Posterior

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = parse_arguments(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SamplingWarning)
            warnings.showwarning = lambda message, *_, **__: summary.report("warning", message)
            return _run(args)
    except KeyboardInterrupt:
        summary.report("error", "interrupted")
        return _INTERRUPTED
    except OSError as error:
        summary.report("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, MemoryError, DivergenceError) as error:
        summary.report("error", str(error) or "out of memory")
    return 1


def _run(args: argparse.Namespace) -> int:
    _check_output(args.out, inputs=(args.edges, args.signal))
    problem, signal = _read(args)
    observed = int(np.isfinite(problem.y).sum())
    size = f"{len(problem.ids):,} nodes ({observed:,} observed)"
    kind = "edges" if problem.edge_weight is None else "weighted edges"
    name = "US county unemployment" if args.demo else args.signal.name
    summary.say(f"{name}: {size}, {problem.edge_index.shape[1]:,} {kind}")
    for note in problem.notes:
        summary.say(f"note: {note}")

    status, started = 0, time.perf_counter()
    try:
        posterior = _sample(problem, args)
    except (KeyboardInterrupt, DivergenceError) as error:
        partial = getattr(error, "posterior", None)
        if partial is None:
            raise
        posterior, status = partial, _INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1
        summary.report("error", f"{str(error) or 'interrupted'}; the results are partial")
    seconds = time.perf_counter() - started

    settings = ", ".join(
        summary.scale(posterior, key, getattr(args, key)) for key in ("sigma", "lam")
    )
    mean, sd = summary.array(posterior.mean["x"]), summary.array(posterior.std["x"])
    summary.say(f"{settings}: {posterior.num_chains} chains in {seconds:.1f} s")
    if status == 0:
        summary.say(summary.describe(posterior, sd))
        for line in summary.scale_intervals(posterior):
            summary.say(line)
    interval = summary.interval(posterior, mean, sd)

    args.out.mkdir(parents=True, exist_ok=True)
    write_table(args.out / TABLE, problem.ids, mean, sd, interval)
    plot_posterior(
        args.out / PICTURE,
        problem.y,
        mean,
        sd,
        interval,
        coordinates=problem.coordinates,
        geographic=signal.geographic,
        label="unemployment, %" if args.demo else signal.name,
        title=f"{summary.printable(name, 'utf-8')}: {settings}"
        + (" (partial run)" if status else ""),
    )
    summary.say(f"wrote {'partial ' if status else ''}{args.out / TABLE} and {args.out / PICTURE}")
    return status


def _read(args: argparse.Namespace) -> tuple[Problem, Signal]:
    shared = {"header": args.header, "encoding": args.encoding, "decimal": args.decimal}
    signal = read_signal(
        args.signal,
        id=args.id,
        value=args.value,
        sigma=args.sigma_column if args.sigma is None else False,
        coordinates=args.coordinates,
        **shared,
    )
    if args.sigma is None and signal.sigma is None:
        args.sigma = "auto"
    edges = read_edges(
        args.edges,
        source=args.source,
        target=args.target,
        weight=args.weight,
        reduce=args.reduce,
        **shared,
    )
    return join(edges, signal), signal


def _sample(problem: Problem, args: argparse.Namespace) -> "Posterior":
    import torch

    from ..graph.trend import trend_filter

    weights = problem.edge_weight
    try:
        return trend_filter(
            torch.from_numpy(problem.edge_index),
            torch.from_numpy(problem.y),
            args.sigma if problem.sigma is None else torch.from_numpy(problem.sigma),
            args.lam,
            edge_weight=None if weights is None else torch.from_numpy(weights),
            seed=args.seed,
            order=args.order,
            progress=not args.quiet,
        )
    except ImproperPosteriorError as error:
        raise ValueError(
            f"node {problem.ids[error.node]!r} has no value and is tied to no node that has one, "
            "so it has no posterior; give it a value, or remove it and the nodes joined to it"
        ) from None


def _check_output(folder: Path, inputs: Sequence[Path]) -> None:
    """Fail now rather than after the run, without creating anything."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise ValueError(f"cannot write to {folder}: {existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"cannot write to {folder}: no permission to write in {existing}")
    for output in (folder / TABLE, folder / PICTURE):
        if not output.exists():
            continue
        if not output.is_file():
            raise ValueError(f"cannot write {output}: it exists and is not a file")
        if any(output.samefile(path) for path in inputs):
            raise ValueError(f"{output} is an input and would be overwritten; choose another --out")
