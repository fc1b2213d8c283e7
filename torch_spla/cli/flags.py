"""The flags of the `torch-spla` command."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from torch.distributions import Distribution, Gamma, LogNormal

from .. import __version__
from ..files.edge_list import REDUCTIONS
from ..files.maps import SUFFIXES
from ..files.text import suffix
from ..inputs.polygons import CONTIGUITIES
from ..likelihoods import LIKELIHOODS, likelihoods_taking

_COUNTIES = Path(__file__).parents[1] / "data" / "us_counties"
_COUNTIES_SIGMA, _COUNTIES_LAM = 1.5, 0.5
# The flags that go with some likelihoods only, and the keyword of `trend_filter` that each sets.
_LIKELIHOOD_FLAGS = {"sigma": "sigma", "sigma_column": "sigma"}
_LIKELIHOOD_FLAGS |= {each.argument: each.argument for each in LIKELIHOODS.values()}
TABLE, PICTURE, MAP = "posterior.csv", "posterior.png", "posterior.gpkg"

ScaleFlag = float | str | Distribution  # a value, "auto" or a prior


@dataclass(frozen=True)
class Flags:
    """The parsed command line. `parse_arguments` has the help text of each field."""

    edges: Path
    signal: Path  # the same as `edges` if one map holds both
    demo: bool  # whether no file was given, so that the bundled county data are used
    sigma: ScaleFlag | None
    lam: ScaleFlag
    likelihood: str
    order: int
    out: Path
    seed: int
    quiet: bool

    # The graph file
    source: str | None
    target: str | None
    weight: str | bool | None
    reduce: str | None
    contiguity: str
    graph_id: str | None

    # The signal file
    id: str | None
    value: str | None
    exposure: str | None
    trials: str | None
    covariates: list[str] | None
    sigma_column: str | None
    coordinates: tuple[str, str] | None

    # Both files
    header: bool | None
    encoding: str | None
    layer: str | None
    decimal: str | None


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def _number(text: str) -> float:
    """The text as a float, or NaN, which fails every range check."""
    try:
        return float(text)
    except ValueError:
        return math.nan


def _prior(text: str) -> Distribution:
    family, _, rest = text.partition(":")
    values = [_number(cell) for cell in rest.split(",")]
    if len(values) == 2 and all(map(math.isfinite, values)) and values[1] > 0:
        if family == "gamma" and values[0] > 0:
            return Gamma(values[0], values[1])
        if family == "lognormal":
            return LogNormal(values[0], values[1])
    raise argparse.ArgumentTypeError(
        f"{text!r} is neither gamma:SHAPE,RATE nor lognormal:MEAN,SD; all but MEAN must be positive"
    )


def _sigma(text: str) -> ScaleFlag:
    if ":" in text:
        return _prior(text)
    if text != "auto" and not 0 < _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, 'auto' or a prior")
    return text if text == "auto" else float(text)


def _lam(text: str) -> ScaleFlag:
    if ":" in text:
        return _prior(text)
    if text != "auto" and not 0 <= _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number from 0 up, 'auto' or a prior")
    return text if text == "auto" else float(text)


def _seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**63:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2**63 - 1")
    return int(text)


def parse_arguments(argv: Sequence[str] | None) -> Flags:
    """Parse and check the command line, and fill in defaults. Exits with status 2 if invalid."""
    parser = _Parser(
        prog="torch-spla",
        usage="%(prog)s [MAP | GRAPH SIGNAL] [--value COL] [--out DIR] [options]",
        description="Denoise a signal on a graph by Bayesian trend filtering, and write "
        f"{TABLE} and {PICTURE}. Without files, denoise a map of US county unemployment.",
        epilog="A column (COL) is a name from the header, or a number from 1. "
        "A prior is gamma:SHAPE,RATE or lognormal:MEAN,SD.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("edges", nargs="?", type=Path, metavar="GRAPH", help="a map, an edge list or a graph file")
    add(
        "signal",
        nargs="?",
        type=Path,
        metavar="SIGNAL",
        help="ids and values, unless the map has them",
    )
    add("--sigma", type=_sigma, metavar="S", help="sd of the noise, auto (the default) or a prior")
    add("--lam", type=_lam, metavar="L", help="smoothing strength, auto (the default) or a prior")
    add("--likelihood", choices=LIKELIHOODS, default="gaussian", help="default: %(default)s")
    add("--order", type=int, choices=range(3), default=0, help="0 steps, 1 slopes, 2 curves")
    add("--out", type=Path, default="torch-spla-out", metavar="DIR", help="default: %(default)s")
    add("--seed", type=_seed, default=0, metavar="N", help="default: %(default)s")
    add("--quiet", action="store_true", help="show no progress bar")
    add("--version", action="version", version=f"%(prog)s {__version__}")

    add = parser.add_argument_group("the graph file").add_argument
    add("--source", metavar="COL", help="one end of each edge")
    add("--target", metavar="COL", help="the other end")
    add("--weight", metavar="COL", help="edge weights (default: a column named weight)")
    add("--no-weight", dest="weight", action="store_const", const=False, help="ignore weights")
    add("--reduce", choices=REDUCTIONS, help="combine the weights of an edge listed twice")
    add("--contiguity", choices=CONTIGUITIES, default="queen", help="share a point, or a side")
    add("--graph-id", metavar="COL", help="a map's ids, to join a signal file to")

    add = parser.add_argument_group("the signal file").add_argument
    add("--id", metavar="COL", help="node ids")
    add("--value", metavar="COL", help="observed values")
    add("--exposure", metavar="COL", help="population or expected cases, for poisson (default: 1)")
    add("--trials", metavar="COL", help="number of trials, for binomial (default: 1)")
    add("--covariates", nargs="+", metavar="COL", help="columns to regress on")
    add("--sigma-column", metavar="COL", help="noise sd of each node (default: one named sigma)")
    add("--coordinates", nargs=2, metavar="COL", help="for the map (default: lon lat, or x y)")

    add = parser.add_argument_group("both files, where they are unclear").add_argument
    add("--header", action=argparse.BooleanOptionalAction, help="whether row one names the columns")
    add("--encoding", metavar="NAME", help="code page of text that is not Unicode, such as cp1252")
    add("--layer", metavar="NAME", help="the layer of a map or the sheet of a workbook")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")

    args = parser.parse_intermixed_args(argv)
    args.demo = args.edges is None
    if args.sigma is not None and args.sigma_column is not None:
        parser.error("give --sigma or --sigma-column, not both")
    likelihood = LIKELIHOODS[args.likelihood]
    for name, argument in _LIKELIHOOD_FLAGS.items():
        if getattr(args, name) is not None and argument != likelihood.argument:
            flag, owner = "--" + name.replace("_", "-"), " or ".join(likelihoods_taking(argument))
            parser.error(f"{flag} belongs to --likelihood {owner}, not to {args.likelihood}")
    if args.demo and not likelihood.is_gaussian:
        parser.error(f"--likelihood {args.likelihood} needs files with counts")
    if args.demo:
        args.edges, args.signal = _COUNTIES / "edges.csv", _COUNTIES / "signal.csv"
        args.sigma = args.sigma or _COUNTIES_SIGMA
    elif args.signal is None:
        if suffix(args.edges) not in (*SUFFIXES, ".json", ".zip"):
            parser.error("give a SIGNAL file after the GRAPH file, unless that is a map")
        args.signal = args.edges
    if args.lam is None:
        args.lam = _COUNTIES_LAM if args.demo else "auto"
    args.coordinates = args.coordinates and tuple(args.coordinates)
    return Flags(**vars(args))
