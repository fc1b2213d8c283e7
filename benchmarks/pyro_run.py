"""Our side of the races on Pyro models: `sample` with its defaults."""

import time

from torch_spla.pyro import sample

from . import hierarchy_models, models
from .report import counting_warnings, timed


def measured(model, data, seed, clock):
    """The fields of a `rates.Run`."""
    count, (seconds, posterior) = counting_warnings(
        timed, sample, model, data, clock=clock, seed=seed, progress=False
    )
    draws = posterior.get_samples(group_by_chain=True)
    return {
        "seconds": seconds,
        "draws": {site: x.numpy() for site, x in draws.items()},
        "divergences": posterior.info.get("divergences", 0),
        "warnings": count,
        "gradient": (posterior.info.get("gradient") or "?").split()[0].rstrip(":,;"),
    }


def run(name, folder, seed):
    """One run in CPU seconds, for a `worker`."""
    source = hierarchy_models if name in hierarchy_models.MODELS else models
    return measured(*source.load(name, folder), seed, time.process_time)
