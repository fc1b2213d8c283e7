"""The `torch-spla` command: denoise a signal on a graph, from files to a table and a picture."""

import argparse
import io
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import torch.distributed as dist

from ..errors import DataError, DivergenceError, SamplingWarning
from ..files import Problem, Signal
from ..files.results import write_map, write_table
from ..graph.ranks import RankFailure, failing_together
from ..graph.trend import trend_filter
from ..inputs.polygons import outlines
from ..likelihoods import LIKELIHOODS
from ..plots.graph import plot_posterior
from ..posterior.fitted import MIN_DRAWS, fitted
from ..posterior.result import Posterior, contents_of
from . import summary
from .flags import MAP, PICTURE, TABLE, parse_arguments
from .reading import read

_INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = parse_arguments(argv)
    try:
        with warnings.catch_warnings(), _under_torchrun() as args.group:
            if args.group is None or dist.get_rank() == 0:
                warnings.simplefilter("always", SamplingWarning)
            warnings.showwarning = lambda message, *_, **__: summary.report("warning", message)
            return _run(args)
    except KeyboardInterrupt:
        summary.report("error", "interrupted")
        return _INTERRUPTED
    except OSError as error:
        summary.report("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, MemoryError, ImportError, DivergenceError, RankFailure) as error:
        summary.report("error", str(error) or "out of memory")
    return 1


@contextmanager
def _under_torchrun() -> Iterator[Any]:
    """The group of all ranks, if there are several. Only the first speaks."""
    if int(os.environ.get("WORLD_SIZE", 1)) < 2 or not {"RANK", "MASTER_ADDR"} <= os.environ.keys():
        yield None
        return
    dist.init_process_group("gloo")
    try:
        with redirect_stdout(io.StringIO() if dist.get_rank() else sys.stdout):
            if dist.get_rank():
                warnings.simplefilter("ignore")
            yield dist.group.WORLD
    finally:
        dist.destroy_process_group()


def _run(args: argparse.Namespace) -> int:
    writes = args.group is None or dist.get_rank() == 0
    with failing_together(args.group):
        if writes:
            _check_output(args.out, inputs=(args.edges, args.signal))
        problem, signal = read(args)
    if args.sigma is None and signal.sigma is None:
        args.sigma = "auto"
    observed = int(np.isfinite(problem.y).sum())
    size = f"{len(problem.ids):,} nodes ({observed:,} observed)"
    kind = "edges" if problem.edge_weight is None else "weighted edges"
    name = "US county unemployment" if args.demo else args.signal.name
    summary.say(f"{name}: {size}, {problem.edge_index.shape[1]:,} {kind}")
    for note in problem.notes + summary.doubts(problem.y, args.likelihood, args.exposure):
        summary.say(f"note: {note}")

    status, started = 0, time.perf_counter()
    try:
        posterior = _sample(problem, signal, args)
    except (KeyboardInterrupt, DivergenceError) as error:
        partial = getattr(error, "posterior", None)
        if partial is None:
            raise
        posterior, status = partial, _INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1
        summary.report("error", f"{str(error) or 'interrupted'}; the results are partial")
    seconds = time.perf_counter() - started
    if not writes:
        return status

    scales = ("sigma", "lam") if LIKELIHOODS[args.likelihood].is_gaussian else ("lam",)
    settings = ", ".join(summary.scale(posterior, key, getattr(args, key)) for key in scales)
    found = fitted(contents_of(posterior))
    summary.say(f"{settings}: {posterior.num_chains} chains in {seconds:.1f} s")
    if status == 0:
        lines = [summary.describe(posterior, found.sd), *summary.scale_intervals(posterior)]
        lines += summary.coefficients(posterior, args.covariates) if args.covariates else []
        for line in lines if found.overall is None else [*lines, summary.rates(found)]:
            summary.say(line)
    if (draws := posterior.num_chains * posterior.num_draws) < MIN_DRAWS:
        scale = "" if found.overall is None else " before the link"
        summary.say(
            f"note: with only {draws} draws stored, the interval is mean +/- 1.96 sd{scale}"
        )

    args.out.mkdir(parents=True, exist_ok=True)
    written, rings = [args.out / TABLE], None
    write_table(args.out / TABLE, problem.ids, found.columns())
    if problem.geometry is not None:
        columns = {"id": problem.ids, "observed": found.observed, **found.columns()}
        write_map(args.out / MAP, problem.geometry, columns)
        written, rings = [*written, args.out / MAP], outlines(problem.geometry)
    per = args.exposure or args.trials
    plot_posterior(
        args.out / PICTURE,
        *found[:4],
        exceedance=found.exceedance,
        coordinates=problem.coordinates,
        geographic=signal.geographic,
        outlines=rings,
        label="unemployment, %" if args.demo else signal.name + (f" / {per}" if per else ""),
        title=f"{summary.printable(name, 'utf-8')}: {settings}"
        + (" (partial run)" if status else ""),
    )
    files = f"{', '.join(map(str, written))} and {args.out / PICTURE}"
    summary.say(f"wrote {'partial ' if status else ''}{files}")
    return status


def _sample(problem: Problem, signal: Signal, args: argparse.Namespace) -> Posterior:
    columns = [problem.others[name] for name in args.covariates or ()]
    try:
        return trend_filter(
            problem.edge_index,
            problem.y,
            args.sigma if problem.sigma is None else problem.sigma,
            args.lam,
            problem.edge_weight,
            args.seed,
            likelihood=args.likelihood,
            exposure=problem.others.get(args.exposure),
            trials=problem.others.get(args.trials),
            covariates=np.column_stack(columns) if columns else None,
            order=args.order,
            group=args.group,
            progress=not args.quiet,
        )
    except DataError as error:
        names = {"y": signal.name, "exposure": args.exposure, "trials": args.trials}
        column = names.get(error.argument)
        message = error.describe(
            f"--{error.argument}" if column is None else f"column {column!r}",
            None if error.node is None else repr(problem.ids[error.node]),
            None if error.column is None else repr(args.covariates[error.column]),
        )
        raise ValueError(f"{args.signal}: {message}") from None


def _check_output(folder: Path, inputs: Sequence[Path]) -> None:
    """Fail now rather than after the run, without creating anything."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise ValueError(f"cannot write to {folder}: {existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"cannot write to {folder}: no permission to write in {existing}")
    for output in (folder / TABLE, folder / PICTURE, folder / MAP):
        if not output.exists():
            continue
        if not output.is_file():
            raise ValueError(f"cannot write {output}: it exists and is not a file")
        if any(output.samefile(path) for path in inputs):
            raise ValueError(f"{output} is an input and would be overwritten; choose another --out")
