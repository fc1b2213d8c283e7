"""The `torch-spla` command: denoise a signal on a graph, from files to a table and a picture."""

import io
import os
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch.distributed as dist
from numpy.typing import ArrayLike

from ..errors import DataError, DivergenceError, SamplingWarning
from ..files import Problem, Signal
from ..files.results import write_map, write_table
from ..graph.ranks import RankFailure, failing_together
from ..graph.trend import trend_filter
from ..inputs.polygons import outlines
from ..likelihoods import LIKELIHOODS
from ..plots.graph import plot_posterior
from ..posterior.fitted import MIN_DRAWS, Fitted, fitted
from ..posterior.result import Posterior, contents_of
from ..run.options import AUTO
from . import summary
from .flags import MAP, PICTURE, TABLE, Flags, parse_arguments
from .reading import read

_INTERRUPTED = 130  # the shell's exit status after SIGINT


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `torch-spla` command, which docs/files.md describes.

    Args:
        argv: The arguments, without the program's name. By default they are `sys.argv[1:]`.

    Returns:
        The exit status: 0 on success, 1 after an error, which is printed, and 130 after Ctrl-C.

    Raises:
        SystemExit: With status 2 if the flags are invalid, and 0 after `--help` or `--version`.

    Example:
        >>> from torch_spla.cli import main
        >>> main(["no-such-edges.csv", "no-such-signal.csv"])  # the error goes to stderr
        1
    """
    flags = parse_arguments(argv)
    try:
        with warnings.catch_warnings(), _under_torchrun() as group:
            if group is None or dist.get_rank() == 0:
                warnings.simplefilter("always", SamplingWarning)
            warnings.showwarning = lambda message, *_, **__: summary.report("warning", message)
            return _run(flags, group)
    except KeyboardInterrupt:
        summary.report("error", "interrupted")
        return _INTERRUPTED
    except OSError as error:
        summary.report("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, MemoryError, ImportError, DivergenceError, RankFailure) as error:
        summary.report("error", str(error) or "out of memory")
    return 1


@contextmanager
def _under_torchrun() -> Iterator["dist.ProcessGroup | None"]:
    """Yield the process group under torchrun, or else None. Only rank 0 prints."""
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


def _run(flags: Flags, group: "dist.ProcessGroup | None") -> int:
    is_first_rank = group is None or dist.get_rank() == 0
    with failing_together(group):
        if is_first_rank:
            _check_output(flags.out, inputs=(flags.edges, flags.signal))
        problem, signal = read(flags)
    if flags.sigma is None and signal.sigma is None:
        flags = replace(flags, sigma="auto")
    observed = int(np.isfinite(problem.y).sum())
    size = f"{len(problem.ids):,} nodes ({observed:,} observed)"
    kind = "edges" if problem.edge_weight is None else "weighted edges"
    name = "US county unemployment" if flags.demo else flags.signal.name
    summary.say(f"{name}: {size}, {problem.edge_index.shape[1]:,} {kind}")
    for note in problem.notes + summary.likelihood_notes(
        problem.y, flags.likelihood, flags.exposure
    ):
        summary.say(f"note: {note}")

    status, started = 0, time.perf_counter()
    try:
        posterior = _sample(problem, signal, flags, group)
    except (KeyboardInterrupt, DivergenceError) as error:
        partial = getattr(error, "posterior", None)
        if partial is None:
            raise
        posterior, status = partial, _INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1
        summary.report("error", f"{str(error) or 'interrupted'}; the results are partial")
    seconds = time.perf_counter() - started
    if not is_first_rank:
        return status

    scales = ("sigma", "lam") if LIKELIHOODS[flags.likelihood].is_gaussian else ("lam",)
    settings = ", ".join(summary.scale(posterior, key, getattr(flags, key)) for key in scales)
    fit = fitted(contents_of(posterior))
    summary.say(f"{settings}: {posterior.num_chains} chains in {seconds:.1f} s")
    if status == 0:
        lines = [summary.describe(posterior, fit.sd), *summary.scale_intervals(posterior)]
        lines += summary.coefficients(posterior, flags.covariates) if flags.covariates else []
        for line in lines if fit.overall is None else [*lines, summary.rates(fit)]:
            summary.say(line)
    if (draws := posterior.num_chains * posterior.num_draws) < MIN_DRAWS:
        scale = "" if fit.overall is None else " before the link"
        summary.say(
            f"note: with only {draws} draws stored, the interval is mean +/- 1.96 sd{scale}"
        )

    title = f"{summary.printable(name, 'utf-8')}: {settings}"
    _write(flags, problem, signal, fit, title, is_partial=status != 0)
    return status


def _write(
    flags: Flags, problem: Problem, signal: Signal, fit: Fitted, title: str, is_partial: bool
) -> None:
    """Write the table, the picture and, if the nodes have polygons, the map."""
    flags.out.mkdir(parents=True, exist_ok=True)
    written, rings = [flags.out / TABLE], None
    write_table(flags.out / TABLE, problem.ids, fit.columns())
    if problem.geometry is not None:
        columns: dict[str, ArrayLike] = {
            "id": problem.ids,
            "observed": fit.observed,
            **fit.columns(),
        }
        write_map(flags.out / MAP, problem.geometry, columns)
        written, rings = [*written, flags.out / MAP], outlines(problem.geometry)
    denominator = flags.exposure or flags.trials
    plot_posterior(
        flags.out / PICTURE,
        *fit[:4],
        exceedance=fit.exceedance,
        coordinates=problem.coordinates,
        geographic=signal.geographic,
        outlines=rings,
        label="unemployment, %"
        if flags.demo
        else signal.name + (f" / {denominator}" if denominator else ""),
        title=title + (" (partial run)" if is_partial else ""),
    )
    files = f"{', '.join(map(str, written))} and {flags.out / PICTURE}"
    summary.say(f"wrote {'partial ' if is_partial else ''}{files}")


def _sample(
    problem: Problem, signal: Signal, flags: Flags, group: "dist.ProcessGroup | None"
) -> Posterior:
    """Run `trend_filter`. Errors in the data are reworded with the file's columns and ids."""
    covariates = flags.covariates or []
    columns = [problem.others[name] for name in covariates]
    sigma = (flags.sigma or AUTO) if problem.sigma is None else problem.sigma
    try:
        return trend_filter(
            problem.edge_index,
            problem.y,
            sigma,
            flags.lam,
            problem.edge_weight,
            flags.seed,
            likelihood=flags.likelihood,
            exposure=problem.others[flags.exposure] if flags.exposure else None,
            trials=problem.others[flags.trials] if flags.trials else None,
            covariates=np.column_stack(columns) if columns else None,
            order=flags.order,
            group=group,
            progress=not flags.quiet,
        )
    except DataError as error:
        names = {"y": signal.name, "exposure": flags.exposure, "trials": flags.trials}
        column = names.get(error.argument)
        message = error.describe(
            f"--{error.argument}" if column is None else f"column {column!r}",
            None if error.node is None else repr(problem.ids[error.node]),
            None if error.column is None else repr(covariates[error.column]),
        )
        raise ValueError(f"{flags.signal}: {message}") from None


def _check_output(folder: Path, inputs: Sequence[Path]) -> None:
    """Check before the run that the results can be written. Nothing is created."""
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
