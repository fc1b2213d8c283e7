"""One side of one composite problem. It has a process of its own, for its threads and memory."""

import json
import sys
import time

from . import composite_problems as problems
from .one_run import peak_bytes
from .report import SEEDS, counting_warnings, timed

NUTS_WARMUP = 500
QUICK_SECONDS = 10  # a slower run of NUTS gets one seed


def _verdict(problem, mean, sd):
    errors, right = problem.judge(mean, sd)
    return {"errors": errors.tolist(), "right": right}


def ours(name, folder, rows, options):
    """The first call, and then one for each seed."""
    imports = peak_bytes()
    problem = problems.load(name, folder, rows)

    def run(seed):
        call = (problems.posterior, name, problem.X, problem.y)
        count, (seconds, posterior) = counting_warnings(
            timed, *call, clock=time.process_time, seed=seed, **options
        )
        steps = posterior.info["warmup_steps"] + posterior.info["steps"]
        report = {"seconds": seconds, "steps": steps, "warnings": count}
        return report | _verdict(problem, posterior.mean["w"], posterior.std["w"])

    return {"runs": [run(seed) for seed in (0, *SEEDS)], "imports": imports, "peak": peak_bytes()}


def theirs(name, folder, cap):
    """A run for each seed. One that was stopped has no verdict."""
    from . import numpyro_composite, nuts  # JAX stays out of our side's memory

    problem = problems.load(name, folder)
    chain = nuts.capped(*numpyro_composite.load(problem), name != "wide_lasso", NUTS_WARMUP)

    def run(seed):
        seconds, (iterations, draws) = timed(chain, seed, cap, clock=time.process_time)
        report = {"seconds": seconds, "iterations": iterations, "stopped": draws is None}
        if draws is None:
            return report
        w = draws["w"][0].double()
        return report | _verdict(problem, w.mean(0), w.std(0))

    first = run(SEEDS[0])
    again = not first["stopped"] and first["seconds"] < QUICK_SECONDS
    return [first, *map(run, SEEDS[1:] if again else ())]


if __name__ == "__main__":
    side = {"ours": ours, "theirs": theirs}[sys.argv[1]]
    print(json.dumps(side(*json.loads(sys.argv[2]))))
