"""Counts, covariates, orders and sampled scales: wall time until every site is right."""

from . import maps, peers, race
from .report import duration, figure, table

_CAP, _NUTS_CAP = 40, 400  # times our own time


def _against(peer, problem, ours, cap):
    result = race.median(lambda seed: race.race(peer, problem, seed, cap * ours.seconds))
    bound = "" if result.right else "> "
    return f"{bound}{duration(result.seconds)} ({bound}{figure(result.seconds / ours.seconds)}×)"


def _row(problem, patience):
    race.ours(problem, 0)  # loads the kernels
    ours = race.median(lambda seed: race.ours(problem, seed))
    cells = [_against(peers.MetropolisWithinGibbs(problem), problem, ours, patience * _CAP), ""]
    if problem.name == "nyc":
        race.compile_seconds(nuts := peers.NumPyroNUTS(problem))
        cells[1] = _against(nuts, problem, ours, patience * _NUTS_CAP)
    errors = ", ".join(f"{error:.3f}" for error in ours.errors)
    return [problem.name, duration(ours.seconds), errors, *cells]


def run(options):
    names = [name for name in maps.NAMES if options.data or name not in maps.NEED_DATA]
    rows = [_row(maps.load(name, options.data), options.patience) for name in names]
    header = ["problem", "`trend_filter`", "its errors", "Metropolis within Gibbs", "NumPyro NUTS"]
    return table(header, rows)
