"""The least bulk ESS per second on Pyro models, warm-up included, beside NumPyro's NUTS."""

import dataclasses
import math
import statistics

import jax
import numpy as np
import numpyro
import pyro
import torch

from torch_spla.pyro import sample

from . import models, numpyro_models, nuts, scoring
from .report import SEEDS, counting_warnings, duration, figure, table, timed, worst

QUICK_SECONDS = 2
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


@dataclasses.dataclass
class Run:
    seconds: float
    draws: dict
    info: dict = dataclasses.field(default_factory=dict)
    warnings: int = 0
    errors: tuple = ()
    right: bool = True


def _ours(model, data, seed):
    count, (seconds, posterior) = counting_warnings(
        timed, sample, model, data, seed=seed, progress=False
    )
    return Run(seconds, posterior.get_samples(group_by_chain=True), posterior.info, count)


def _repeated(run_with):
    first = run_with(SEEDS[0])
    return [first, *map(run_with, SEEDS[1:] if first.seconds < QUICK_SECONDS else ())]


def _compiled_nuts(twin, dense):
    chain = nuts.compiled(*twin, dense)
    return _repeated(lambda seed: Run(*timed(chain, seed)))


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


def _rate(runs):
    """The median ESS per second of the right runs, if there are any, and whether there are."""
    right = [run for run in runs if run.right]
    rates = [scoring.least_ess(run.draws) / run.seconds for run in right or runs]
    return statistics.median(rates), bool(right)


def _lead(ratio, we_are_right, nuts_is_right):
    """An inaccurate NUTS run loses by a finite ratio, as infinity would swamp the mean."""
    return 0.0 if not we_are_right else ratio if nuts_is_right else max(ratio, 1.0)


def _notes(sides):
    notes = [
        f"{side} wrong in {wrong} of {len(runs)}"
        for side, runs in sides.items()
        if (wrong := sum(not run.right for run in runs))
    ]
    if divergences := max(run.info["divergences"] for run in sides["ours"]):
        notes.append(f"divergences: {divergences:,}")
    if count := max(run.warnings for run in sides["ours"]):
        notes.append(f"warnings: {count}")
    return notes


def _race(name, folder):
    """The model's row, and its ratios: over NUTS, over the better NUTS, and of the first calls."""
    model, data = models.load(name, folder)
    twin = numpyro_models.load(name, data)
    first = _ours(model, data, 0)
    later = _repeated(lambda seed: _ours(model, data, seed))
    plain = Run(*timed(nuts.plain, *twin, 0))
    diagonal, dense = (_compiled_nuts(twin, dense) for dense in (False, True))
    ours = [first, *later]
    checks = _judge(name, data, folder, ours, [plain, *diagonal, *dense])

    rate, right = _rate(later)[0], all(run.right for run in ours)
    peers = _rate(diagonal), _rate(dense)
    better = max(peers, key=lambda peer: (peer[1], peer[0]))
    ratios = [_lead(rate / theirs, right, sound) for theirs, sound in (peers[0], better)]
    row = [
        name,
        duration(first.seconds),
        duration(plain.seconds),
        *map(figure, (rate, peers[0][0], peers[1][0])),
        *(f"{figure(ratio)}×" for ratio in ratios),
        worst([run.errors for run in ours]),
        (later[0].info.get("gradient") or "?").split()[0].rstrip(":,;"),
        "; ".join(_notes({"ours": ours, "NUTS": [plain, *diagonal], "dense": dense}) + checks),
    ]
    return row, [*ratios, _lead(plain.seconds / first.seconds, right, plain.right)]


def _means(ratios):
    comparisons = (
        "ESS/s, over NUTS with its compiling left out",
        "ESS/s, over the better of diagonal and dense NUTS",
        "speed of a first call, compiling included",
    )
    rows = []
    for comparison, column in zip(comparisons, zip(*ratios.values(), strict=True), strict=True):
        least, name = min(zip(column, ratios, strict=True))
        mean = math.prod(column) ** (1 / len(column))
        rows.append([comparison, f"{figure(mean)}×", f"{figure(least)}× ({name})"])
    return table([f"over {len(ratios)} of the race's ten models", "geometric mean", "least"], rows)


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
    return table(HEADER, rows) + (f"\n\n{_means(ratios)}" if ratios else "")
