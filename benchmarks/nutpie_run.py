"""One chain of nutpie on a model of `pymc_models.py`. It runs in nutpie's own environment."""

import contextlib
import gc
import time

import numpy as np
import nutpie

from . import pymc_models

DRAWS = 4000  # after nutpie's default warm-up: 400 draws, or 800 with the low-rank mass matrix
POLL_SECONDS = 0.25
_compiled = {}


def _start(name, low_rank, seed, **lengths):
    return nutpie.sample(
        _compiled[name][0],
        chains=1,
        cores=1,
        seed=seed,
        low_rank_modified_mass_matrix=low_rank,
        save_warmup=False,
        progress_bar=False,
        blocking=False,
        return_raw_trace=True,
        **lengths,
    )


def prepare(name, data):
    """Compiles the model. A short run absorbs what is only compiled on first use."""
    model = pymc_models.load(name, data)
    _compiled[name] = nutpie.compile_pymc_model(model), [site.name for site in model.free_RVs]
    _start(name, False, 0, tune=2, draws=2).wait()


def _wait(sampler, deadline):
    while time.process_time() < deadline:
        with contextlib.suppress(TimeoutError):
            return sampler.wait(timeout=POLL_SECONDS)
    sampler.cancel()
    return None


def _kept(table, column):
    """A column of nutpie's trace, which starts with the warm-up, as `[1, DRAWS, ...]`."""
    return np.array(table.column(column).to_pylist()[-DRAWS:])[None]


def run(name, low_rank, seed, cap):
    """The fields of a `rates.Run`, or None if the run was stopped after `cap` CPU seconds.

    The clock counts all of the process's threads, and leaves out the trace's conversion.
    """
    gc.collect()
    began = time.process_time()
    trace = _wait(_start(name, low_rank, seed, draws=DRAWS), began + cap)
    seconds = time.process_time() - began
    if trace is None:
        return None
    (draws,), (statistics,) = trace.get_arrow_trace()
    return {
        "seconds": seconds,
        "draws": {site: _kept(draws, site) for site in _compiled[name][1]},
        "divergences": int(_kept(statistics, "diverging").sum()),
    }
