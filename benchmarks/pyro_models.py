"""The smallest ESS per second on Pyro models, warm-up included, beside Pyro's NUTS."""

import time
import warnings

import arviz
import pyro
from pyro.infer import MCMC, NUTS

from examples import bayesian_lasso, graph_counts
from torch_spla.pyro import sample

from . import models
from .report import duration, figure, table

NUTS_WARMUP, NUTS_DRAWS = 200, 600


def _measure(run):
    """Both sides' ESS is ArviZ's bulk estimate from the stored draws."""
    began = time.perf_counter()
    draws = run().get_samples(group_by_chain=True)
    seconds = time.perf_counter() - began
    with warnings.catch_warnings(action="ignore"):
        ess = arviz.ess(arviz.convert_to_dataset({n: x.numpy() for n, x in draws.items()}))
    least = min(float(values.min()) for values in ess.values())
    return seconds, least, {name: x.flatten(0, 1) for name, x in draws.items()}


def _nuts(model, args):
    pyro.set_rng_seed(0)
    kernel = NUTS(model, max_plate_nesting=1)
    mcmc = MCMC(kernel, NUTS_DRAWS, NUTS_WARMUP, disable_progbar=True)
    mcmc.run(*args)
    return mcmc


def _against(draws, reference):
    """RMS over the nodes; the reference's own noise is part of it."""
    ours, theirs = draws["log_rate"], reference["log_rate"]
    errors = (ours.mean(0) - theirs.mean(0)) / theirs.std(0), ours.std(0) / theirs.std(0) - 1
    return [float(error.square().mean().sqrt()) for error in errors]


def _cases(data):
    tv, _, counts = graph_counts.simulate()
    yield "graph counts", graph_counts.model, (tv, counts), _against
    if data:
        lasso = bayesian_lasso.model, bayesian_lasso.load_data()
        yield "lasso", *lasso, lambda draws, _: models.lasso_errors(draws["beta"], data)
        for name in ("eight_schools", "kidiq", "sblri"):
            model, values, summary = models.posteriordb(name, data)
            yield name, model, (values,), lambda d, _, s=summary: models.posteriordb_errors(d, s)


def run(options):
    rows = []
    for name, model, args, errors in _cases(options.data):
        with warnings.catch_warnings(action="ignore"):  # compiles the kernels off the clock
            sample(model, *args, num_samples=1, max_steps=8, progress=False)
        seconds, ess, draws = _measure(lambda m=model, a=args: sample(m, *a, progress=False))
        nuts_seconds, nuts_ess, nuts_draws = _measure(lambda m=model, a=args: _nuts(m, a))
        rates = ess / seconds, nuts_ess / nuts_seconds
        cells = [duration(seconds), figure(rates[0]), duration(nuts_seconds), figure(rates[1])]
        found = ", ".join(f"{error:.3f}" for error in errors(draws, nuts_draws))
        rows.append([name, *cells, f"{figure(rates[0] / rates[1])}×", found])
    return table(["model", "ours", "ESS/s", "NUTS", "ESS/s", "ratio", "our errors"], rows)
