"""One chain of NumPyro's NUTS on a hierarchical model, for a `worker`."""

import functools
import time

import jax

from . import hierarchy_models, numpyro_hierarchies, nuts
from .problems import ROOT
from .report import timed

WARMUP, DRAWS = 500, 2000
SHORTER = {"election88": (300, 1000)}  # each of its draws takes hundreds of slow gradients

jax.config.update("jax_compilation_cache_dir", str(ROOT / "build" / "jax-cache"))


@functools.cache
def _compiled(name, folder, centred):
    twin = numpyro_hierarchies.load(name, hierarchy_models.load(name, folder)[1], centred)
    return nuts.compiled(*twin, False, *SHORTER.get(name, (WARMUP, DRAWS)))


def run(name, folder, centred, seed):
    """The fields of a `rates.Run`, with the centred model's sites, in CPU seconds."""
    chain = _compiled(name, folder, centred)
    seconds, (draws, divergences) = timed(chain, seed, clock=time.process_time)
    draws = {site: draws[site].numpy() for site in hierarchy_models.SITES[name]}
    return {"seconds": seconds, "draws": draws, "divergences": divergences}
