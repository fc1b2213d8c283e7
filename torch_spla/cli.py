"""The `torch-spla` command: denoise a signal on a graph, from files to a table and a picture."""

import argparse
import csv
import io
import math
import os
import re
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from torch_spla import __version__
from torch_spla.atomic import atomic_write
from torch_spla.errors import DivergenceError, ImproperPosteriorError, SamplingWarning
from torch_spla.graph.files import Problem, Signal, join, read_edges, read_signal
from torch_spla.graph.files.edges import REDUCTIONS
from torch_spla.graph.plots import plot_posterior

if TYPE_CHECKING:
    from torch_spla.inference.posterior import Posterior

_COUNTIES = Path(__file__).parent / "data" / "us_counties"
_COUNTIES_SIGMA, _COUNTIES_LAM = 1.5, 0.5
_TABLE, _PICTURE = "posterior.csv", "posterior.png"
_MIN_DRAWS_FOR_QUANTILES = 200
_INTERRUPTED = 130
# What a spreadsheet would run. A signed number, such as the id -5, is harmless.
_FORMULA = re.compile(r"[=@]|[+-](?!\d+(\.\d*)?([eE][+-]?\d+)?$)")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    args = _parse_arguments(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SamplingWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            return _run(args)
    except KeyboardInterrupt:
        _report("error", "interrupted")
        return _INTERRUPTED
    except OSError as error:
        _report("error", f"{error.filename}: {error.strerror}" if error.filename else error)
    except (ValueError, MemoryError, DivergenceError) as error:
        _report("error", str(error) or "out of memory")
    return 1


def _run(args: argparse.Namespace) -> int:
    _check_output(args.out, inputs=(args.edges, args.signal))
    problem, signal = _read(args)
    observed = int(np.isfinite(problem.y).sum())
    size = f"{len(problem.ids):,} nodes ({observed:,} observed)"
    kind = "edges" if problem.edge_weight is None else "weighted edges"
    name = "US county unemployment" if args.demo else args.signal.name
    _say(f"{name}: {size}, {problem.edge_index.shape[1]:,} {kind}")
    for note in problem.notes:
        _say(f"note: {note}")

    status, started = 0, time.perf_counter()
    try:
        posterior = _sample(problem, args)
    except (KeyboardInterrupt, DivergenceError) as error:
        partial = getattr(error, "posterior", None)
        if partial is None:
            raise
        posterior, status = partial, _INTERRUPTED if isinstance(error, KeyboardInterrupt) else 1
        _report("error", f"{str(error) or 'interrupted'}; the results are partial")
    seconds = time.perf_counter() - started

    sigma = "per node" if args.sigma is None else f"{args.sigma:g}"
    lam = posterior.info.get("lam", args.lam)
    settings = f"sigma {sigma}, lam {lam if isinstance(lam, str) else format(float(lam), '.4g')}"
    settings += " (chosen from the data)" if args.lam == "auto" else ""
    mean, sd = _array(posterior.mean["x"]), _array(posterior.std["x"])
    _say(f"{settings}: {posterior.num_chains} chains in {seconds:.1f} s")
    if status == 0:
        _say(_describe(posterior, sd))
    interval = _interval(posterior, mean, sd)

    args.out.mkdir(parents=True, exist_ok=True)
    _write_table(args.out / _TABLE, problem.ids, mean, sd, interval)
    plot_posterior(
        args.out / _PICTURE,
        problem.y,
        mean,
        sd,
        interval,
        coordinates=problem.coordinates,
        geographic=signal.geographic,
        label="unemployment, %" if args.demo else signal.name,
        title=f"{_printable(name, 'utf-8')}: {settings}" + (" (partial run)" if status else ""),
    )
    _say(f"wrote {'partial ' if status else ''}{args.out / _TABLE} and {args.out / _PICTURE}")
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
        raise ValueError(
            "give the standard deviation of the noise with --sigma, or for each node in a "
            f"column of {args.signal} named sigma"
        )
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

    from torch_spla.graph.trend import trend_filter

    weights = problem.edge_weight
    try:
        return trend_filter(
            torch.from_numpy(problem.edge_index),
            torch.from_numpy(problem.y),
            args.sigma if problem.sigma is None else torch.from_numpy(problem.sigma),
            args.lam,
            edge_weight=None if weights is None else torch.from_numpy(weights),
            seed=args.seed,
            progress=not args.quiet,
        )
    except ImproperPosteriorError as error:
        raise ValueError(
            f"node {problem.ids[error.node]!r} has no value and is tied to no node that has one, "
            "so it has no posterior; give it a value, or remove it and the nodes joined to it"
        ) from None


def _describe(posterior: "Posterior", sd: np.ndarray) -> str:
    checks = {name: _array(value) for name, value in posterior.diagnostics()["x"].items()}
    return (
        f"{posterior.info['steps']:,} steps; median posterior sd {np.median(sd):.3g}; "
        f"largest R-hat {checks['r_hat'].max():.3f}, smallest ESS {checks['ess'].min():,.0f}, "
        f"step-size check {checks['bias'].mean():.2f} (1 is ideal)"
    )


def _interval(posterior: "Posterior", mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    draws = posterior.num_chains * posterior.num_draws
    if draws >= _MIN_DRAWS_FOR_QUANTILES:
        return _array(posterior.quantile([0.025, 0.975])["x"])
    _say(f"note: with only {draws} draws stored, the interval is mean +/- 1.96 sd")
    return np.stack([mean - 1.96 * sd, mean + 1.96 * sd])


def _array(tensor: Any) -> np.ndarray:
    return tensor.detach().cpu().double().numpy()


def _check_output(folder: Path, inputs: Sequence[Path]) -> None:
    """Fail now rather than after the run, without creating anything."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise ValueError(f"cannot write to {folder}: {existing} is not a folder")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"cannot write to {folder}: no permission to write in {existing}")
    for output in (folder / _TABLE, folder / _PICTURE):
        if not output.exists():
            continue
        if not output.is_file():
            raise ValueError(f"cannot write {output}: it exists and is not a file")
        if any(output.samefile(path) for path in inputs):
            raise ValueError(f"{output} is an input and would be overwritten; choose another --out")


def _write_table(
    path: Path, ids: list[str], mean: np.ndarray, sd: np.ndarray, interval: np.ndarray
) -> None:
    # Enough digits to resolve a ten-thousandth of each node's sd, however large the offset.
    with np.errstate(all="ignore"):
        needed = np.ceil(np.log10(np.abs(mean) / sd)) + 5
    digits = np.clip(np.nan_to_num(needed, nan=17), 6, 17).astype(int)
    rows = (
        (
            "'" + id_ if _FORMULA.match(id_) else id_,
            f"{centre:.{n}g}",
            f"{spread:.6g}",
            f"{lower:.{n}g}",
            f"{upper:.{n}g}",
        )
        for id_, n, centre, spread, lower, upper in zip(
            ids, digits, mean, sd, *interval, strict=True
        )
    )
    # Excel reads UTF-8 only after a byte-order mark, which plain ASCII is better without.
    encoding = "utf-8" if all(map(str.isascii, ids)) else "utf-8-sig"
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding=encoding, newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["id", "mean", "sd", "lower95", "upper95"])
        writer.writerows(rows)
        text.detach()


def _printable(text: str, encoding: str | None) -> str:
    return text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")


def _say(line: str) -> None:
    try:
        print(_printable(line, sys.stdout.encoding), flush=True)
    except BrokenPipeError:  # as under `| head`: the files are still wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _report(kind: str, message: object) -> None:
    print(f"{kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _sigma(text: str) -> float:
    if not 0 < _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number")
    return float(text)


def _lam(text: str) -> float | str:
    if text != "auto" and not 0 <= _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is neither 'auto' nor a number from 0 up")
    return text if text == "auto" else float(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2**63 - 1")
    return int(text)


def _parse_arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _Parser(
        prog="torch-spla",
        usage="%(prog)s [EDGES SIGNAL --sigma S] [--lam L] [--out DIR] [options]",
        description="Denoise a signal on a graph by Bayesian trend filtering, and write "
        f"{_TABLE} and {_PICTURE}. Without files, denoise a map of US county unemployment.",
        epilog="A column (COL) is a name from the header, or a number from 1.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("edges", nargs="?", type=Path, metavar="EDGES", help="edge list or Matrix Market file")
    add("signal", nargs="?", type=Path, metavar="SIGNAL", help="table of node ids and values")
    add("--sigma", type=_sigma, metavar="S", help="standard deviation of the noise in the values")
    add("--lam", type=_lam, metavar="L", help="strength of the smoothing, or auto (the default)")
    add("--out", type=Path, default="torch-spla-out", metavar="DIR", help="default: %(default)s")
    add("--seed", type=_seed, default=0, metavar="N", help="default: %(default)s")
    add("--quiet", action="store_true", help="show no progress bar")
    add("--version", action="version", version=f"%(prog)s {__version__}")

    add = parser.add_argument_group("the edge file").add_argument
    add("--source", metavar="COL", help="one end of each edge")
    add("--target", metavar="COL", help="the other end")
    add("--weight", metavar="COL", help="edge weights (default: a column named weight)")
    add("--no-weight", dest="weight", action="store_const", const=False, help="ignore weights")
    add("--reduce", choices=REDUCTIONS, help="combine the weights of an edge listed twice")

    add = parser.add_argument_group("the signal file").add_argument
    add("--id", metavar="COL", help="node ids")
    add("--value", metavar="COL", help="observed values")
    add("--sigma-column", metavar="COL", help="noise sd of each node (default: one named sigma)")
    add("--coordinates", nargs=2, metavar="COL", help="for the map (default: lon lat, or x y)")

    add = parser.add_argument_group("both files, where they are unclear").add_argument
    add("--header", action=argparse.BooleanOptionalAction, help="whether row one names the columns")
    add("--encoding", metavar="NAME", help="code page of text that is not Unicode, such as cp1252")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")

    args = parser.parse_intermixed_args(argv)
    args.demo = args.edges is None
    if args.sigma is not None and args.sigma_column is not None:
        parser.error("give --sigma or --sigma-column, not both")
    if args.demo:
        args.edges, args.signal = _COUNTIES / "edges.csv", _COUNTIES / "signal.csv"
        args.sigma = args.sigma or _COUNTIES_SIGMA
    elif args.signal is None:
        parser.error("give a SIGNAL file after the EDGES file")
    if args.lam is None:
        args.lam = _COUNTIES_LAM if args.demo else "auto"
    return args
