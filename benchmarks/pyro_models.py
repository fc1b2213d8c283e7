"""The least bulk ESS per second on Pyro models, warm-up included, beside NumPyro's NUTS."""

import time

import jax
import numpy as np
import numpyro
import pyro
import torch

from . import models, numpyro_models, nuts, pyro_run, rates, scoring
from .rates import Run
from .report import duration, figure, table, timed, worst

HEADER = [
    "model",
    "our first call",
    "NumPyro's",
    "our ESS/s",
    "NUTS",
    "dense NUTS",
    "over NUTS",
    "over the better",
    "our errors",
    "gradient",
    "notes",
]
COMPARISONS = (
    "ESS/s, over NUTS with its compiling left out",
    "ESS/s, over the better of diagonal and dense NUTS",
    "speed of a first call, compiling included",
)


def _ours(model, data, seed):
    return Run(**pyro_run.measured(model, data, seed, time.perf_counter))


def _compiled_nuts(twin, dense):
    chain = nuts.compiled(*twin, dense)

    def run_with(seed):
        seconds, (draws, divergences) = timed(chain, seed)
        return Run(seconds, draws, divergences)

    return rates.repeated(run_with)


def _warm_up():
    """Runs each library once, so that the first model is not charged for start-up costs."""

    def tiny(library, y):
        x = library.sample("x", library.distributions.Normal(0 * y, 1))
        library.sample("y", library.distributions.Normal(x, 1), obs=y)

    _ours(lambda y: tiny(pyro, y), torch.ones((), dtype=torch.float64), 0)
    nuts.plain(lambda y: tiny(numpyro, y), jax.numpy.ones(()), 0)


def _judge(name, data, folder, ours, theirs):
    """Gives each run its verdict, and returns notes on any further check."""
    by_nuts = name in models.DIABETES
    if by_nuts:
        reference = scoring.pooled([run.draws for run in theirs])
    else:
        reference = scoring.published(name, folder)
    for runs, allow_noise in ((ours, by_nuts), (theirs, True)):
        for run in runs:
            run.errors, run.right = scoring.judge(run.draws, reference, data, allow_noise)
    if name != "lasso" or not folder:
        return []
    errors = [models.lasso_errors(run.draws["beta"].flatten(0, 1), folder) for run in ours]
    for run, error in zip(ours, errors, strict=True):
        run.right &= bool(np.less_equal(error, scoring.PUBLISHED_TOLERANCES).all())
    return [f"Park and Casella {worst(errors)}"]


def _race(name, folder):
    """The model's row, and its ratios: over NUTS, over the better NUTS, and of the first calls."""
    model, data = models.load(name, folder)
    twin = numpyro_models.load(name, data)
    first = _ours(model, data, 0)
    later = rates.repeated(lambda seed: _ours(model, data, seed))
    plain = Run(*timed(nuts.plain, *twin, 0))
    diagonal, dense = (_compiled_nuts(twin, dense) for dense in (False, True))
    ours = [first, *later]
    checks = _judge(name, data, folder, ours, [plain, *diagonal, *dense])

    rate, right = rates.rate(later)[0], all(run.right for run in ours)
    peers = rates.rate(diagonal), rates.rate(dense)
    better = rates.better(peers)
    ratios = [rates.lead(rate / theirs, right, sound) for theirs, sound in (peers[0], better)]
    row = [
        name,
        duration(first.seconds),
        duration(plain.seconds),
        *map(figure, (rate, peers[0][0], peers[1][0])),
        *(f"{figure(ratio)}×" for ratio in ratios),
        worst([run.errors for run in ours]),
        later[0].gradient,
        "; ".join(rates.notes({"ours": ours, "NUTS": [plain, *diagonal], "dense": dense}) + checks),
    ]
    return row, [*ratios, rates.lead(plain.seconds / first.seconds, right, plain.right)]


def run(options):
    known = list(numpyro_models.MODELS if options.data else models.DIABETES)
    if unknown := [name for name in options.models or () if name not in known]:
        hint = "" if options.data else "; the others need --data"
        raise SystemExit(f"--models: {unknown[0]} is not one of {', '.join(known)}{hint}")
    rows, ratios = [], {}
    print(table(HEADER, []), flush=True)
    with jax.enable_x64(True):  # the other benchmarks are in float32
        _warm_up()
        for name in dict.fromkeys(options.models or known):
            row, model_ratios = _race(name, options.data)
            print(table(HEADER, [row]).splitlines()[-1], flush=True)
            rows.append(row)
            if name in models.RACE:
                ratios[name] = model_ratios
    title = f"over {len(ratios)} of the race's ten models"
    return table(HEADER, rows) + (
        f"\n\n{rates.means(title, COMPARISONS, ratios)}" if ratios else ""
    )
